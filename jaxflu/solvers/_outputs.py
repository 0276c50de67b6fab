"""Which compartments and flows a solve keeps."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxflu.core import AbstractModel, Infection, InputError
from jaxflu.core._errors import unknown_name
from jaxflu.core._flows import Flows, Shape, State, amounts_of, sum_to
from jaxflu.core._model import strata_shape

INFECTIONS = "infections"
"""The output that adds up every `Infection` flow, in each stratum."""


class Outputs(NamedTuple):
    """The compartments to save, and the flows to count."""

    compartments: tuple[str, ...]
    flows: tuple[str, ...]
    sums: Mapping[str, tuple[str, ...]]
    strata: Shape

    def saved(self, y: State) -> State:
        return {name: y[name] for name in self.compartments}

    def counted(self, amounts: State) -> State:
        def added(names: tuple[str, ...]) -> Array:
            return sum((sum_to(amounts[n], self.strata) for n in names), jnp.zeros(self.strata))

        return {n: amounts[n] if n in amounts else added(self.sums[n]) for n in self.flows}

    def nothing_counted(self, model: AbstractModel, y: State) -> State:
        shapes = jax.eval_shape(lambda: self.counted(amounts_of(model.flows(jnp.zeros(()), y), y)))
        return {name: jnp.zeros(count.shape) for name, count in shapes.items()}


def as_names(outputs: str | Iterable[str] | None) -> tuple[str, ...] | None:
    """The `outputs` argument as a tuple of distinct names."""
    if outputs is None:
        return None
    names = (outputs,) if isinstance(outputs, str) else tuple(outputs)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"outputs must name compartments or flows, not {outputs!r:.80}.")
    return tuple(dict.fromkeys(names))


def choose_outputs(model: AbstractModel, flows: Flows, names: tuple[str, ...] | None) -> Outputs:
    """Sort `names` into compartments and flows. `None` asks for all of them."""
    infections = tuple(name for name, flow in flows.items() if isinstance(flow, Infection))
    sums = {INFECTIONS: infections, **model.sums}
    known = list(dict.fromkeys([*model.compartments, *flows, *sums]))
    for name in names or ():
        if name not in known:
            raise unknown_name("compartment or flow", name, known, type(model).__name__)
    return Outputs(
        tuple(name for name in names or known if name in model.compartments),
        tuple(name for name in names or known if name not in model.compartments),
        sums,
        strata_shape(model),
    )
