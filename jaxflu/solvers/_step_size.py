"""The choice of the next step of an adaptive solver."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxflu.core import AbstractModel
from jaxflu.core._flows import State, amounts_of, place_of
from jaxflu.core._model import population_of, total_of
from jaxflu.core._timing import periods_of

# Below this share of the population, the error of an uninfected compartment is judged absolutely.
SMALL_SHARE = 1e-4
_STEPS_PER_PERIOD = 8
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.85, 0.2, 5.0


def scale_of(model: AbstractModel, y: State) -> Array:
    """The number of people against which a small error is small."""
    population = population_of(model)
    size = total_of(y) if population is None else jnp.maximum(total_of(y), population.sum())
    return lax.stop_gradient(size)


def error_ratio(
    infected: tuple[str, ...],
    old: State,
    new: State,
    error: State,
    rtol: Array,
    size: Array,
    *,
    at_limit: Array,
) -> Array:
    """A step's largest error over its tolerance. The step stands if this is 1 or less.

    The infected are judged relatively however few they are: the next outbreak grows from the
    bottom of the trough, so an absolute tolerance there shifts the whole of it. The exception is
    a step `at_limit`, which cannot be shortened: first cases that arrive at an undeclared jump.
    """
    cases = sum((abs(new[name]).sum() for name in infected), jnp.where(at_limit, size, 0))
    least = jnp.finfo(size.dtype).tiny / jnp.finfo(size.dtype).eps
    worst = jnp.zeros(())
    for name in old:
        # A compartment that is just filling has no relative accuracy to keep.
        floor = jnp.where(old[name] == 0, cases, 0) if name in infected else SMALL_SHARE * size
        scale = rtol * (jnp.maximum(abs(old[name]), abs(new[name])) + floor) + least
        worst = jnp.maximum(worst, (abs(error[name]) / scale).max())
    return lax.stop_gradient(jnp.where(worst < jnp.inf, worst, jnp.inf))


def next_length(length: Array, ratio: Array, order: float) -> Array:
    """The step that should just meet the tolerance, after one of `length` gave `ratio`."""
    factor = _SAFETY * jnp.exp(-jnp.log(ratio) / order)
    return lax.stop_gradient(length * jnp.clip(factor, _LEAST_FACTOR, _GREATEST_FACTOR))


def longest_for_seasons(model: AbstractModel) -> Array:
    """The longest step that cannot pass over a season unseen."""
    periods = [jnp.full((), jnp.inf), *(period.min() for period in periods_of(model))]
    return lax.stop_gradient(jnp.stack(periods).min() / _STEPS_PER_PERIOD)


def turnover_time(model: AbstractModel, t: Array, y: State) -> Array:
    """About how long a new case takes to recover or to infect another.

    It is the scale for the first step. It also limits the steps of a derivative, which moves at
    this pace even where the state stands still and so shows no error.
    """

    def touches(end: str | None) -> bool:
        return end is not None and place_of(end).compartment in model.infected

    def traffic(y: State) -> list[Array]:
        flows = model.flows(t, y)
        amounts = amounts_of(flows, y)
        return [amounts[n] for n, f in flows.items() if touches(f.source) or touches(f.target)]

    seed = {name: jnp.full_like(people, name in model.infected) for name, people in y.items()}
    changes = jax.jvp(traffic, (y,), (seed,))[1]
    pace = sum((abs(change).sum() for change in changes), jnp.zeros(()))
    time = sum(y[name].size for name in model.infected) / pace
    return lax.stop_gradient(jnp.where(time > 0, time, jnp.inf))
