"""Sending members to a Dask cluster.

A worker gets the kernel as StableHLO from `jax.export`, not as Python. So it needs none of the
user's classes or functions, and does the same arithmetic as a local run.
"""

import asyncio
import collections
import contextlib
import functools
import math
import re
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import export

from jaxflu.core import InputError, JaxfluWarning, NumericalError, setup
from jaxflu.core._errors import import_extra

from ._members import on_devices
from ._work import Results, Work, float_type, power_of_two

_SECONDS_TO_CONNECT = 5
_SECONDS_WITHOUT_WORKERS = 60
_setting_up = threading.Lock()


class Kernel(NamedTuple):
    """One chunk's computation, with the arrays that all members share."""

    program: bytes
    shared: list[np.ndarray]
    chunk: int
    names: tuple[str, ...]


def run_on_cluster(
    works: Sequence[Work],
    spans: Sequence[tuple[int, int]],
    finish: Callable[[list[Results]], Any],
    scheduler: Any,
) -> Generator[Any, None, None]:
    """Yield what `finish` makes of each span of members, in order."""
    precision, size = float_type().name, spans[0][1] - spans[0][0]
    with _connected(scheduler) as client:
        platform = _result(client, client.submit(_prepare, precision, pure=False))
        kernels = [export_kernel(work, platform, size) for work in works]
        waiting: collections.deque[Any] = collections.deque()
        try:
            for start, stop in spans:
                rows = [jax.tree.leaves(work.rows(start, stop, size)) for work in works]
                call = functools.partial(_run, precision, kernels, rows, stop - start, finish)
                waiting.append(client.submit(call, key=None, pure=False))
                # Results wait on the workers until their turn, so few are asked for at a time.
                if len(waiting) > 2 * sum(client.nthreads().values()):
                    yield _result(client, waiting.popleft())
            while waiting:
                yield _result(client, waiting.popleft())
        finally:
            for future in waiting:
                future.release()


def export_kernel(work: Work, platform: str, size: int) -> Kernel:
    """The kernel for batches of `size` members on `platform`, such as "cpu" or "cuda"."""
    import_extra("flatbuffers", "dask")
    chunk = min(work.chunk, power_of_two(size)) if platform == "cpu" else size
    arrays, static = eqx.partition(work.member, eqx.is_array)
    shared, structure = jax.tree.flatten(arrays)
    rows, row_structure = jax.tree.flatten(work.rows(0, 1, chunk))

    def run_chunk(shared: list[Any], rows: list[Any]) -> list[Any]:
        member = eqx.combine(jax.tree.unflatten(structure, shared), static)
        values, causes = jax.vmap(lambda row: member(row))(jax.tree.unflatten(row_structure, rows))
        return [*(values[name] for name in work.shapes), causes]

    shared = [np.asarray(array) for array in shared]
    try:
        exported = export.export(jax.jit(run_chunk), platforms=[platform])(shared, rows)
    except (NotImplementedError, ValueError) as error:
        raise InputError(
            f"This computation cannot be sent to a cluster: {str(error).splitlines()[0]:.200} "
            "Take any callback or debug print out of the model and outputs, or run it locally."
        ) from error
    return Kernel(bytes(exported.serialize()), shared, chunk, tuple(work.shapes))


@contextlib.contextmanager
def _connected(scheduler: Any) -> Iterator[Any]:
    distributed = import_extra("distributed", "dask")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    address = getattr(scheduler, "scheduler_address", scheduler)
    if not isinstance(address, str) or not re.search(r":\d{1,5}/?$|^inproc://", address):
        raise InputError(
            'scheduler must be a Dask client, or an address with a port such as "tcp://HOST:8786", '
            f"not {scheduler!r:.80}."
        )
    try:
        # In a thread, as a notebook's own thread runs an event loop already.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, _greet(address)).result()
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except Exception as error:  # What answers on a wrong port can fail in any way.
        raise InputError(
            f"No Dask scheduler answered at {address} within {_SECONDS_TO_CONNECT} seconds. Check "
            "the address and that `dask scheduler` runs there, or leave it out to run locally."
        ) from error
    with contextlib.closing(client):
        yield client


async def _greet(address: str) -> None:
    """Fail unless Dask answers. Its client waits without end on a port that stays silent."""
    from distributed.comm.core import connect
    from distributed.security import Security

    settings = Security().get_connection_args("client")
    greeting = connect(address, timeout=_SECONDS_TO_CONNECT, **settings)
    await (await asyncio.wait_for(greeting, _SECONDS_TO_CONNECT)).close()


def _result(client: Any, future: Any) -> Any:
    import distributed

    had_workers_at = time.monotonic()
    while True:
        try:
            return future.result(timeout=2)
        except TimeoutError:
            if client.nthreads():
                had_workers_at = time.monotonic()
            elif time.monotonic() - had_workers_at > _SECONDS_WITHOUT_WORKERS:
                raise InputError(
                    f"The cluster has had no worker for {_SECONDS_WITHOUT_WORKERS} seconds. Start "
                    "some with `dask worker ADDRESS`, and run this again."
                ) from None
        except distributed.KilledWorker as error:
            raise NumericalError(
                "Several workers died on the same members, perhaps for want of memory. Give them "
                "more, or ask for fewer outputs or save times."
            ) from error
        except (ImportError, OSError, distributed.CancelledError) as error:
            raise InputError(
                f"The cluster could not finish: {error!r:.200}. Check that the scheduler still "
                "runs, and that each worker has this version of jaxflu and JAX."
            ) from error


def _prepare(precision: Any) -> str:
    """On a worker: set JAX up as the client has, with a device for each thread."""
    import distributed

    with _setting_up:
        _set_up(precision, distributed.get_worker().state.nthreads)
    return export.default_export_platform()


@functools.lru_cache(maxsize=1)
def _set_up(precision: Any, threads: int) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxfluWarning)  # JAX may have run here before.
        setup(precision=precision, cores=threads)


def _run(
    precision: str,
    kernels: list[Kernel],
    rows: list[list[np.ndarray]],
    count: int,
    finish: Callable[[list[Results]], Any],
) -> Any:
    _prepare(precision)
    results = []
    for kernel, columns in zip(kernels, rows, strict=True):
        stride, size = kernel.chunk * jax.local_device_count(), len(columns[0])
        index = np.minimum(np.arange(math.ceil(size / stride) * stride), size - 1)
        chunks = [column[index.reshape(-1, kernel.chunk)] for column in columns]
        arrays = _compiled(kernel.program)(kernel.shared, chunks)
        *values, causes = (np.asarray(x).reshape(-1, *x.shape[2:])[:count] for x in arrays)
        results.append(Results(dict(zip(kernel.names, values, strict=True)), causes))
    return finish(results)


@functools.lru_cache(maxsize=16)
def _compiled(program: bytes) -> Callable[..., Any]:
    run_chunk = export.deserialize(bytearray(program)).call
    return jax.jit(
        on_devices(lambda shared, chunks: jax.lax.map(lambda rows: run_chunk(shared, rows), chunks))
    )
