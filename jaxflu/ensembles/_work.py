"""The work of an ensemble: one function, many rows of values, and batches of one compiled shape."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxflu.core import InputError
from jaxflu.core._errors import listed
from jaxflu.core._fields import as_floats, is_traced
from jaxflu.core._flows import Shape
from jaxflu.core._model import state_size
from jaxflu.core._progress import task

from ._designs import as_numbers
from ._fingerprint import fingerprint
from ._limits import checked_count
from ._members import chunk_size, map_members, on_cpu
from ._response import Response

# A batch is long enough to hide the cost of a call, and short enough to show progress.
_CHUNKS_PER_BATCH, _CHUNKS_PER_CORE = 64, 4
_BYTES_PER_BATCH = 2**27
_NOT_INSIDE = (
    "This runs in batches from Python, so call it outside jit, vmap and grad. Inside them, use "
    "jaxflu.ensemble with no store or scheduler, and with outputs that take the traced values from "
    "the model."
)


class Results(NamedTuple):
    """Some members' outputs, and for each member its cause of failure or 0."""

    values: dict[str, np.ndarray]
    causes: np.ndarray


class Member(eqx.Module):
    """`function.run` on one row, which holds a member's values and its index."""

    function: Any
    version: str = eqx.field(static=True, default="")
    """Changes with what a user's function reads from outside, so that JAX compiles it anew."""

    @classmethod
    def of(cls, function: Any, row: Any) -> "tuple[Member, dict[str, Shape]]":
        """The member for rows like this one, and the shape of each of its outputs."""
        member = cls(function)
        if getattr(function, "calls_functions", True):
            # JAX would answer from its cache for a function object that it has seen before.
            program, results, _ = eqx.filter_make_jaxpr(lambda each, row: each(row))(member, row)
            if is_traced(program.consts):
                raise InputError(_NOT_INSIDE)
            member = cls(function, fingerprint(program))
        else:
            results = eqx.filter_eval_shape(_run_one, member, row)
        values: Any = results[0]  # pyright: ignore[reportIndexIssue]
        return member, {name: values[name].shape for name in getattr(function, "outputs", values)}

    def __call__(self, row: tuple[Mapping[str, Any], Any]) -> tuple[dict[str, Any], Any]:
        return self.function.run(*row)


@dataclasses.dataclass(frozen=True)
class Work:
    """A function, and the values of each member to run it on."""

    member: Member
    parameters: dict[str, np.ndarray]
    count: int
    chunk: int
    shapes: dict[str, Shape]

    @classmethod
    def of(cls, function: Any, parameters: Mapping[str, Any], count: int) -> "Work":
        """`function` is a `Response`, or an Equinox module with a `run` like its own."""
        member, shapes = Member.of(function, _example_row(parameters))
        model = getattr(function, "model", None)
        chunk = chunk_size(1 if model is None else state_size(model))
        return cls(member, dict(parameters), count, chunk, shapes)

    @property
    def member_bytes(self) -> int:
        """The size of one member's outputs."""
        return sum(map(math.prod, self.shapes.values())) * float_type().itemsize

    @property
    def batch(self) -> int:
        """How many members one compiled call takes: a power of two."""
        devices = jax.local_device_count()
        chunks = max(_CHUNKS_PER_BATCH, _CHUNKS_PER_CORE * devices) if on_cpu() else devices
        fitting = _BYTES_PER_BATCH * (1 if on_cpu() else 8) // max(1, self.member_bytes)
        return power_of_two(max(devices, min(chunks * self.chunk, fitting)))

    def identity(self) -> str:
        """A hash of the computation and all its values, by which a run is known when resumed."""
        row = _example_row(self.parameters)
        program = eqx.filter_make_jaxpr(_run_one)(self.member, row)[0]
        arrays = jax.tree.leaves(eqx.filter(self.member, eqx.is_array))
        return fingerprint(
            program, arrays, list(self.shapes), list(self.parameters.items()), self.count
        )

    def rows(self, start: int, stop: int, size: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The rows of these members, with the last repeated to make `size` of them."""
        index = np.minimum(np.arange(start, start + size, dtype=np.uint32), stop - 1)
        values = {
            path: column[index].astype(float_type()) for path, column in self.parameters.items()
        }
        return values, index

    def run(self, start: int, stop: int, advance: Callable[[float], None]) -> Results:
        """The results of these members, computed on this machine."""
        size, pieces = min(self.batch, self.count), []
        for first in range(start, stop, size):
            length = min(size, stop - first)
            results = map_members(self.member, self.rows(first, first + length, size), self.chunk)
            pieces.append(jax.tree.map(lambda array, length=length: array[:length], results))
            advance(length)
        return joined(pieces)


def run_spans(
    works: Sequence[Work],
    start: int,
    length: int,
    finish: Callable[[list[Results]], Any],
    scheduler: Any,
    label: str = "Running members",
) -> Iterator[Any]:
    """Run `length` members at a time, and yield in order what `finish` makes of their results.

    `finish` gets one `Results` for each work. With a scheduler it runs on the workers.
    """
    count = works[0].count
    spans = [(first, min(first + length, count)) for first in range(start, count, length)]
    with task(label, count * len(works)) as advance:
        advance(start * len(works))
        if scheduler is None or not spans:
            for span in spans:
                yield finish([work.run(*span, advance) for work in works])
            return
        from ._cluster import run_on_cluster

        with contextlib.closing(run_on_cluster(works, spans, finish, scheduler)) as finished:
            for (first, stop), result in zip(spans, finished, strict=True):
                advance((stop - first) * len(works))
                yield result


def only(results: list[Results]) -> Results:
    """The `finish` that keeps the results of a lone work as they are."""
    return results[0]


def collect(work: Work, scheduler: Any, label: str = "Running members") -> Results:
    """Every member's results, in memory."""
    batches = run_spans([work], 0, work.batch, only, scheduler, label)
    if work.count <= work.batch:
        (whole,) = batches
        return Results({name: whole.values[name] for name in work.shapes}, whole.causes)
    values = {n: np.empty((work.count, *shape), float_type()) for n, shape in work.shapes.items()}
    causes = np.empty(work.count, np.int8)
    for number, batch in enumerate(batches):
        place = slice(number * work.batch, (number + 1) * work.batch)
        causes[place] = batch.causes
        for name, array in values.items():
            array[place] = batch.values[name]
    return Results(values, causes)


def joined(pieces: Sequence[Any]) -> Results:
    """Consecutive members' results as one."""
    whole = pieces[0] if len(pieces) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *pieces)
    return Results(*whole)


