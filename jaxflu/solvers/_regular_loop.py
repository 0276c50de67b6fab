"""The lean loop for fixed steps that land on evenly spaced save times."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxflu.core import AbstractModel
from jaxflu.core._flows import State
from jaxflu.core._model import total_of
from jaxflu.core._staging import staged

from ._failure import Cause, Failure
from ._outputs import Outputs
from ._step_size import scale_of
from ._stepper import AbstractStepper, System

if TYPE_CHECKING:
    from ._integrator import Integrator

# Above this many numbers in the state, a gradient recomputes each step instead of storing it.
_LARGEST_STORED_STATE = 16
# A kernel with more results than this is not vectorised.
_MOST_TOGETHER = 7


def run_regular(
    integrator: "Integrator", model: AbstractModel, y: State, failure: Failure, outputs: Outputs
) -> tuple[State, State, Failure]:
    """The saved states after the first, the incidence of each interval, and any failure.

    It looks for a failure at the save times alone, and does not find its time or place.
    """
    ts, dt, stepper = integrator.ts, integrator.dt, integrator.solver
    assert dt is not None and isinstance(stepper, AbstractStepper)
    system, start = System(model.compartments, model.flows), ts[0]

    def advance(number: Array, both: tuple[State, State]) -> tuple[State, State]:
        y, moved = stepper.advance(system, start + number * dt, dt, both[0])
        return y, jax.tree.map(jnp.add, both[1], outputs.counted(moved))

    zeros, first = outputs.nothing_counted(model, y), jnp.zeros(())
    size = sum(people.size for people in y.values())
    results = sum(count.size for count in zeros.values()) + size
    across_members = integrator.across_members and results == len(y) + len(zeros) <= _MOST_TOGETHER
    parts = staged(advance, first, (y, zeros), divide=not across_members)

    def step(carry: Any, _: None) -> tuple[Any, None]:
        number, timed, both = carry
        if not across_members:
            return (number + 1, timed, parts(number, both)), None
        # The rates are computed a step ahead, which keeps them out of the state's kernel.
        return (number + 1, parts.of_time(number + 1), _together(parts.of_state(timed, both))), None

    if size > _LARGEST_STORED_STATE:
        step = jax.checkpoint(step, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage, reportAssignmentType]

    def interval(carry: Any, _: None) -> tuple[Any, tuple[State, State]]:
        number, timed, y, lowest = carry
        # Two steps to a turn pass the state to and fro, where one would copy it back each time.
        (number, timed, (y, counts)), _ = lax.scan(
            step,
            (number, timed, (y, zeros)),
            length=integrator.steps_per_save,
            unroll=2 if across_members else 1,
        )
        least = [people.min() for people in lax.stop_gradient(y).values()]
        lowest = functools.reduce(jnp.minimum, least, lowest)
        return (number, timed, y, lowest), (outputs.saved(y), counts)

    carry = (first, parts.of_time(first) if across_members else None, y, jnp.zeros(()))
    (*_, last, lowest), (states, incidences) = lax.scan(interval, carry, length=len(ts) - 1)
    unknown = jnp.full((), jnp.nan)
    failure = failure.or_else(~jnp.isfinite(total_of(last)), Cause.NOT_FINITE, unknown, unknown)
    sound = lowest >= -integrator.allowance(scale_of(model, y))
    return states, incidences, failure.or_else(~sound, Cause.NEGATIVE, unknown, unknown)


@jax.custom_jvp
def _together(numbers: Any) -> Any:
    """`numbers` unchanged, but computed in one pass over the members of an ensemble.

    XLA's CPU compiler gives each result a loop of its own, and repeats in each the arithmetic
    that they share. A reduction with several results is the one operation that it keeps whole,
    so this takes the greater of two copies of each number.
    """
    leaves, structure = jax.tree.flatten(numbers)
    same = lax.reduce(
        [jnp.broadcast_to(leaf, (2, *leaf.shape)) for leaf in leaves],
        [np.array(-np.inf, leaf.dtype) for leaf in leaves],
        lambda these, those: [lax.max(*pair) for pair in zip(these, those, strict=True)],
        (0,),
    )
    return jax.tree.unflatten(structure, same)


_together.defjvp(lambda numbers, changes: (numbers[0], changes[0]))
