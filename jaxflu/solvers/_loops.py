"""Loops of unknown length that `jit`, `vmap`, `grad`, `jacfwd` and `hessian` all accept."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

_Carry = TypeVar("_Carry")
Loop = Callable[[Callable[[Any], Array], Callable[[Any], Any], Any], Any]
_LONGEST_SCAN = 48


def differentiable(
    run: Callable[[Any, Loop, bool], Any], inputs: Any, *, bound: int, few: int
) -> Any:
    """`run(inputs, loop, for_derivative)`, with the loop that suits the derivative being taken.

    A while loop is fastest but has no reverse derivative. By `few` numbers or fewer, the whole
    Jacobian comes from forward mode, which serves either direction. By more, the loop is a
    checkpointed scan of at most `bound` turns. Every result of `run` must be a float array.
    """
    floats, rest = eqx.partition(inputs, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(floats)
    others, static = eqx.partition(rest, eqx.is_array)

    def variant(loop: Loop, for_derivative: bool) -> Callable[..., Any]:
        def call(others: Any, leaves: list[Array]) -> Any:
            inputs = eqx.combine(jax.tree.unflatten(structure, leaves), others, static)
            return run(inputs, loop, for_derivative)

        return call

    reversible = variant(functools.partial(_bounded_while, bound=bound), True)
    plain, forward = variant(lax.while_loop, False), variant(lax.while_loop, True)
    return _with_derivative(plain, forward, reversible, few)(others, leaves)


def _with_derivative(
    plain: Callable[..., Any], forward: Callable[..., Any], reversible: Callable[..., Any], few: int
) -> Callable[..., Any]:
    function = jax.custom_jvp(plain)

    def rule(primals: Any, tangents: Any) -> Any:
        (others, leaves), (_, changes) = primals, tangents
        moved = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def by_moved(call: Callable[..., Any], others: Any, leaves: Any, values: Any) -> Any:
            new = dict(zip(moved, values, strict=True))
            return call(others, [new.get(i, leaf) for i, leaf in enumerate(leaves)])

        changes = [changes[i] for i in moved]
        if not 0 < sum(change.size for change in changes) <= few:
            call = functools.partial(by_moved, reversible, others, leaves)
            return jax.jvp(call, ([leaves[i] for i in moved],), (changes,))

        def with_jacobian(call: Callable[..., Any]) -> Callable[..., Any]:
            def both(others: Any, leaves: list[Array]) -> Any:
                flat, unravel = ravel_pytree([leaves[i] for i in moved])
                return jax.jacfwd(
                    lambda x: (by_moved(call, others, leaves, unravel(x)),) * 2, has_aux=True
                )(flat)

            return both

        # The Jacobian gets this same rule, so that it can be differentiated in turn.
        fast = with_jacobian(forward)
        jacobian, value = _with_derivative(fast, fast, with_jacobian(reversible), few)(*primals)
        direction = ravel_pytree(changes)[0]
        return value, jax.tree.map(lambda part: jnp.tensordot(part, direction, 1), jacobian)

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _bounded_while(
    going: Callable[[_Carry], Array], body: Callable[[_Carry], _Carry], carry: _Carry, bound: int
) -> _Carry:
    depth = 1 if bound <= _LONGEST_SCAN else math.ceil(math.log(bound, _LONGEST_SCAN / 2))
    length = math.ceil(bound ** (1 / depth))

    def turn(carry: _Carry) -> _Carry:
        active = going(carry)
        return jax.tree.map(lambda new, old: jnp.where(active, new, old), body(carry), carry)

    def repeated(inner: Callable[[_Carry], _Carry]) -> Callable[[_Carry], _Carry]:
        @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        def unless_done(carry: _Carry, _: None) -> tuple[_Carry, None]:
            return lax.cond(_in_any_member(going(carry)), inner, lambda same: same, carry), None

        return lambda carry: lax.scan(unless_done, carry, length=length)[0]

    return functools.reduce(lambda inner, _: repeated(inner), range(depth), turn)(carry)


@custom_vmap
def _in_any_member(flag: Array) -> Array:
    """Under `vmap`, one flag for all members: a `cond` on many flags would run both branches."""
    return flag


@_in_any_member.def_vmap
def _(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_member(flags.any()), False