def read_parameters(parameters: Any, members: int | None) -> tuple[dict[str, Any], int]:
    """The values by path, each with a row for every member, and the number of members."""
    parameters = {} if parameters is None else parameters
    if not hasattr(parameters, "items") or not all(isinstance(path, str) for path in parameters):
        raise InputError(
            'Give the members\' values by path, as in {"transmission": [1.2, 1.5]}, not '
            f"{parameters!r:.80}."
        )
    columns = {
        path: as_floats(values, path) if is_traced(values) else as_numbers(values, path)
        for path, values in parameters.items()
    }
    lengths = {path: len(column) for path, column in columns.items() if column.ndim}
    if members is not None:
        lengths["members"] = checked_count("members", members)
    if not lengths:
        raise InputError("Give a parameter one value for each member, or give `members`.")
    if len(set(lengths.values())) > 1:
        raise InputError(
            "Each parameter needs one value for each member, but the numbers differ: "
            f"{listed(f'{path} {length}' for path, length in lengths.items())}. For every "
            "combination of values, use jaxflu.ensembles.grid."
        )
    count = checked_count("The number of members", next(iter(lengths.values())))
    for path, column in columns.items():
        if not column.ndim:
            columns[path] = (jax.numpy if is_traced(column) else np).broadcast_to(column, (count,))
    return columns, count


def work_of(response: Response, parameters: Mapping[str, Any], count: int) -> Work:
    """The work of running a model for each member, outside any transformation."""
    if is_staged(response, parameters):
        raise InputError(_NOT_INSIDE)
    return Work.of(response.for_values_only(), parameters, count)


def is_staged(*trees: Any) -> bool:
    """Whether this runs inside `jit`, or on values from any other transformation."""
    return is_traced(*trees, jax.device_put(np.zeros(())))


def float_type() -> np.dtype:
    """The type in which JAX computes."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def power_of_two(most: float) -> int:
    """The largest power of two up to `most`, and at least 1."""
    return 1 << (max(1, int(most)).bit_length() - 1)


@eqx.filter_jit
def _run_one(member: Member, row: Any) -> Any:
    return member(row)


def _example_row(parameters: Mapping[str, np.ndarray]) -> Any:
    values = {path: np.zeros(column.shape[1:], float_type()) for path, column in parameters.items()}
    return values, np.zeros((), np.uint32)
