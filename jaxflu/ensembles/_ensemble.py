"""`ensemble`."""

from collections.abc import Iterable, Mapping
from typing import Any

import diffrax
import equinox as eqx
from jax import Array

from jaxflu.core import AbstractModel
from jaxflu.core._fields import as_floats
from jaxflu.core._initial import as_initial
from jaxflu.core._model import Initial, state_size
from jaxflu.core._paths import with_values
from jaxflu.solvers._integrator import Integrator

from ._members import chunk_size, map_members, on_cpu


class Ensemble(eqx.Module):
    """The outputs of each member."""

    values: dict[str, Array]
    ok: Array

    def __getitem__(self, name: str) -> Array:
        return self.values[name]


class Member(eqx.Module):
    """One member's run, from its parameter values."""

    integrator: Integrator
    model: AbstractModel
    y0: Initial

    def __call__(self, values: Mapping[str, Array]) -> tuple[dict[str, Array], Array]:
        solution = self.integrator(*with_values(self.model, self.y0, values))
        return {name: solution[name] for name in solution.outputs}, solution.ok


def ensemble(
    model: AbstractModel,
    y0: Initial,
    ts: Any,
    parameters: Mapping[str, Any],
    *,
    outputs: str | Iterable[str] | None = None,
    solver: diffrax.AbstractSolver | None = None,
    dt: Any = None,
    rtol: float | None = None,
    max_steps: int | None = None,
) -> Ensemble:
    """Solve the model once for each row of `parameters`."""
    integrator = Integrator.of(
        ts,
        solver=solver,
        dt=dt,
        rtol=rtol,
        max_steps=max_steps,
        outputs=outputs or model.compartments,
    )
    member = Member(integrator.replace(across_members=on_cpu()), model, as_initial(y0))
    varied = {path: as_floats(values, path) for path, values in parameters.items()}
    return Ensemble(*map_members(member, varied, chunk_size(state_size(model))))
