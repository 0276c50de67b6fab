"""NumPy's random numbers from a JAX key."""

from typing import Any

import jax
import numpy as np

from jaxflu.core import InputError


def generator(key: Any) -> np.random.Generator:
    """A generator seeded by a JAX key or a whole number. `None` is the seed 0."""
    if key is None or isinstance(key, int | np.integer):
        seed = int(key or 0)
        if seed < 0:
            raise InputError(f"A seed cannot be negative, but it is {seed}.")
        return np.random.default_rng([seed >> 32, seed & 0xFFFFFFFF])  # As jax.random.key does.
    if not isinstance(key, jax.Array):
        raise InputError(f"key must be a JAX key, such as jax.random.key(0), not {key!r:.80}.")
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel().tolist())
