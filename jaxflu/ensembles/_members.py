"""The tuned path: one function run for many members, in compiled chunks on every device."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxflu.core._fields import is_traced

# On a CPU a chunk's state should stay in the first-level cache. A GPU wants every lane filled.
_CPU_CHUNK, _GPU_CHUNK = 128, 32_768
_CPU_NUMBERS_PER_CHUNK = 4096


def on_cpu() -> bool:
    """Whether JAX computes on the CPU."""
    return jax.default_backend() == "cpu"


def chunk_size(state_size: int) -> int:
    """How many members to step side by side, when each has `state_size` numbers in its state."""
    if not on_cpu():
        return max(1, min(_GPU_CHUNK, 64 * _GPU_CHUNK // state_size))
    return max(1, min(_CPU_CHUNK, 2 ** int(math.log2(max(1, _CPU_NUMBERS_PER_CHUNK / state_size)))))


def map_members(member: Callable[[Any], Any], varied: Any, chunk: int) -> Any:
    """Call `member` on each row of the arrays in `varied`, and stack what it returns.

    Make `member` an Equinox module, and new values in it will not compile anew. The results are
    NumPy arrays, except inside a transformation.
    """
    count = len(jax.tree.leaves(varied)[0])
    if is_traced(member, varied):
        return jax.lax.map(lambda row: member(row), varied, batch_size=min(chunk, count))
    devices = jax.local_device_count()
    chunk = min(chunk, 2 ** math.ceil(math.log2(math.ceil(count / devices))))
    padded = math.ceil(count / (chunk * devices)) * chunk * devices
    # The spare places repeat the last member, so they cost no more than it does.
    rows = np.minimum(np.arange(padded), count - 1).reshape(-1, chunk)
    results = run_chunks(member, jax.tree.map(lambda values: np.asarray(values)[rows], varied))
    return jax.tree.map(lambda x: np.asarray(x).reshape(padded, *x.shape[2:])[:count], results)


@eqx.filter_jit
def run_chunks(member: Callable[[Any], Any], chunks: Any) -> Any:
    """`member` over arrays of shape (chunks, members in a chunk, ...), shared among the devices."""
    arrays, static = eqx.partition(member, eqx.is_array)

    def on_device(arrays: Any, chunks: Any) -> Any:
        member = eqx.combine(arrays, static)
        return jax.lax.map(jax.vmap(lambda row: member(row)), chunks)

    return on_devices(on_device)(arrays, chunks)


def on_devices(
    function: Callable[[Any, Any], Any], devices: Sequence[Any] | None = None
) -> Callable[[Any, Any], Any]:
    """`function(shared, rows)`, with the rows divided among the devices. Compile the result."""
    split = PartitionSpec("rows")
    divided = jax.shard_map(
        function,
        mesh=Mesh(devices or jax.local_devices(), ("rows",)),
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )

    def call(shared: Any, rows: Any) -> Any:
        try:
            return divided(shared, rows)
        except ValueError as error:
            # Lineax, which implicit solvers use, takes a divided array for one of another
            # structure. Such work runs on one device, where any true error is raised again.
            if "structure" not in str(error):
                raise
            return function(shared, rows)

    return call
