"""The loop for any solver: adaptive or fixed steps, cut at each save time and each jump."""

from typing import TYPE_CHECKING, Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxflu.core import AbstractModel
from jaxflu.core._flows import State
from jaxflu.core._staging import staged
from jaxflu.core._timing import jumping_rates, next_jump, with_jumps_apart

from . import _step_size
from ._failure import Cause, Failure, lowest_compartment
from ._loops import Loop
from ._outputs import Outputs
from ._stepper import System
from ._trial import Trial, ready_for_steps, try_step

if TYPE_CHECKING:
    from ._integrator import Integrator


class _Position(NamedTuple):
    t: Array
    y: State
    counts: State
    length: Array  # Of the next adaptive step.
    last_jump: Array
    steps: Array
    failure: Failure


def run_general(
    integrator: "Integrator",
    model: AbstractModel,
    y: State,
    failure: Failure,
    outputs: Outputs,
    loop: Loop,
    *,
    has_transfers: bool,
    for_derivative: bool,
) -> tuple[State, State, Failure]:
    """The saved states after the first, the incidence of each interval, and any failure."""
    ts, dt, size = integrator.ts, integrator.dt, _step_size.scale_of(model, y)
    rtol, allowance = integrator.rtol, integrator.allowance(size)
    solver = ready_for_steps(integrator.solver, rtol, rtol * _step_size.SMALL_SHARE * size)
    # A few roundings of the clock: times this close are the same time.
    instant = lax.stop_gradient(4 * jnp.finfo(ts.dtype).eps * abs(ts).max())
    jumps = bool(jumping_rates(model))
    model = with_jumps_apart(model, 8 * instant)
    flows_at = staged(model.flows, ts[0], y)
    negative = Cause.EMPTIED if has_transfers else Cause.NEGATIVE

    def attempt(at: _Position, aim: Array, save: Array) -> tuple[_Position, Trial]:
        """Step to `aim`, or to the save time or jump that comes before it."""
        end = jnp.where(aim < save - instant, aim, save)
        system, last_jump = System(model.compartments, flows_at), at.last_jump
        if jumps:
            jump = next_jump(model, at.last_jump + 2 * instant)
            last_jump = lax.stop_gradient(jnp.where(jump < end, jump, last_jump))
            end = jnp.where(jump < end, jump, end)

            def flows(t: Any, y: State) -> Any:
                # Every stage sees the rates of this side of the jumps, even at the step's ends.
                inside = jnp.clip(t, at.last_jump + instant, jump - instant)
                return flows_at(t + lax.stop_gradient(inside - t), y)

            system = System(model.compartments, flows)
        trial = try_step(solver, system, outputs.counted, at.t, end - at.t, at.y)
        counts = jax.tree.map(jnp.add, at.counts, trial.counts)
        new = at._replace(t=end, y=trial.y, counts=counts, last_jump=last_jump, steps=at.steps + 1)
        return new, trial

    def fixed_step(at: _Position, save: Array) -> _Position:
        assert dt is not None
        slack = 1e-6 * dt + instant
        aim = ts[0] + (jnp.floor((at.t - ts[0] + slack) / dt) + 1) * dt
        new, trial = attempt(at, jnp.where(aim < save - slack, aim, save), save)
        lowest, where = lowest_compartment(model.compartments, new.y)
        failure = at.failure.or_else(~trial.solved, Cause.NO_ROOT, new.t)
        failure = failure.or_else(jnp.isnan(lowest), Cause.NOT_FINITE, new.t)
        return new._replace(failure=failure.or_else(lowest < -allowance, negative, new.t, where))

    def adaptive_step(at: _Position, save: Array, longest: Array) -> _Position:
        length = jnp.minimum(at.length, longest)
        new, trial = attempt(at, lax.stop_gradient(at.t + length), save)
        assert trial.error is not None
        taken = lax.stop_gradient(new.t - at.t)
        lowest, where = lowest_compartment(model.compartments, new.y)
        shortest = 16 * instant
        at_limit = taken <= 2 * shortest
        ratio = _step_size.error_ratio(
            model.infected, at.y, new.y, trial.error, rtol, size, at_limit=at_limit
        )
        # Shortening a step that goes negative either mends it or finds the time of the crossing.
        ratio = jnp.where(trial.solved & (lowest >= -allowance), ratio, jnp.inf)
        accepted = ratio <= 1
        proposal = _step_size.next_length(taken, ratio, integrator.order)
        was_cut = accepted & (taken < 0.99 * length)
        stuck = ~accepted & at_limit
        failure = at.failure.or_else(stuck & (lowest < -allowance), negative, at.t, where)
        failure = failure.or_else(stuck, Cause.NOT_FINITE, at.t)
        failure = failure.or_else(new.steps > integrator.max_steps, Cause.TOO_MANY_STEPS, at.t)
        kept = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), new, at)
        length = jnp.maximum(proposal, jnp.where(was_cut, length, shortest))
        return kept._replace(length=length, steps=new.steps, failure=failure)

    def interval(at: _Position, save: Array) -> tuple[_Position, tuple[State, State]]:
        # A running total would lose small incidences to rounding, so each interval starts at 0.
        at = at._replace(counts=jax.tree.map(jnp.zeros_like, at.counts), steps=at.steps - 1)
        if dt is not None:
            # Failed members step on, so that the clock stays one number for a whole ensemble.
            at = loop(lambda at: (at.t < save) & runnable, lambda at: fixed_step(at, save), at)
        else:
            longest = _step_size.longest_for_seasons(model)
            if for_derivative and isinstance(solver, diffrax.AbstractERK):
                longest = jnp.minimum(longest, _step_size.turnover_time(model, at.t, at.y))
            at = loop(
                lambda at: (at.t < save) & ~at.failure.happened,
                lambda at: adaptive_step(at, save, longest),
                at,
            )
        at = at._replace(failure=at.failure.or_else(at.t < save, Cause.TOO_MANY_STEPS, at.t))
        return at, (outputs.saved(at.y), at.counts)

    runnable = integrator.is_valid()
    first = _step_size.turnover_time(model, ts[0], y) / 20 if dt is None else dt
    counts = outputs.nothing_counted(model, y)
    start = _Position(ts[0], y, counts, first, lax.stop_gradient(ts[0]), jnp.zeros(()), failure)
    end, (states, incidences) = lax.scan(interval, start, ts[1:])
    return states, incidences, jax.tree.map(lax.stop_gradient, end.failure)
