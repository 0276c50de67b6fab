"""The one thing that a fit compiles: the observed outputs of a solve, and their derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxflu.core import AbstractModel, Flow
from jaxflu.core._fields import values_are_valid
from jaxflu.core._flows import Shape, State
from jaxflu.core._initial import initial_is_valid
from jaxflu.core._model import outline_of, total_of
from jaxflu.core._paths import with_values
from jaxflu.core._staging import staged
from jaxflu.core._timing import depends_on_time, jumping_rates, periods_of
from jaxflu.solvers import Solution
from jaxflu.solvers._failure import Failure
from jaxflu.solvers._integrator import Integrator, negative_rates
from jaxflu.solvers._outputs import INFECTIONS, Outputs, choose_outputs
from jaxflu.solvers._step_size import turnover_time
from jaxflu.solvers._stepper import AbstractStepper, System

from ._channels import Channel, WithDelays, report_flow

ATTACK, INFECTED = -2, -1
"""The last two signals: infections as a share of the population, and the number infected."""
DELAY = "observation.delay."
_PACE_SAMPLES = 13
_ALLOWANCE = 1e-9


class Stepping(NamedTuple):
    """How finely to solve. These are data to the kernel, so that changing them compiles nothing."""

    fineness: Any
    """Steps in the time that the model's fastest process takes."""
    least: Any
    """The least number of steps in a unit of time."""
    most: Any
    """A solve that needs more steps in a unit of time fails at once."""
    rtol: Any
    """For an adaptive solver."""


class Simulator(eqx.Module):
    """A model whose `slots` take their values from a vector, solved on the grid `ts`."""

    model: AbstractModel
    y0: dict[str, Any]
    ts: Array
    method: AbstractStepper | Integrator
    slots: tuple[tuple[str, Shape], ...] = eqx.field(static=True)
    channels: tuple[Channel, ...] = eqx.field(static=True)
    functions: tuple[Callable[[Any, Any], Any], ...] = eqx.field(static=True)
    """Of the model and its solution, for constraints."""

    def placed(self, x: Any) -> tuple[AbstractModel, dict[str, Any], dict[int, Any]]:
        """The model, its initial values and the channels' delays, for the vector `x`."""
        values, at = {}, 0
        for path, shape in self.slots:
            values[path] = x[at : at + math.prod(shape)].reshape(shape)
            at += math.prod(shape)
        delayed = [path for path in values if path.startswith(DELAY)]
        delays = {int(path.removeprefix(DELAY)): values.pop(path) for path in delayed}
        return (*with_values(self.model, self.y0, values), delays)

    def __call__(
        self, x: Array, stepping: Stepping, until: Any, steps: int | None = None
    ) -> tuple[Array, list[Array], Array]:
        """The signals at each time, the functions' values, and the pace. NaN where it fails.

        Args:
            x: The values of the slots.
            stepping: How finely to solve.
            until: The time after which nothing is needed.
            steps: A fixed number of steps in each interval, which reverse mode needs.
        """
        model, y0, delays = self.placed(x)
        y = model.initial_state(y0)
        valid = values_are_valid(model) & initial_is_valid(model, y0, y)
        for unsound in negative_rates(model, self.ts).values():
            valid &= ~unsound.any()
        solved = WithDelays(model, delays, self.channels) if delays else model
        whole = solved.initial_state(y) if delays else y
        outputs = choose_outputs(solved, outline_of(solved), self._names(model))
        pace = _pace(solved, whole, self.ts)
        density = jnp.maximum(stepping.fineness * pace, stepping.least)
        if isinstance(self.method, Integrator):
            names = (*outputs.compartments, *outputs.flows)
            integrator = self.method.replace(ts=self.ts, outputs=names, rtol=stepping.rtol)
            solution = integrator(solved, whole if delays else y0)
            values = {name: solution[name] for name in names}
        else:
            if steps is None:
                valid &= density <= stepping.most
            count = jnp.where(valid, density, 0) * jnp.diff(self.ts) * (1 - 1e-6)
            counts = jnp.where(self.ts[:-1] < until, jnp.ceil(count), 0).astype(int)
            values, sound = _march(self.method, solved, whole, self.ts, steps or counts, outputs)
            valid &= sound
        poison = jnp.where(valid, jnp.ones(()), jnp.nan)
        strata = tuple((axis, tuple(labels)) for axis, labels in model.strata.items())
        kinds = (tuple(values), tuple(solved.compartments), strata)
        solution = Solution(self.ts, values, Failure.none(), *kinds)
        extras = [poison * jnp.ravel(function(model, solution)) for function in self.functions]
        return poison * self._signals(model, y, values), extras, pace

    def _names(self, model: AbstractModel) -> tuple[str, ...] | None:
        if self.functions:
            return None
        names = [INFECTIONS, *model.infected]
        for number, channel in enumerate(self.channels):
            own = [name for name, _ in channel.parts]
            names += [report_flow(number)] if channel.delay_stages else own
        return tuple(dict.fromkeys(names))

    def _signals(self, model: AbstractModel, y: State, values: State) -> Array:
        def total(name: str) -> Array:
            return values[name].reshape(len(values[name]), -1).sum(axis=1)

        signals = []
        for number, channel in enumerate(self.channels):
            delayed = channel.delay_stages
            signal = values[report_flow(number)] if delayed else channel.total(model, values, 1)
            signals.append(signal / channel.population(model, y) if channel.as_share else signal)
        signals.append(total(INFECTIONS) / total_of(y))
        signals.append(sum(map(total, model.infected), jnp.zeros(len(self.ts))))
        # An incidence stands at the end of its interval.
        return jnp.stack([jnp.pad(each, (len(self.ts) - len(each), 0)) for each in signals])


