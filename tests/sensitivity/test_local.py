import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxflu as jf
from jaxflu.sensitivity import local, response
from tests.examples import SIRS

TS = np.linspace(0, 60, 7)  # Far too coarse to show the peak.
POINT = {"transmission": 0.8, "recovery": 0.3, "initial.I": 5.0}


def by_scipy(transmission, recovery, cases):
    run = solve_ivp(
        lambda t, y: transmission * y[0] * y[1] / 1000 * np.array([-1, 1]) - [0, recovery * y[1]],
        (0, 60), [1000 - cases, cases], "DOP853", TS, rtol=1e-12, atol=1e-12,
        events=lambda t, y: transmission * y[0] / 1000 - recovery,
    )  # fmt: skip
    return {
        "peak": run.y_events[0][0, 1],
        "peak_time": run.t_events[0][0],
        "attack_rate": (run.y[0, 0] - run.y[0, -1]) / 1000,
        "I": run.y[1],
        "infection": -np.diff(run.y[0]),
    }


@pytest.fixture(scope="module")
def sir():
    model = jf.models.SIR(transmission=0.8, recovery=0.3, population=1000)
    return response(model, {"I": 5}, TS, outputs=list(by_scipy(*POINT.values())))


def test_derivatives_match_finite_differences_of_scipy(sir):
    found, exact = local(sir, list(POINT)), by_scipy(*POINT.values())
    for path, value in POINT.items():
        up, down = (by_scipy(*(POINT | {path: value * k}).values()) for k in (1.00001, 0.99999))
        for name in exact:
            slope = (up[name] - down[name]) / (2e-5 * value)
            np.testing.assert_allclose(found[name].value, exact[name], rtol=1e-6)
            np.testing.assert_allclose(found[name].derivative[path], slope, rtol=1e-4, atol=1e-8)
            elasticity = slope * value / exact[name]
            np.testing.assert_allclose(
                found[name].elasticity[path], elasticity, rtol=1e-4, atol=1e-8
            )
    bars = found.plot("peak").axes[0].get_yticklabels()
    assert bars[-1].get_text() == "initial.I"


def test_a_failed_solve_is_an_error(sir):
    with pytest.raises(jf.NumericalError, match="There are no derivatives here"):
        local(sir, POINT | {"transmission": 1e300})
    with pytest.raises(jf.InputError, match="recovery cannot be negative"):
        local(sir, POINT | {"recovery": -1.0})
    with pytest.raises(jf.InputError, match="Did you mean 'recovery'"):
        local(sir, ["recover"])


def test_r0_and_the_equilibrium_match_their_formulas():
    model = SIRS(transmission=0.9, recovery=0.3, waning=0.01, population=1000)
    f = response(model, outputs=["r0", "equilibrium(S)"])
    found = local(f)
    zero = {"waning": 0, "population": 0}
    assert found["r0"].elasticity == pytest.approx(zero | {"transmission": 1, "recovery": -1})
    expected = zero | {"transmission": -1, "recovery": 1, "population": 1}
    assert found["equilibrium(S)"].elasticity == pytest.approx(expected, abs=1e-7)
    below = local(f, model.parameters() | {"transmission": 0.2})["equilibrium(S)"]
    assert below.value == pytest.approx(1000)
    assert below.elasticity == pytest.approx(
        zero | {"transmission": 0, "recovery": 0, "population": 1}
    )


@pytest.mark.parametrize("size", [2, 60])
def test_array_parameters_and_jit(size):
    def f(v):
        return v["b"] ** 3 * jnp.prod(v["a"])

    point = {"b": 2.0, "a": np.linspace(0.9, 1.1, size)}
    for found in (local(f, point), jax.jit(lambda point: local(f, point))(point)):
        np.testing.assert_allclose(found.elasticity["a"], np.ones(size))
        assert found.elasticity["b"] == pytest.approx(3)
        assert {"a.0", "a.1", "b"} <= set(found.to_pandas()["parameter"])


def test_constant_and_undefined_derivatives_are_reported():
    with pytest.warns(jf.JaxfluWarning, match="every derivative is 0"):
        assert local(lambda v: 0.0, {"a": 1}).elasticity == {"a": 0}
    with pytest.raises(jf.NumericalError, match="derivative of output is not finite"):
        local(lambda v: jnp.sqrt(v["a"]), {"a": 0})
