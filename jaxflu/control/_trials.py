"""Running a schedule under every draw: quickly with a gradient, and accurately without."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxflu.core import AbstractModel, Flow
from jaxflu.core._fields import as_floats
from jaxflu.core._flows import State
from jaxflu.core._initial import as_initial
from jaxflu.core._model import Initial, outline_of
from jaxflu.core._paths import with_values
from jaxflu.core._rate import Constant
from jaxflu.core._staging import staged
from jaxflu.core._timing import jumping_rates
from jaxflu.solvers._integrator import Integrator
from jaxflu.solvers._outputs import INFECTIONS, choose_outputs
from jaxflu.solvers._step_size import turnover_time
from jaxflu.solvers._stepper import AbstractStepper, System

from ._choices import Choices, Installer
from ._goal import Goal

_MOST_JUMPS = 400


class Trials(eqx.Module):
    """A model that takes a schedule, with the draws of its uncertain values.

    Attributes:
        ts: The schedule's times, and those at which the model's own rates jump.
        rows: The row of the schedule that holds between each two of them.
    """

    model: AbstractModel
    y0: dict[str, Any]
    draws: dict[str, Array]
    ts: Array
    rows: Array
    install: Installer = eqx.field(static=True)

    @classmethod
    def of(cls, choices: Choices, y0: Initial, draws: dict[str, Array], ts: np.ndarray) -> "Trials":
        jumps = _jumps_within(choices.install(choices.model, Constant(0.0)), ts[0], ts[-1])
        apart = 1e-5 * (ts[-1] - ts[0])
        jumps = jumps[np.diff(jumps, prepend=-np.inf) > apart]
        cuts = np.union1d(ts, [jump for jump in jumps if abs(ts - jump).min() > apart])
        rows = jnp.asarray(np.searchsorted(ts, cuts[:-1], side="right") - 1)
        times = as_floats(cuts, "ts")
        return cls(choices.model, as_initial(y0), draws, times, rows, choices.install)

    def each(self, function: Callable[[AbstractModel, Any], Any]) -> Any:
        """`function(model, y0)` for each draw, stacked. With no draws, there is one."""
        if not self.draws:
            return jax.tree.map(lambda leaf: leaf[None], function(self.model, self.y0))

        def drawn(values: dict[str, Array]) -> Any:
            return function(*with_values(self.model, self.y0, values))

        return lax.map(drawn, self.draws)


@eqx.filter_jit
def quickest_pace(trials: Trials) -> Array:
    """About the fastest per-capita rate at the start, under any draw."""

    def pace(model: AbstractModel, y0: Any) -> Array:
        y, t = model.initial_state(y0), trials.ts[0]
        rates = [jnp.max(f.rate) for f in model.flows(t, y).values() if isinstance(f, Flow)]
        return jnp.stack([1.5 / turnover_time(model, t, y), *rates]).max()

    return trials.each(pace).max()


@eqx.filter_jit
def accurate_curves(
    trials: Trials, integrator: Integrator, goals: tuple[Goal, ...], schedule: Any
) -> dict[str, Array]:
    """Each goal's curve under each draw, where `schedule` is a rate. NaN marks a failure."""

    def curves(model: AbstractModel, y0: Any) -> dict[str, Array]:
        solution = integrator(trials.install(model, schedule), y0)
        values = {name: solution[name] for name in solution.outputs}
        found = {goal.name: goal.curve(values, jnp.diff(integrator.ts)) for goal in goals}
        for goal in goals:
            if not goal.is_flow:  # A peak may lie at the very start.
                first = goal.curve({n: values[n][:1] for n in goal.sources}, jnp.ones(1))
                found[goal.name] = jnp.concatenate([first, found[goal.name]])
        return found

    return trials.each(curves)


