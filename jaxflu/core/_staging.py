"""Splitting a function of time and state by what each operation depends on.

XLA moves nothing out of a loop on the CPU, and a cosine or a division left among the arithmetic
on the state keeps it from becoming one vectorised kernel. So the loops do the moving themselves.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.extend.core import Literal

_FIXED, _TIME, _STATE = range(3)


class Staged(NamedTuple):
    """`function(t, y)` as `of_state(of_time(t), y)`, with all the rest already computed."""

    of_time: Callable[[Array], list[Array]]
    of_state: Callable[[list[Array], Any], Any]

    def __call__(self, t: Array, y: Any) -> Any:
        return self.of_state(self.of_time(t), y)


def staged(
    function: Callable[[Array, Any], Any], t: Array, y: Any, *, divide: bool = True
) -> Staged:
    """Split `function` for arguments like `t` and `y`.

    With `divide=False`, a division by a fixed number becomes a product. That pays only where the
    results are computed in one kernel: elsewhere a division keeps XLA from repeating work.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(t, y)
    program = traced.jaxpr
    time, *state = program.invars
    levels = _levels(program, {time: _TIME, **dict.fromkeys(state, _STATE)})
    stages: list[list[Any]] = [[], [], []]
    for step in program.eqns:
        stages[max([_level(levels, v) for v in step.invars], default=_FIXED)].append(step)

    fixed = _run(stages[_FIXED], dict(zip(program.constvars, traced.consts, strict=True)))
    reciprocals = {
        id(step): 1 / _read(fixed, step.invars[1])
        for step in stages[_STATE]
        if step.primitive is lax.div_p
        and not divide
        and _level(levels, step.invars[1]) == _FIXED
        and not isinstance(step.invars[1], Literal)
        and step.invars[1].aval.dtype.kind == "f"
    }
    used = [*(v for step in stages[_STATE] for v in step.invars), *program.outvars]
    passed = list(dict.fromkeys(v for v in used if _level(levels, v) == _TIME))

    def of_time(t: Array) -> list[Array]:
        values = _run(stages[_TIME], {**fixed, time: t})
        return [values[variable] for variable in passed]

    def of_state(timed: list[Array], y: Any) -> Any:
        given = zip([*passed, *state], [*timed, *jax.tree.leaves(y)], strict=True)
        values = _run(stages[_STATE], {**fixed, **dict(given)}, reciprocals)
        outputs = [_read(values, variable) for variable in program.outvars]
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return Staged(of_time, of_state)


def depends_on_first(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether any result of `function` is computed from its first argument, a single array."""
    program = jax.make_jaxpr(function)(*arguments).jaxpr
    levels = _levels(program, {program.invars[0]: _TIME})
    return any(_level(levels, variable) == _TIME for variable in program.outvars)


def _levels(program: Any, levels: dict[Any, int]) -> dict[Any, int]:
    for step in program.eqns:
        level = max([_level(levels, variable) for variable in step.invars], default=_FIXED)
        levels.update(dict.fromkeys(step.outvars, level))
    return levels


def _level(levels: dict[Any, int], variable: Any) -> int:
    return _FIXED if isinstance(variable, Literal) else levels.get(variable, _FIXED)


def _read(values: dict[Any, Any], variable: Any) -> Any:
    return variable.val if isinstance(variable, Literal) else values[variable]


def _run(
    steps: list[Any], values: dict[Any, Any], reciprocals: dict[int, Array] | None = None
) -> dict[Any, Any]:
    for step in steps:
        inputs = [_read(values, variable) for variable in step.invars]
        if reciprocals and id(step) in reciprocals:
            outputs = lax.mul(inputs[0], reciprocals[id(step)])
        else:
            outputs = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
        results = outputs if step.primitive.multiple_results else [outputs]
        values.update(zip(step.outvars, results, strict=True))
    return values
