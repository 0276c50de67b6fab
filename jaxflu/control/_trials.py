"""Running a schedule under every draw: quickly with a gradient, and accurately without."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxflu.core import AbstractModel, Flow
from jaxflu.core._flows import State
from jaxflu.core._model import outline_of
from jaxflu.core._paths import with_values
from jaxflu.core._rate import Constant
from jaxflu.core._staging import staged
from jaxflu.solvers._integrator import Integrator
from jaxflu.solvers._outputs import INFECTIONS, choose_outputs
from jaxflu.solvers._step_size import turnover_time
from jaxflu.solvers._stepper import AbstractStepper, System

from ._choices import Installer
from ._goal import Goal


class Trials(eqx.Module):
    """A model that takes a schedule, with the draws of its uncertain values."""

    model: AbstractModel
    y0: dict[str, Any]
    draws: dict[str, Array]
    ts: Array
    install: Installer = eqx.field(static=True)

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

    totals = lax.scan(interval, y, (trials.ts[:-1], jnp.diff(trials.ts) / steps, schedule))[1]
    return {name: total.ravel() for name, total in totals.items()}
