"""The save times and solver settings of a solve, checked once and fit to pass through `jit`."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflu.core import AbstractModel, InputError, Transfer
from jaxflu.core._fields import (
    Checked,
    as_floats,
    fields_of,
    is_traced,
    nodes_of,
    values_are_valid,
)
from jaxflu.core._flows import State
from jaxflu.core._initial import initial_is_valid
from jaxflu.core._model import Initial, outline_of
from jaxflu.core._rate import Constant
from jaxflu.core._setup import warn_of_unchosen_float32
from jaxflu.core._timing import jumping_rates

from ._failure import Cause, Failure
from ._general_loop import run_general
from ._loops import Loop, differentiable
from ._outputs import Outputs, as_names, choose_outputs
from ._regular_loop import run_regular
from ._solution import Solution
from ._step_size import SMALL_SHARE
from ._stepper import AbstractStepper

MOST_STEPS = 1_000_000_000
MOST_SAVE_TIMES = 10_000_000
_DEFAULT_MAX_STEPS = 300_000
# Derivatives by up to this many numbers use forward mode. Reverse mode costs less with fixed steps.
_FEW_ADAPTIVE, _FEW_FIXED = 48, 16


class Integrator(eqx.Module):
    """How to solve. Build it with `Integrator.of` outside `jit`, and call it inside or outside.

    Built where the times are known, it can choose the lean loop and bound the number of steps.
    """

    ts: Array
    solver: diffrax.AbstractSolver
    dt: Array | None
    rtol: Array
    max_steps: int = eqx.field(static=True)
    outputs: tuple[str, ...] | None = eqx.field(static=True)
    steps_per_save: int | None = eqx.field(static=True)
    """The fixed steps in every interval, if they all hold the same whole number of them."""
    most_per_save: int | None = eqx.field(static=True)
    across_members: bool = eqx.field(static=True, default=False)
    """Whether it runs under `vmap` on a CPU, where another form of the lean loop is faster."""

    @classmethod
    def of(
        cls,
        ts: Any,
        *,
        solver: diffrax.AbstractSolver | None = None,
        dt: Any = None,
        rtol: float | None = None,
        max_steps: int | None = None,
        outputs: str | Iterable[str] | None = None,
    ) -> "Integrator":
        """Check the arguments of `solve`."""
        warn_of_unchosen_float32()
        ts = _checked_times(ts)
        solver = _checked_solver(solver, dt)
        dt = None if dt is None else _positive("dt", dt)
        default = 1e-8 if ts.dtype == np.float64 else 1e-5
        share = _positive("rtol", default if rtol is None else rtol)
        if not is_traced(share) and not 10 * np.finfo(ts.dtype).eps <= float(share) < 1:
            raise InputError(f"rtol must be below 1, and above rounding, not {rtol}. Try 1e-8.")
        max_steps = _DEFAULT_MAX_STEPS if max_steps is None else max_steps
        if type(max_steps) is not int or not 1 <= max_steps <= MOST_STEPS:
            raise InputError(f"max_steps must be a whole number from 1 to {MOST_STEPS:,}.")
        counts = (None, None) if dt is None or is_traced(ts, dt) else _count_steps(ts, dt)
        return cls(ts, solver, dt, share, max_steps, as_names(outputs), *counts)

    def replace(self, **changes: Any) -> "Integrator":
        """A copy with other `outputs`, or with `across_members` set."""
        return dataclasses.replace(self, **changes)

    @property
    def order(self) -> float:
        """The order of the solver's error estimate."""
        return float(self.solver.error_order(diffrax.ODETerm(lambda t, y, args: y)) or 1)  # pyright: ignore[reportArgumentType]

    def allowance(self, size: Array) -> Array:
        """How far below 0 rounding and tolerance may take a compartment, among `size` people."""
        share = jnp.maximum(10 * SMALL_SHARE * self.rtol, 4 * jnp.finfo(self.ts.dtype).eps)
        return share * size

    def is_valid(self) -> Array:
        """Whether the times and step pass the checks that `of` can only make on known values."""
        valid = (jnp.diff(self.ts) > 0).all() & jnp.isfinite(self.ts).all()
        if self.dt is None:
            return valid
        return valid & (self.dt > 0) & (self.ts[-1] - self.ts[0] <= MOST_STEPS * self.dt)

    def __call__(self, model: AbstractModel, y0: Initial) -> Solution:
        """Solve. A failure sets `ok` to false and every value to NaN, and never raises."""
        flows = outline_of(model)
        outputs = choose_outputs(model, flows, self.outputs)
        y = model.initial_state(y0)
        valid = values_are_valid(model) & initial_is_valid(model, y0, y) & self.is_valid()
        failure = Failure.none().or_else(~valid, Cause.BAD_INPUT, self.ts[0])
        for unsound in negative_rates(model, self.ts).values():
            failure = failure.or_else(unsound.any(), Cause.NEGATIVE_RATE, self.ts[unsound.argmax()])
        failure = jax.lax.stop_gradient(failure)

        has_transfers = any(isinstance(flow, Transfer) for flow in flows.values())
        is_lean = self.steps_per_save and isinstance(self.solver, AbstractStepper)
        if is_lean and not has_transfers and not jumping_rates(model):
            states, incidences, failure = run_regular(self, model, y, failure, outputs)
        else:
            states, incidences, failure = self._run(model, y, failure, outputs, has_transfers)

        # A product, unlike `where`, also turns the derivatives of a failed solve into NaN.
        poison = jnp.where(failure.happened, jnp.nan, jnp.ones(()))
        values = {name: jnp.concatenate([y[name][None], later]) for name, later in states.items()}
        values = {name: poison * value for name, value in (values | incidences).items()}
        strata = tuple((axis, tuple(labels)) for axis, labels in model.strata.items())
        names = (*outputs.compartments, *outputs.flows)
        return Solution(self.ts, values, failure, names, tuple(model.compartments), strata)

    def _run(
        self, model: AbstractModel, y: State, failure: Failure, outputs: Outputs, transfers: bool
    ) -> tuple[State, State, Failure]:
        def run(inputs: Any, loop: Loop, for_derivative: bool) -> Any:
            integrator, model, y, failure = inputs
            return run_general(
                integrator,
                model,
                y,
                failure,
                outputs,
                loop,
                has_transfers=transfers,
                for_derivative=for_derivative,
            )

        rates = jumping_rates(model)
        bound = self.max_steps
        if self.most_per_save and all(getattr(rate, "period", None) is None for rate in rates):
            bound = self.most_per_save + sum(jnp.asarray(rate.jumps).size for rate in rates)
        few = _FEW_ADAPTIVE if bound == self.max_steps else _FEW_FIXED
        return differentiable(run, (self, model, y, failure), bound=bound, few=few)


