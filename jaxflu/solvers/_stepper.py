"""The base of the steppers that are derived from a model's flows."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import Array

from jaxflu.core import AbstractModel, InputError
from jaxflu.core._fields import nodes_of
from jaxflu.core._flows import Flows, State, place_of

_MOST_INDEXED_ENDS = 3


class System(NamedTuple):
    """What a stepper needs of a model."""

    compartments: tuple[str, ...]
    flows: Callable[[Array, State], Flows]


def needs_looped_stages(system: System, t: Array, y: State) -> bool:
    """Whether a step's stages should run in a loop, and not be written out one after another.

    Written out they are faster, unless many flows index their ends. XLA then copies each stage
    into all the later ones, and takes up to ten times as long to compile and to run.
    """
    flows = jax.eval_shape(lambda: system.flows(t, y)).values()
    ends = [end for flow in flows for end in (flow.source, flow.target) if end]
    return sum(bool(place_of(end).part) for end in ends) > _MOST_INDEXED_ENDS


class AbstractStepper(diffrax.AbstractSolver):
    """One step function, which serves `solve` and also `diffrax.diffeqsolve`.

    With Diffrax, the term is `diffrax.ODETerm(model)` and the state is `model.initial_state(y0)`.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    @abc.abstractmethod
    def advance(self, system: System, t: Array, dt: Array, y: State) -> tuple[State, State]:
        """The state at `t + dt`, and how many people took each flow on the way."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, None, dict[str, Any], None, Any]:
        models = [node for node in nodes_of(terms) if isinstance(node, AbstractModel)]
        if not models:
            raise InputError(
                f"{type(self).__name__} works from a model's flows: pass diffrax.ODETerm(model)."
            )
        # Diffrax flips the clock of a solve that runs backwards, and the term knows the sign.
        dt = jnp.asarray(terms.contr(t0, t1), dtype=float)
        t = jnp.where(dt < 0, -t0, t0)
        y1, _ = self.advance(System(models[0].compartments, models[0].flows), t, dt, y0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
