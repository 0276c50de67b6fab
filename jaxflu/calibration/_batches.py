"""One compiled kernel for any number of rows, on every device."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxflu.ensembles._members import chunk_size, on_cpu, on_devices

_CPU_LANES, _GPU_LANES = 8, 512
# A state this large is vectorised by itself, and spare rows would only cost time.
_FILLS_THE_LANES = 256


def lanes_for(numbers: int) -> int:
    """How many rows a device takes at once, when each has this many numbers in its state."""
    if not on_cpu():
        return min(_GPU_LANES, chunk_size(numbers))
    return _CPU_LANES if numbers < _FILLS_THE_LANES else 1


class Batched:
    """`function(shared, rows)`, which maps a matrix to a matrix row by row.

    Every call has the same shape, so a search that drops rows as they finish compiles once.
    """

    def __init__(self, function: Callable[[Any, Any], Any], shared: Any, lanes: int) -> None:
        arrays, static = eqx.partition(shared, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        others, outline = jax.tree.flatten(static)
        mesh = Mesh(jax.local_devices(), ("rows",))
        self._kernel = _compiled(function, structure, outline, tuple(others))
        self._leaves = jax.device_put(leaves, NamedSharding(mesh, PartitionSpec()))
        self._size = lanes * mesh.size

    def __call__(self, rows: np.ndarray, idle: np.ndarray | None = None) -> np.ndarray:
        """The results by row. `idle` is a row that costs little, to fill the spare places."""
        count = len(rows)
        spare = np.tile(rows[-1] if idle is None else idle, (-count % self._size, 1))
        blocks = np.concatenate([rows, spare]).reshape(-1, self._size, rows.shape[1])
        results = [self._kernel(self._leaves, block) for block in blocks]
        return np.concatenate([np.asarray(result) for result in results], dtype=float)[:count]


@functools.lru_cache(maxsize=64)
def _compiled(
    function: Callable[[Any, Any], Any], structure: Any, outline: Any, others: tuple
) -> Callable[..., Any]:
    def on_device(leaves: list[Any], rows: Any) -> Any:
        shared = eqx.combine(structure.unflatten(leaves), outline.unflatten(others))
        return function(shared, rows)

    return jax.jit(on_devices(on_device))
