"""A function's outputs together with their derivatives by every value."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ._evaluate import undefined_unless_finite

# Up to this many values, forward mode wins even for a single output.
_FEW_VALUES = 48


class WithDerivatives(eqx.Module):
    """Each output with a new first axis: its value, then its derivative by each number given."""

    function: Any
    paths: tuple[str, ...] = eqx.field(static=True)

    def __getattr__(self, name: str) -> Any:
        if name in ("outputs", "model", "calls_functions"):
            return getattr(self.function, name)
        raise AttributeError(name)

    def run(self, values: Mapping[str, Array], member: Any = 0) -> tuple[dict[str, Array], Array]:
        shapes = [jnp.shape(values[path]) for path in self.paths]
        flat = jnp.concatenate([jnp.ravel(values[path]) for path in self.paths])

        def outputs_of(flat: Array) -> Any:
            named, start = {}, 0
            for path, shape in zip(self.paths, shapes, strict=True):
                named[path] = flat[start : start + math.prod(shape)].reshape(shape)
                start += math.prod(shape)
            outputs, cause = self.function.run(named, member)
            return outputs, (outputs, cause)

        jacobian = jax.jacfwd
        if flat.size > _FEW_VALUES:
            outputs = jax.eval_shape(outputs_of, flat)[0]
            jacobian = jax.jacrev if sum(x.size for x in outputs.values()) < flat.size else jacobian
        derivatives, (outputs, cause) = jacobian(outputs_of, has_aux=True)(flat)
        results = {
            name: jnp.concatenate([value[None], jnp.moveaxis(derivatives[name], -1, 0)])
            for name, value in outputs.items()
        }
        return results, jnp.where(cause > 0, cause, undefined_unless_finite(results))
