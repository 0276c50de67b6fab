"""Stochastic runs in whole people, from the same flows as the differential equations."""

import math
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxflu.core import AbstractModel, Birth, Flow, InputError, JaxfluWarning
from jaxflu.core._fields import is_traced, on_host, values_are_valid
from jaxflu.core._flows import Flows, Shape, State, amounts_of, place_of
from jaxflu.core._initial import check_initial, initial_is_valid
from jaxflu.core._model import Initial, outline_of, strata_shape
from jaxflu.solvers import Solution
from jaxflu.solvers._failure import Cause, Failure
from jaxflu.solvers._outputs import choose_outputs

# A count with this many chances for each expected event is Poisson to one part in so many.
_CHANCES_PER_EVENT = 4096


class ChainBinomial(eqx.Module):
    """Steps in which each person leaves with the chance `1 - exp(-dt * total rate)`.

    Those who leave are shared among the competing flows at random, in proportion to their rates.
    Births and transfers, which have no per-capita rate, are Poisson counts.
    """

    ts: Array
    dt: Array
    key: Array
    outputs: tuple[str, ...] | None = eqx.field(static=True)

    def __call__(self, model: AbstractModel, y0: Initial, member: Array) -> Solution:
        """One run, whose random numbers depend on the key and on `member` alone."""
        model, y0 = jax.tree.map(
            lambda leaf: _no_derivative(leaf) if eqx.is_inexact_array(leaf) else leaf, (model, y0)
        )
        ts, y = self.ts, model.initial_state(y0)
        outputs = choose_outputs(model, outline_of(model), self.outputs)
        wiring = _wiring_of(model, y)
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), member)
        offset = jax.random.uniform(jax.random.fold_in(key, 0))
        start = _whole_in_strata(wiring.flat(y), math.prod(strata_shape(model)), offset)
        valid = values_are_valid(model) & initial_is_valid(model, y0, y) & (jnp.diff(ts) > 0).all()
        countable = start.sum() * jnp.finfo(start.dtype).eps <= 2
        failure = Failure.none().or_else(~(valid & countable), Cause.BAD_INPUT, ts[0])

        def interval(carry: Any, ends: tuple[Array, Array]) -> tuple[Any, tuple[State, State]]:
            steps = jnp.ceil((ends[1] - ends[0]) / self.dt * (1 - 1e-6))
            dt = (ends[1] - ends[0]) / steps

            def step(n: Array, carry: Any) -> Any:
                number, people, failure, counts = carry
                t = ends[0] + (n.astype(float) + 0.5) * dt
                flows = model.flows(t, wiring.state(people))
                people, moved, sound = wiring.step(
                    flows, people, dt, jax.random.fold_in(key, number)
                )
                failure = failure.or_else(~sound, Cause.NEGATIVE_RATE, t)
                failure = failure.or_else(people.min() < 0, Cause.EMPTIED, t)
                counts = jax.tree.map(jnp.add, counts, outputs.counted(moved))
                return number + 1, people, failure, counts

            carry = (*carry, outputs.nothing_counted(model, y))
            *carry, counts = lax.fori_loop(jnp.int32(0), steps.astype(jnp.int32), step, carry)
            return tuple(carry), (outputs.saved(wiring.state(carry[1])), counts)

        carry = (jnp.uint32(1), start, failure)
        (*_, failure), (states, counts) = lax.scan(interval, carry, (ts[:-1], ts[1:]))
        first = wiring.state(start)
        values = {name: jnp.concatenate([first[name][None], rest]) for name, rest in states.items()}
        values = {n: jnp.where(failure.happened, jnp.nan, v) for n, v in (values | counts).items()}
        strata = tuple((axis, tuple(labels)) for axis, labels in model.strata.items())
        names = (*outputs.compartments, *outputs.flows)
        return Solution(ts, values, failure, names, tuple(model.compartments), strata)


def check_people(model: AbstractModel, y0: Initial) -> None:
    """Refuse a model in shares, and warn of an initial value that is not a whole number."""
    if is_traced(model, y0):
        return
    state = on_host(check_initial(model, y0))
    total = sum(float(people.sum()) for people in state.values())
    if total <= 1.5:
        raise InputError(
            f"A stochastic run counts whole people, but the initial state adds up to {total:g}. "
            "Give the population and the initial values in people, not in shares."
        )
    precision = np.finfo(state[model.compartments[0]].dtype)
    if total * precision.eps > 2:
        raise InputError(
            f"{precision.dtype} cannot count {total:,.0f} people one by one. Use float64, or a "
            "smaller population."
        )
    totals = {name: float(state[name].sum()) for name in model.infected}
    if uneven := [n for n, count in totals.items() if abs(count - round(count)) > 1e-4]:
        warnings.warn(
            f"initial.{uneven[0]} is {totals[uneven[0]]:g} people, so each member rounds it up or "
            "down at random.",
            JaxfluWarning,
            stacklevel=5,
        )