def negative_rates(model: AbstractModel, ts: Array) -> dict[str, Array]:
    """For each rate that its constructor could not check, the times at which it is unsound."""
    return {
        name: ~jax.vmap(lambda t, rate=rate: jnp.all(rate(t) >= 0))(ts)
        for module in nodes_of(model)
        if isinstance(module, Checked)
        for name, rate in fields_of(module, "Rate").items()
        if not isinstance(rate, Constant) and getattr(rate, "lowest", None) is None
    }


def _checked_times(ts: Any) -> Array:
    ts = as_floats(ts, "The save times")
    if ts.ndim != 1 or not 2 <= len(ts) <= MOST_SAVE_TIMES:
        raise InputError(
            f"The save times must be a list of 2 to {MOST_SAVE_TIMES:,} numbers, the start first, "
            f"but they have shape {ts.shape}."
        )
    if not is_traced(ts):
        known = np.asarray(ts)
        if not np.isfinite(known).all():
            raise InputError(f"Save time {np.argmin(np.isfinite(known))} is not finite.")
        if (wrong := np.flatnonzero(np.diff(known) <= 0)).size:
            raise InputError(
                f"The save times must be sorted, but {known[wrong[0] + 1]:g} follows "
                f"{known[wrong[0]]:g} at position {wrong[0] + 1}. Sort them, and drop repeats."
            )
    return ts


def _checked_solver(solver: Any, dt: Any) -> diffrax.AbstractSolver:
    if solver is None:
        return diffrax.Tsit5()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"solver must be a solver object, such as jaxflu.RK4() or diffrax.Kvaerno5(), not "
            f"{solver!r:.80}."
        )
    name = type(solver).__name__
    if isinstance(solver, diffrax.LeapfrogMidpoint) or not (
        isinstance(solver, diffrax.AbstractWrappedSolver)
        or solver.term_structure in (diffrax.AbstractTerm, diffrax.ODETerm)
    ):
        raise InputError(f"{name} is not a one-step solver of one ODE. Try diffrax.Tsit5().")
    if dt is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(f"{name} takes fixed steps, so it needs their length: give dt.")
    return solver


def _positive(name: str, value: Any) -> Array:
    number = as_floats(value, name)
    if number.ndim or not (is_traced(number) or 0 < np.asarray(number) < np.inf):
        raise InputError(f"{name} must be one number above 0, not {value}.")
    return number


def _count_steps(ts: Array, dt: Array) -> tuple[int | None, int]:
    times, length = np.asarray(ts, dtype=float), float(dt)
    if (times[-1] - times[0]) > MOST_STEPS * length:
        raise InputError(
            f"dt = {length:g} needs {(times[-1] - times[0]) / length:.3g} steps, and the limit is "
            f"{MOST_STEPS:,}. Use a longer dt or a shorter time."
        )
    steps = np.diff(times) / length
    each = max(1, round(steps[0]))
    drift = abs(times[0] + np.arange(len(times)) * each * length - times).max()
    eps = np.finfo(ts.dtype).eps
    if length < 8 * eps * abs(times).max():
        raise InputError(
            f"dt = {length:g} is lost in the rounding of times near {abs(times).max():g} in "
            f"{ts.dtype}. Use a longer dt, start the clock nearer 0, or compute in float64."
        )
    on_grid = drift <= 1e-6 * length + 4 * eps * abs(times).max()
    countable = each * len(times) < 1 / eps
    return each if on_grid and countable else None, math.ceil(steps.max()) + 2
