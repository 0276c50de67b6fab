"""The MPRK22 stepper."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxflu.core._flows import (
    Flow,
    Flows,
    Shape,
    State,
    amount_of,
    net_change,
    people_at,
    place_of,
)

from ._elimination import Elimination
from ._stepper import AbstractStepper, System


class MPRK22(AbstractStepper):
    """A modified Patankar Runge-Kutta stepper: second order, positive and conservative at any step.

    It is Heun's method with each flow scaled by how its source changes over the step, as in
    Burchard, Deleersnijder and Meister's scheme. Where births balance deaths, the population is
    conserved too. A step costs two evaluations of the flows and two sparse linear solves, which
    are linear in the length of a chain such as SIRn's.
    """

    def order(self, terms: Any) -> int:
        return 2

    def advance(self, system: System, t: Array, dt: Array, y: State) -> tuple[State, State]:
        flows = system.flows(t, y)
        first = _weights(flows, y, dt)
        graph = _graph_of(flows, first, y)
        guess = _implicit_step(graph, flows, first, y)
        second = _weights(system.flows(t + dt, guess), guess, dt)
        # How many there were at the start for each one in the guess: the Patankar factor.
        factor = {name: _ratio(y[name], guess[name]) for name in y}
        mean = {
            name: (_taken(flows[name], first[name], factor) + second[name]) / 2 for name in flows
        }
        new = _implicit_step(graph, flows, mean, y)
        if any(flow.target is None for flow in flows.values()):
            new = _with_true_totals(graph, flows, mean, y, guess, new)
        return new, {name: _taken(flows[name], mean[name], new) for name in flows}


class _Graph(NamedTuple):
    elimination: Elimination
    moves: tuple[str, ...]  # The per-capita flows that have a target.
    groups: np.ndarray  # For each entry of the state, the group that flows connect it to.


def _weights(flows: Flows, y: State, dt: Array) -> State:
    """Over one step: the people moved, for each one in the source where the flow is per capita."""
    ones = {name: jnp.ones_like(people) for name, people in y.items()}
    return {name: dt * amount_of(flow, ones) for name, flow in flows.items()}


def _taken(flow: Any, weight: Array, y: State) -> Array:
    if not isinstance(flow, Flow):
        return weight
    return weight * jnp.broadcast_to(people_at(flow.source, y), weight.shape)


def _supply(flows: Flows, weights: State, y: State) -> Array:
    fixed = {name: weights[name] for name, flow in flows.items() if not isinstance(flow, Flow)}
    return _flat(jax.tree.map(jnp.add, y, net_change(flows, fixed, y)))


def _dying(flows: Flows, weights: State, y: State) -> Array:
    deaths = {name: weights[name] for name, flow in flows.items() if flow.target is None}
    return -_flat(net_change(flows, deaths, y))


def _implicit_step(graph: _Graph, flows: Flows, weights: State, y: State) -> State:
    links = jnp.concatenate([jnp.zeros(0), *(weights[name].ravel() for name in graph.moves)])
    stay = 1 + _dying(flows, weights, y)
    return _shaped(graph.elimination.solve(links, stay, _supply(flows, weights, y)), y)


def _with_true_totals(
    graph: _Graph, flows: Flows, weights: State, y: State, guess: State, new: State
) -> State:
    """`new`, scaled to the totals that the scheme gives when applied to each group as a whole.

    Deaths scaled entry by entry would not quite cancel the births. The change is of third order.
    """

    def total(values: Array) -> Array:
        return jax.ops.segment_sum(values, graph.groups, int(graph.groups.max()) + 1)

    dying = _ratio(total(_dying(flows, weights, y) * _flat(guess)), total(_flat(guess)))
    wanted = total(_supply(flows, weights, y)) / (1 + dying)
    return _shaped(_flat(new) * _ratio(wanted, total(_flat(new)))[graph.groups], y)


def _ratio(above: Array, below: Array) -> Array:
    """`above / below`, or 1 where there is nobody, with derivatives that cannot overflow."""
    some = below > jnp.finfo(below.dtype).tiny / jnp.finfo(below.dtype).eps
    above, below = jnp.where(some, above, 1), jnp.where(some, below, 1)
    scale = lax.stop_gradient(1 / below)
    return (above * scale) / (below * scale)


def _flat(y: State) -> Array:
    return jnp.concatenate([y[name].ravel() for name in sorted(y)])


def _shaped(flat: Any, like: Any) -> Any:
    ends = np.cumsum([like[name].size for name in sorted(like)])
    return {
        name: flat[end - like[name].size : end].reshape(like[name].shape)
        for name, end in zip(sorted(like), ends.tolist(), strict=True)
    }


def _graph_of(flows: Flows, weights: State, y: State) -> _Graph:
    moves = tuple(
        (name, flow.source, flow.target, weights[name].shape)
        for name, flow in flows.items()
        if isinstance(flow, Flow) and flow.target is not None
    )
    return _graph(tuple((name, people.shape) for name, people in y.items()), moves)


@functools.lru_cache(maxsize=32)
def _graph(
    shapes: tuple[tuple[str, Shape], ...], moves: tuple[tuple[str, str, str, Shape], ...]
) -> _Graph:
    from scipy import sparse

    size = sum(math.prod(shape) for _, shape in shapes)
    numbers = _shaped(np.arange(size), {name: np.empty(shape) for name, shape in shapes})

    def entries(end: str, shape: Shape) -> np.ndarray:
        name, part = place_of(end)
        return np.broadcast_to(numbers[name][part], shape).ravel()

    none = np.zeros(0, int)
    sources = np.concatenate([none, *(entries(source, shape) for _, source, _, shape in moves)])
    targets = np.concatenate([none, *(entries(target, shape) for _, _, target, shape in moves)])
    linked = sparse.coo_array((np.ones(len(sources)), (sources, targets)), shape=(size, size))
    groups = sparse.csgraph.connected_components(linked, directed=False)[1]
    return _Graph(Elimination(size, sources, targets), tuple(move[0] for move in moves), groups)
