"""One ensemble that the tests share, so that it is compiled once."""

import contextlib
import functools
import warnings

import jax
import numpy as np

import jaxflu as jf
from tests.examples import SIRS

MEMBERS = 20_000  # Three batches, the last of them part full.
FAILING = [3, 9000, 19_999]
TS = np.arange(0.0, 41.0, 2.0)
OPTIONS = {"outputs": ["I", "infection", "attack_rate"], "solver": jf.RK4(), "dt": 0.25}
_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compiled.append(event) if "jaxpr_to_mlir" in event else None
)


def arguments(recovery=0.3):
    """A user's own model, with three members that cannot be solved."""
    transmission = np.random.default_rng(0).uniform(0.5, 1.5, MEMBERS)
    transmission[FAILING] = -1, np.nan, 1e4
    model = SIRS(transmission=1.0, recovery=recovery, waning=0.01, population=1000)
    return model, {"I": 2}, TS, {"transmission": transmission}


def quietly(verb, *given, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "3 of 20,000 members failed")
        return verb(*(given or arguments()), **OPTIONS | options)


@functools.cache
def whole():
    return quietly(jf.ensemble)


@functools.cache
def summary():
    return quietly(jf.ensembles.summarise)


def assert_same_summary(found, rtol=0.0):
    expected = summary().to_pandas().drop(columns="output")
    np.testing.assert_allclose(found.to_pandas().drop(columns="output"), expected, rtol=rtol)
    np.testing.assert_array_equal(found.ok, summary().ok)


@contextlib.contextmanager
def no_compiling():
    assert _compiled, "the listener hears nothing"
    before = len(_compiled)
    yield
    assert len(_compiled) == before
