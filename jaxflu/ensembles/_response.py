"""A model's outputs as a function of some of its values: what each member computes."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxflu.core import AbstractModel, InputError
from jaxflu.core._fields import is_traced, values_are_valid
from jaxflu.core._initial import as_initial
from jaxflu.core._model import Initial
from jaxflu.core._paths import with_values
from jaxflu.solvers import Solution
from jaxflu.solvers._failure import Cause
from jaxflu.solvers._integrator import Integrator
from jaxflu.solvers._solve import check_model

from ._chain_binomial import ChainBinomial, check_people
from ._designs import Key, key_words
from ._failures import UNDEFINED
from ._members import on_cpu
from ._outputs import Output, Outputs, arguments_of, read_outputs
from ._scenarios import changed

# A peak is found among at least this many intervals, however few are saved.
_INTERVALS_FOR_PEAKS = 100


class Response(eqx.Module):
    """A function from a dict of values by path to a dict of a model's outputs.

    It works under `jit`, `vmap` and `grad`. Where the solve fails, every output is NaN.

    Attributes:
        model: The model, with the values of the parameters that are not varied.
        y0: The initial values.
        ts: The save times, if any output needs a solve.
    """

    model: AbstractModel
    y0: dict[str, Any]
    ts: Array | None
    _outputs: tuple[Output, ...]
    _solver: Integrator | ChainBinomial | None
    _changes: Any = None

    @classmethod
    def of(
        cls,
        model: AbstractModel,
        y0: Initial | None,
        ts: Any,
        outputs: Outputs | None,
        options: Mapping[str, Any],
        *,
        stochastic: bool = False,
        key: Key = None,
        changes: Any = None,
    ) -> "Response":
        """Check the arguments. `options` are the solver's, and `changes` are a scenario's."""
        check_model(model)
        start = as_initial({} if y0 is None and ts is None else y0)  # pyright: ignore[reportArgumentType]
        solved, solved_start = (model, start) if changes is None else changed(model, start, changes)
        chosen = read_outputs(solved, outputs, stochastic=stochastic)
        on_solution = [each for each in chosen if each.sources or arguments_of(each.function)[0]]
        if not on_solution:
            return cls(model, start, None, chosen, None, changes)
        if ts is None:
            raise InputError(
                f"The output {on_solution[0].name!r} needs a solve, so give the times."
            )
        # A user's function may read anything. The compiler drops what it leaves unread.
        sources = [source for each in on_solution for source in each.sources or [None]]
        kept: Any = None if None in sources else sources
        if stochastic:
            check_people(solved, solved_start)
            solver = _chain_binomial(ts, options, kept, key)
            return cls(model, start, solver.ts, chosen, solver, changes)
        solver = Integrator.of(ts, outputs=kept, **options)
        ts = solver.ts
        if any(_is_peak_of_state(each, solved) for each in chosen):
            solver = _with_finer_times(solver, options)
        return cls(model, start, ts, chosen, solver, changes)

    def __call__(self, values: Mapping[str, Any]) -> dict[str, Array]:
        return self.run(values)[0]

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the outputs."""
        return tuple(output.name for output in self._outputs)

    @property
    def calls_functions(self) -> bool:
        """Whether a user's function takes part, which may read values that JAX cannot see."""
        return callable(self._changes) or any(each.kind == "function" for each in self._outputs)

    def for_values_only(self) -> "Response":
        """The same function in the form that is fastest for many members, but not under `grad`."""
        if not isinstance(self._solver, Integrator):
            return self
        return dataclasses.replace(self, _solver=self._solver.replace(across_members=on_cpu()))

    def run(self, values: Mapping[str, Any], member: Any = 0) -> tuple[dict[str, Array], Array]:
        """The outputs, and the number of the cause of failure, which is 0 for none."""
        model, y0 = with_values(self.model, self.y0, values)
        if self._changes is not None:
            model, y0 = changed(model, y0, self._changes)
        fine = saved = None
        if self._solver is None:
            cause = jnp.where(values_are_valid(model), 0, int(Cause.BAD_INPUT))
        else:
            fine = _solved(self._solver, model, as_initial(y0), member)
            saved, cause = self._at_save_times(fine, model), fine._failure.cause
        results = {
            each.name: each(model, fine if _is_peak_of_state(each, model) else saved)  # pyright: ignore[reportArgumentType]
            for each in self._outputs
        }
        cause = jax.lax.stop_gradient(cause).astype(jnp.int8)
        derived = [results[each.name] for each in self._outputs if each.kind != "course"]
        if not derived:  # The solver has made a failed course NaN already.
            return results, cause
        finite = functools.reduce(jnp.logical_and, [jnp.isfinite(x).all() for x in derived])
        cause = jnp.where((cause == 0) & ~finite, UNDEFINED, cause)
        poison = jnp.where(cause == 0, jnp.ones(()), jnp.nan)
        return {name: poison * value for name, value in results.items()}, cause

    def _at_save_times(self, fine: Solution, model: AbstractModel) -> Solution:
        assert self.ts is not None
        splits = (len(fine.ts) - 1) // (len(self.ts) - 1)
        if splits == 1:
            return fine
        values = {
            name: fine[name][::splits]
            if name in model.compartments
            else fine[name].reshape(-1, splits, *fine[name].shape[1:]).sum(axis=1)
            for name in fine.outputs
        }
        return dataclasses.replace(fine, ts=self.ts, _values=values)

    def __repr__(self) -> str:
        return f"Response of {type(self.model).__name__}: {', '.join(self.outputs)}"


@eqx.filter_jit
def _solved(solver: Any, model: AbstractModel, y0: Initial, member: Any) -> Solution:
    return solver(model, y0, member) if isinstance(solver, ChainBinomial) else solver(model, y0)


def _is_peak_of_state(output: Output, model: AbstractModel) -> bool:
    return output.kind in ("peak", "peak_time") and output.sources[0] in model.compartments


def _with_finer_times(solver: Integrator, options: Mapping[str, Any]) -> Integrator:
    """`solver` with each save interval split evenly, where that leaves fixed steps as they are."""
    splits = math.ceil(_INTERVALS_FOR_PEAKS / (len(solver.ts) - 1))
    if solver.dt is not None:
        steps = solver.steps_per_save or 1
        splits = next((n for n in range(splits, 4 * splits) if steps % n == 0), None) or max(
            n for n in range(1, splits + 1) if steps % n == 0
        )
    if splits == 1 or is_traced(solver):
        return solver
    ts = np.asarray(solver.ts)
    inside = ts[:-1, None] + np.diff(ts)[:, None] * (np.arange(splits) / splits)
    return Integrator.of(np.append(inside, ts[-1]), outputs=solver.outputs, **options)


def _chain_binomial(ts: Any, options: Mapping[str, Any], kept: Any, key: Key) -> ChainBinomial:
    if unused := [name for name, value in options.items() if value is not None and name != "dt"]:
        raise InputError(f"A stochastic run takes its own steps, so leave out {unused[0]}.")
    if options.get("dt") is None:
        raise InputError(
            "A stochastic run needs dt, the length of its steps. Try a twentieth of the shortest "
            "mean stay in a compartment."
        )
    checked = Integrator.of(ts, dt=options["dt"], outputs=kept)
    assert checked.dt is not None
    return ChainBinomial(checked.ts, checked.dt, key_words(key), checked.outputs)