def compiled_loss(
    trials: Trials, stepper: AbstractStepper, steps: int, goal: Goal
) -> Callable[[Any, Any, Any], Any]:
    """`(schedule, sharpness, weights) -> ((log objective, infections by draw), gradient)`.

    A peak is softened to a norm of the order `sharpness`. `weights` go with the sorted draws.
    """
    arrays, rest = eqx.partition(trials, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    others, other_structure = jax.tree.flatten(rest)
    fixed = (structure, tuple(others), other_structure, stepper, steps, goal)
    return functools.partial(_loss_and_gradient, fixed, leaves)


@functools.partial(jax.jit, static_argnums=0)
def _loss_and_gradient(fixed: Any, leaves: list[Array], schedule: Array, *shaping: Array) -> Any:
    # Flattened once outside, as a search makes hundreds of calls that take a millisecond each.
    structure, others, other_structure, *how = fixed
    parts = jax.tree.unflatten(structure, leaves), jax.tree.unflatten(other_structure, others)
    return jax.value_and_grad(log_objective, has_aux=True)(
        schedule, eqx.combine(*parts), *how, *shaping
    )


def log_objective(
    schedule: Array,
    trials: Trials,
    stepper: AbstractStepper,
    steps: int,
    goal: Goal,
    sharpness: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """The logarithm of the objective, and the infections under each draw."""
    lengths = jnp.repeat(jnp.diff(trials.ts) / steps, steps)

    def outcome(model: AbstractModel, y0: Any) -> tuple[Array, Array]:
        totals = _stepped(trials, model, model.initial_state(y0), schedule, stepper, steps, goal)
        curve, infections = goal.curve(totals, lengths), totals[INFECTIONS].sum()
        if not goal.is_peak:
            return curve @ lengths, infections
        heights = jnp.log(jnp.maximum(curve, jnp.finfo(curve.dtype).tiny))
        return jnp.exp(jax.nn.logsumexp(sharpness * heights) / sharpness), infections

    outcomes, infections = trials.each(outcome)
    return jnp.log(jnp.sort(outcomes) @ weights), infections


def _jumps_within(model: AbstractModel, start: float, end: float) -> np.ndarray:
    """The declared jumps of the rates. More than a few hundred are left to short steps."""
    found = [np.zeros(0)]
    for rate in jumping_rates(model):
        times = np.ravel(rate.jumps)
        if getattr(rate, "period", None) is None:
            found.append(times)
            continue
        for period in np.unique(rate.period):
            turns = np.arange(min((end - start) / period, _MOST_JUMPS) + 1)
            found.append(np.add.outer(start + (times - start) % period, period * turns).ravel())
    jumps = np.unique(np.concatenate(found))
    jumps = jumps[(jumps > start) & (jumps < end)]
    return jumps if len(jumps) <= _MOST_JUMPS else jumps[:0]


def _stepped(
    trials: Trials,
    model: AbstractModel,
    y: State,
    schedule: Array,
    stepper: AbstractStepper,
    steps: int,
    goal: Goal,
) -> State:
    """The goal's sources and the infections, each summed over its entries, after every step."""
    outputs = choose_outputs(
        model, outline_of(model), tuple(dict.fromkeys((*goal.sources, INFECTIONS)))
    )

    def interval(y: State, given: tuple[Array, Array, Array]) -> tuple[State, State]:
        start, dt, value = given
        during = trials.install(model, Constant(value))

        def advance(t: Array, y: State) -> tuple[State, State]:
            def flows(at: Array, y: State) -> Any:
                # A rate that jumps just as the step ends keeps its earlier value.
                return during.flows(jnp.clip(at, t + 1e-6 * dt, t + (1 - 1e-6) * dt), y)

            after, moved = stepper.advance(System(model.compartments, flows), t, dt, y)
            kept = outputs.saved(after) | outputs.counted(moved)
            return after, {name: part.sum() for name, part in kept.items()}

        parts = staged(advance, start, y)
        step = jax.checkpoint(lambda y, t: parts(t, y), prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        return lax.scan(step, y, start + dt * jnp.arange(steps, dtype=float))

    given = (trials.ts[:-1], jnp.diff(trials.ts) / steps, schedule[trials.rows])
    totals = lax.scan(interval, y, given)[1]
    return {name: total.ravel() for name, total in totals.items()}