class _Wiring(NamedTuple):
    """The state as one vector, and each entry of each flow as a route between two of its places.

    The place after the last stands for the outside, where the born come from and the dead go.
    """

    compartments: dict[str, Shape]
    flows: dict[str, Shape]
    sources: np.ndarray
    targets: np.ndarray
    per_capita: np.ndarray
    signed: np.ndarray

    def flat(self, y: State) -> Array:
        return jnp.concatenate([y[name].ravel() for name in self.compartments])

    def state(self, people: Array) -> State:
        return _split(people, self.compartments)

    def step(
        self, flows: Flows, people: Array, dt: Array, key: Array
    ) -> tuple[Array, State, Array]:
        """The new state, how many took each flow, and whether every rate was sound."""
        given = [f.rate if isinstance(f, Flow) else f.amount for f in map(flows.get, self.flows)]  # pyright: ignore[reportOptionalMemberAccess]
        rates = jnp.concatenate(
            [
                jnp.broadcast_to(jnp.asarray(rate, dtype=float), shape).ravel()
                for rate, shape in zip(given, self.flows.values(), strict=True)
            ]
        )
        sound = (jnp.isfinite(rates) & ((rates >= 0) | self.signed)).all()
        hazards = jnp.where(sound, abs(rates) * dt, 0)

        # A column for each pool that people are drawn from, and a row for each of its routes.
        # Amounts have pools of their own, as do flows that only count and so compete with none.
        alone = ~self.per_capita | (self.sources == self.targets)
        own, by_amount = np.flatnonzero(alone), ~self.per_capita[alone]
        columns = np.where(alone, len(people) + np.cumsum(alone) - 1, self.sources)
        rows = _ranks_among_equals(columns)
        table = np.full((rows.max() + 1, len(people) + len(own)), len(columns))
        table[rows, columns] = np.arange(len(columns))
        pools = jnp.maximum(people, 0)
        if own.size:
            chances = jnp.where(by_amount, _CHANCES_PER_EVENT * jnp.ceil(hazards[own] + 1), 1)
            hazards = hazards.at[own].divide(chances)
            counted = pools[np.where(by_amount, 0, self.sources[own])]
            pools = jnp.concatenate([pools, jnp.where(by_amount, chances, counted)])
        hazards = jnp.append(hazards, 0.0)[table]

        def draw(left: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            taken = jax.random.binomial(row[0], left, row[1], dtype=left.dtype)
            return left - taken, taken

        keys = jax.random.split(key, len(table))
        moved = lax.scan(draw, pools, (keys, _chances_in_turn(hazards)))[1][rows, columns]
        moved = jnp.where(rates < 0, -moved, moved)
        change = jnp.zeros(len(people) + 1).at[self.targets].add(moved).at[self.sources].add(-moved)
        return people + change[:-1], _split(moved, self.flows), sound


def _wiring_of(model: AbstractModel, y: State) -> _Wiring:
    compartments = {name: y[name].shape for name in model.compartments}
    outside = sum(map(math.prod, compartments.values()))
    places = _split(np.arange(outside), compartments)
    outline = outline_of(model)
    amounts = jax.eval_shape(lambda: amounts_of(model.flows(jnp.zeros(()), y), y))
    flows = {name: amounts[name].shape for name in outline}

    def at(end: str | None) -> Any:
        return outside if end is None else places[place_of(end).compartment][place_of(end).part]

    def by_route(of: Any) -> np.ndarray:
        return np.concatenate([np.broadcast_to(of(outline[n]), flows[n]).ravel() for n in flows])

    return _Wiring(
        compartments,
        flows,
        by_route(lambda flow: at(flow.source)),
        by_route(lambda flow: at(flow.target)),
        by_route(lambda flow: isinstance(flow, Flow)),
        by_route(lambda flow: not isinstance(flow, Flow | Birth)),
    )


def _chances_in_turn(hazards: Array) -> Array:
    """The chance of each route, for a person who took none of the routes in the rows above."""
    total = hazards.sum(axis=0, keepdims=True)
    taking = hazards * (-jnp.expm1(-total) / jnp.where(total > 0, total, 1))
    remaining = lax.cumsum(taking, reverse=True) + jnp.exp(-total)
    return jnp.minimum(taking / jnp.where(remaining > 0, remaining, 1), 1)


def _ranks_among_equals(numbers: np.ndarray) -> np.ndarray:
    order = np.argsort(numbers, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(numbers[order], numbers[order])
    return ranks


def _split(flat: Any, shapes: dict[str, Shape]) -> dict[str, Any]:
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    return {
        name: flat[end - math.prod(shape) : end].reshape(shape)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


def _whole_in_strata(people: Array, strata: int, offset: Array) -> Array:
    """The state in whole people. The first compartment makes up each stratum's total."""
    table = _whole(people, offset).reshape(-1, strata)
    missing = _whole(people.reshape(-1, strata).sum(axis=0), offset) - table.sum(axis=0)
    return table.at[0].set(jnp.maximum(table[0] + missing, 0)).ravel()


def _whole(people: Array, offset: Array) -> Array:
    """Round each entry up or down at random, so that its mean and any whole total are kept."""
    down = jnp.floor(people)
    spare = jnp.floor(jnp.cumsum(people - down) + jnp.clip(offset, 1e-6, 1 - 1e-6))
    return down + jnp.diff(spare, prepend=jnp.zeros(1))


@jax.custom_jvp
def _no_derivative(value: Array) -> Array:
    return value


@_no_derivative.defjvp
def _(values: Any, changes: Any) -> Any:
    raise InputError(
        "A stochastic run moves whole people, so it has no derivative. Leave out stochastic=True."
    )
