"""One trial step with any solver, ours or Diffrax's."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array

from jaxflu.core._flows import State, amounts_of, net_change

from ._stepper import AbstractStepper, System, needs_looped_stages


class Trial(NamedTuple):
    """A step's new state, its counted flows, its error if the solver has one, and its success."""

    y: State
    counts: State
    error: State | None
    solved: Array


def try_step(
    solver: diffrax.AbstractSolver,
    system: System,
    count: Callable[[State], State],
    t: Array,
    dt: Array,
    y: State,
) -> Trial:
    """Step from `t` by `dt`. `count` picks the outputs from the amounts of the flows."""
    if isinstance(solver, AbstractStepper):
        y, moved = solver.advance(system, t, dt, y)
        return Trial(y, count(moved), None, jnp.asarray(True))

    @jax.jit  # Traced once, however many stages call it.
    def slope(t: Array, y: State) -> tuple[State, State]:
        flows = system.flows(t, y)
        amounts = amounts_of(flows, y)
        return net_change(flows, amounts, y), count(amounts)

    if isinstance(solver, diffrax.AbstractERK) and isinstance(
        solver.tableau, diffrax.ButcherTableau
    ):
        step = _looped_step if needs_looped_stages(system, t, y) else _written_out_step
        return step(solver.tableau, slope, t, dt, y)
    # The step runs on a clock from 0 to 1, so that one of length 0 still has a derivative.
    term = diffrax.ODETerm(
        lambda share, both, _: jax.tree.map(lambda k: dt * k, slope(t + share * dt, both[0]))
    )
    start, ends = (y, jax.tree.map(jnp.zeros_like, slope(t, y)[1])), (jnp.zeros(()), jnp.ones(()))
    memory = solver.init(term, *ends, start, None)
    (y, counts), error, _, _, result = solver.step(term, *ends, start, None, memory, False)
    solved = jnp.asarray(result == diffrax.RESULTS.successful)
    return Trial(y, counts, None if error is None else error[0], solved)


def ready_for_steps(solver: Any, rtol: Array, atol: Array) -> diffrax.AbstractSolver:
    """`solver` with what `diffeqsolve` would have filled in: its loop and its root tolerances."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = ready_for_steps(solver.solver, rtol, atol)
        return eqx.tree_at(lambda outer: outer.solver, solver, inner)
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        # The one kind of loop over the stages that has both forward and reverse derivatives.
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver) and not eqx.is_array_like(
        solver.root_finder.rtol
    ):
        solver = eqx.tree_at(
            lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
            solver,
            (rtol, atol, optimistix.max_norm),
        )
    return solver


def _written_out_step(
    tableau: diffrax.ButcherTableau, slope: Callable[..., Any], t: Array, dt: Array, y: State
) -> Trial:
    def combined(weights: Sequence[float], part: int) -> State:
        def weighted(*slopes: Array) -> Array:
            terms = [float(w) * k for w, k in zip(weights, slopes, strict=False) if w]
            return dt * functools.reduce(operator.add, terms)

        return jax.tree.map(weighted, *(stage[part] for stage in stages))

    def moved(weights: Sequence[float]) -> State:
        return jax.tree.map(operator.add, y, combined(weights, 0))

    stages, end = [slope(t, y)], y
    for share, weights in zip(tableau.c, tableau.a_lower, strict=True):
        end = moved(list(weights))
        stages.append(slope(t + float(share) * dt, end))
    end = end if tableau.ssal else moved(list(tableau.b_sol))
    counts, error = combined(list(tableau.b_sol), 1), combined(list(tableau.b_error), 0)
    return Trial(end, counts, error, jnp.asarray(True))


def _looped_step(
    tableau: diffrax.ButcherTableau, slope: Callable[..., Any], t: Array, dt: Array, y: State
) -> Trial:
    count = len(tableau.b_sol)
    weights = np.zeros((count, count))
    for row, lower in enumerate(tableau.a_lower, 1):
        weights[row, :row] = lower

    def combined(weights: Any, slopes: State) -> State:
        return {
            name: dt * sum(weights[number] * each[number] for number in range(count))
            for name, each in slopes.items()
        }

    def stage(carry: Any, row: Any) -> tuple[Any, None]:
        (slopes, counts), (number, share, weights, weight) = carry, row
        new, counted = slope(
            t + share * dt, jax.tree.map(operator.add, y, combined(weights, slopes))
        )
        slopes = {name: each.at[number].set(new[name]) for name, each in slopes.items()}
        return (slopes, {n: counts[n] + dt * weight * counted[n] for n in counts}), None

    empty = {name: jnp.zeros((count, *people.shape)) for name, people in y.items()}
    counts = jax.tree.map(jnp.zeros_like, jax.eval_shape(slope, t, y)[1])
    columns = (np.append(0, tableau.c), weights, tableau.b_sol)
    rows = (jnp.arange(count), *(jnp.asarray(column, dtype=float) for column in columns))
    (slopes, counts), _ = jax.lax.scan(stage, (empty, counts), rows)
    end = jax.tree.map(operator.add, y, combined(tableau.b_sol.tolist(), slopes))
    return Trial(end, counts, combined(tableau.b_error.tolist(), slopes), jnp.asarray(True))
