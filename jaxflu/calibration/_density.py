"""The loss as a plain JAX function, for samplers and line searches."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflu.core import InputError
from jaxflu.core._errors import listed, unknown_name

from ._constraints import limits_of
from ._problem import Problem

# Up to this many numbers, forward mode is the quicker, and each solve can choose its own steps.
_FEW = 12


def loss_function(
    problem: Problem, near: np.ndarray | None, *, strict: bool = False
) -> Callable[[Array], Array]:
    """The loss at one point of the cube, with any derivative. It is infinite where a solve fails.

    Args:
        problem: The fit.
        near: Points whose pace sets the number of steps, which reverse mode needs to know.
        strict: Whether a broken constraint makes the loss infinite, and not just greater.
    """
    steps: list[int | None] = [None] * len(problem.runs)
    if near is not None and len(problem.box) > _FEW:
        steps = list(_steps_near(problem, near))
    simulators = [run.unpadded() for run in problem.runs]

    def loss(point: Array) -> Array:
        numbers = jnp.concatenate([problem.box.values(point), jnp.asarray(problem.constants)])
        total = problem.penalties.at(point)
        for n, (run, simulator) in enumerate(zip(problem.runs, simulators, strict=True)):
            signals, extras, _ = simulator(
                numbers[run.sources], problem.stepping(n), np.inf, steps[n]
            )
            for stream in run.streams:
                y = jnp.asarray(stream.filled)
                mean = stream.mean(stream.output(signals[stream.channel]), numbers)
                noise = stream.noise_of(y, mean, numbers, stream.used)
                total -= stream.family.log_density(y, mean, noise)[stream.used].sum()
            for constraint, values in problem.constrained(run, signals[None], extras):
                low, high, size = limits_of(constraint)
                squares = (((values - jnp.clip(values, low, high)) / size) ** 2).sum()
                wall = jnp.where(squares > 0, jnp.inf, 0.0)
                total += wall if strict else 0.5 * problem.accuracy.stiffness * squares
        return jnp.where(jnp.isnan(total), jnp.inf, total)

    return loss if steps[0] else _by_forward_mode(loss)


def density_of(problem: Problem) -> Callable[[Mapping[str, Any]], Array]:
    """The log-likelihood plus the log-priors, as a function of a dict of the fitted numbers."""
    box, loss = problem.box, loss_function(problem, None, strict=True)

    @jax.jit
    def log_density(values: Mapping[str, Any]) -> Array:
        for name in values:
            if name not in box.names:
                raise unknown_name("fitted parameter", name, box.names)
        if missing := [name for name in box.names if name not in values]:
            raise InputError(f"The log-density also needs a value for {listed(missing)}.")
        x = jnp.stack([jnp.asarray(values[name], dtype=float) for name in box.names])
        inside = (x >= box.low) & (x <= box.high)
        x = jnp.where(inside, x, box.low)
        scaled = jnp.where(box.is_log, jnp.log(jnp.where(box.is_log, x + box.shift, 1)), x)
        return jnp.where(inside.all(), -loss((scaled - box.origin) / box.width), -jnp.inf)

    return log_density


def _steps_near(problem: Problem, near: np.ndarray) -> list[int]:
    paces, steps = problem.evaluate(near, derivatives=False).paces, []
    for number, run in enumerate(problem.runs):
        stepping = problem.stepping(number)
        density = max(stepping.fineness * np.nanmax(paces[:, number]), stepping.least)
        steps.append(math.ceil(min(density, stepping.most) * np.diff(run.ts).max() * (1 - 1e-6)))
    return steps


def _by_forward_mode(loss: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A loop of unknown length has no reverse derivative, but its whole gradient serves for one."""
    function = jax.custom_jvp(loss)

    @function.defjvp
    def _(points: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
        gradient, value = jax.jacfwd(lambda point: (loss(point),) * 2, has_aux=True)(*points)
        return value, gradient @ changes[0]

    return function
