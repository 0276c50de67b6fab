"""The classical Runge-Kutta stepper."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from jaxflu.core._flows import State, amounts_of, net_change

from ._stepper import AbstractStepper, System, needs_looped_stages


class RK4(AbstractStepper):
    """The classical Runge-Kutta method: fourth order, at four evaluations of the flows a step.

    It conserves the population, and is the fastest way to run a large ensemble. It is neither
    positive nor stable at a step longer than about twice the shortest mean stay in a compartment.
    In `diffrax.diffeqsolve` it takes any `ODETerm`.
    """

    interpolation_cls: ClassVar[Callable[..., Any]] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation.from_k
    )

    def order(self, terms: Any) -> int:
        return 4

    def advance(self, system: System, t: Array, dt: Array, y: State) -> tuple[State, State]:
        def slope(t: Array, y: State) -> tuple[State, State]:
            flows = system.flows(t, y)
            amounts = amounts_of(flows, y)
            return net_change(flows, amounts, y), amounts

        looped = needs_looped_stages(system, t, y)
        change, amounts = (
            _looped(slope, t, dt, y) if looped else _weighted(_stages(slope, t, dt, y))
        )
        return _moved(y, change, dt / 6), jax.tree.map(lambda sum_: dt / 6 * sum_, amounts)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, None, dict[str, Any], None, Any]:
        control = terms.contr(t0, t1)

        def slope(share: Any, y: Any) -> tuple[Any, None]:
            return terms.vf_prod(t0 + share * (t1 - t0), y, args, control), None

        stages = _stages(slope, 0.0, 1.0, y0)
        y1 = _moved(y0, _weighted(stages)[0], 1 / 6)
        ends = jax.tree.map(lambda *k: jnp.stack(k), stages[0][0], stages[-1][0])
        return y1, None, {"y0": y0, "y1": y1, "k": ends}, None, diffrax.RESULTS.successful


def _stages(slope: Callable[[Any, Any], Any], t: Any, dt: Any, y: Any) -> list[Any]:
    half = dt / 2
    middle = t + half
    stages = [slope(t, y)]
    for time, length in ((middle, half), (middle, half), (t + dt, dt)):
        stages.append(slope(time, _moved(y, stages[-1][0], length)))
    return stages


def _looped(slope: Callable[[Any, Any], Any], t: Array, dt: Array, y: State) -> Any:
    def stage(carry: Any, coefficients: Array) -> tuple[Any, None]:
        (last, total), (share, weight) = carry, coefficients
        new = slope(t + share * dt, _moved(y, last, share * dt))
        return (new[0], _moved(total, new, weight)), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(slope, t, y))
    coefficients = jnp.array([[0, 1], [0.5, 2], [0.5, 2], [1, 1]])
    return jax.lax.scan(stage, (zeros[0], zeros), coefficients)[0][1]


def _weighted(stages: list[Any]) -> Any:
    return jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, *stages)


def _moved(y: Any, slope: Any, length: Any) -> Any:
    return jax.tree.map(lambda value, change: value + length * change, y, slope)