def simulate_rows(shared: tuple[Simulator, bool], rows: Array) -> Array:
    """The kernel. A row holds a `Stepping`, `until` and the slots' values.

    It returns, for each row, the flat results and then their derivatives by each slot.
    """
    simulator, derivatives = shared
    settings, x = jnp.split(rows, [len(Stepping._fields) + 1], axis=1)

    def flat(x: Array, settings: Array) -> Array:
        *stepping, until = settings
        signals, extras, pace = simulator(x, Stepping(*stepping), until)
        return jnp.concatenate([signals.ravel(), *extras, pace[None]])

    def of_rows(x: Array) -> Array:
        return jax.vmap(flat)(x, settings)

    if not derivatives or not x.shape[1]:
        return of_rows(x)[:, None]

    # With the directions outermost, the rows lie side by side and fill the vector lanes.
    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(of_rows, (x,), (jnp.broadcast_to(direction, x.shape),))

    values, slopes = jax.vmap(along, out_axes=(None, 1))(jnp.eye(x.shape[1]))
    return jnp.concatenate([values[:, None], slopes], axis=1)


def _pace(model: AbstractModel, y: State, ts: Array) -> Array:
    """About the fastest rate in the model: of an outbreak, of any flow, or of its seasons."""
    arrays, rest = eqx.partition(model, eqx.is_array)
    model, y = eqx.combine(lax.stop_gradient(arrays), rest), lax.stop_gradient(y)

    def at(t: Array) -> Array:
        rates = [jnp.max(f.rate) for f in model.flows(t, y).values() if isinstance(f, Flow)]
        return functools.reduce(jnp.maximum, rates, 1 / turnover_time(model, t, y))

    # The golden ratio keeps the samples from all falling in the same season.
    shares = jnp.arange(_PACE_SAMPLES, dtype=float) * 0.618034 % 1
    times = ts[0] + shares * (ts[-1] - ts[0])
    pace = jax.vmap(at)(times).max() if depends_on_time(model) else at(ts[0])
    seasons = [2 * jnp.pi / period.min() for period in periods_of(model)]
    return functools.reduce(jnp.maximum, seasons, jnp.maximum(pace, 1 / (ts[-1] - ts[0])))


def _march(
    stepper: AbstractStepper,
    model: AbstractModel,
    y: State,
    ts: Array,
    counts: Array | int,
    outputs: Outputs,
) -> tuple[State, Array]:
    """Cross each interval in its count of equal steps. No declared jump lies inside one."""
    jumps = bool(jumping_rates(model))
    instant = 4 * jnp.finfo(ts.dtype).eps * abs(ts).max()

    def advance(t: Array, carried: Any) -> tuple[State, State]:
        dt, start, end, (y, moved) = carried

        def flows(t: Any, y: State) -> Any:
            return model.flows(jnp.clip(t, start + instant, end - instant) if jumps else t, y)

        y, amounts = stepper.advance(System(model.compartments, flows), t, dt, y)
        return y, jax.tree.map(jnp.add, moved, outputs.counted(amounts))

    zeros = outputs.nothing_counted(model, y)
    step = staged(advance, ts[0], (ts[0], ts[0], ts[0], (y, zeros)))

    def interval(carry: tuple[State, Array], span: Any) -> tuple[Any, tuple[State, State]]:
        (y, lowest), (start, end, count) = carry, span
        count = counts if isinstance(counts, int) else count
        dt = (end - start) / jnp.maximum(count, 1).astype(ts.dtype)

        def body(number: Any, both: Any) -> Any:
            return step(start + jnp.asarray(number, ts.dtype) * dt, (dt, start, end, both))

        y, moved = lax.fori_loop(0, count, body, (y, zeros))
        least = [people.min() for people in lax.stop_gradient(y).values()]
        return (y, functools.reduce(jnp.minimum, least, lowest)), (outputs.saved(y), moved)

    spans = (ts[:-1], ts[1:], None if isinstance(counts, int) else counts)
    (last, lowest), (states, incidences) = lax.scan(interval, (y, jnp.zeros(())), spans)
    allowance = max(_ALLOWANCE, 4 * jnp.finfo(ts.dtype).eps) * total_of(y)
    sound = jnp.isfinite(total_of(last)) & (lowest >= -allowance)
    states = {name: jnp.concatenate([y[name][None], later]) for name, later in states.items()}
    return states | incidences, sound
