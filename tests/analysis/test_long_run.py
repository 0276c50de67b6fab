import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxflu as jf
from jaxflu.analysis import attractor, bifurcation, periodic_orbit, step_check
from jaxflu.rates import Cosine, Steps
from tests.examples import SIRS

STEPS = {"solver": jf.RK4(), "dt": 0.002}
START = {"I": 1e-4, "R": 0.94}


class Staged(jf.AbstractModel):
    """Immunity of nearly fixed length, which gives outbreaks without any seasons."""

    transmission: jf.Rate
    population: jf.Parameter = 1.0

    compartments = ("S", "I", "R")
    infected = ("I",)
    shapes = property(lambda self: {"R": (20,)})

    def flows(self, t, y):
        return {
            "infection": jf.Infection("S", "I", self.transmission(t) * y["I"]),
            "recovery": jf.Flow("I", "R[0]", 1.0),
            "fading": jf.Flow("R[:-1]", "R[1:]", 0.4),
            "waning": jf.Flow("R[-1]", "S", 0.4),
        }


def measles_like(amplitude, mean=1250.0):
    return SIRS(Cosine(mean, amplitude, 1), 73, 0.02, 1)


def log_cases_by_scipy(amplitude, years):
    def slope(t, x):
        beta, cases = 1250 * (1 + amplitude * np.cos(2 * np.pi * t)), np.exp(x[1])
        return [0.02 * (1 - x[0] - cases) - beta * x[0] * cases, beta * x[0] - 73]

    start = [0.0599, np.log(1e-4)]
    return solve_ivp(slope, (0, years[-1]), start, "DOP853", years, rtol=1e-9, atol=1e-11).y[1]


def test_a_two_year_cycle_and_the_unstable_yearly_one_within_it():
    model, expected = measles_like(0.08), np.exp(log_cases_by_scipy(0.08, [79, 80]))
    found = attractor(model, START, **STEPS)
    assert (found.regime, found.period) == ("period 2", 2)
    assert_allclose(found.samples[-2:], expected, rtol=1e-3)
    double = periodic_orbit(model, START, period=2, **STEPS)
    assert double.stable and double.state["I"] == pytest.approx(expected[1], rel=1e-3)
    assert found.lyapunov == pytest.approx(np.log(abs(double.multipliers[0])) / 2, abs=0.02)
    single = periodic_orbit(model, {"I": 3e-4, "R": 0.942}, warm_up=0, **STEPS)
    assert not single.stable and single.multipliers[0].real < -1
    assert sum(single.state.values()) == pytest.approx(1, abs=1e-12)
    assert found.plot().axes[0].get_title("left") == "Period 2"


def test_an_orbit_has_the_derivatives_of_finite_differences():
    def cases(amplitude):
        return periodic_orbit(measles_like(amplitude), START, **STEPS).state["I"]

    expected = float(cases(0.0101) - cases(0.0099)) / 2e-4
    assert jax.jit(jax.grad(cases))(0.01) == pytest.approx(expected, rel=1e-4)


def test_below_the_threshold_the_orbit_is_disease_free():
    model = measles_like(0.2, mean=72.0)
    orbit, found = periodic_orbit(model, START, **STEPS), attractor(model, START, **STEPS)
    assert orbit.state["I"] == 0 and found.regime == "disease-free"
    assert_allclose(orbit.multipliers, np.exp([-0.02, -1]), rtol=1e-5)
    assert found.lyapunov == pytest.approx(-0.02, abs=1e-4)


def test_outbreaks_without_seasons():
    def slope(t, x):
        moving = np.r_[np.exp(x[0]), 0.4 * x[1:]]
        return np.r_[2 * (1 - np.exp(x[0]) - x[1:].sum()) - 1, -np.diff(moving)]

    def rising(t, x):
        return x[0] + 5

    start = [-5.5, *[0] * 20]
    crossings = solve_ivp(slope, (0, 4000), start, "DOP853", events=rising, rtol=1e-9, atol=1e-10)
    period = crossings.t_events[0][-1] - crossings.t_events[0][-3]
    model, options = Staged(2.0), {"solver": jf.RK4(), "dt": 0.125}
    assert not jf.equilibria(model)[1].stable
    found = attractor(model, {"I": 0.01}, period=50, **options)
    assert found.regime == "periodic" and found.period == pytest.approx(period, rel=1e-3)
    orbit = periodic_orbit(model, {"I": 0.01}, period=70, **options)
    assert orbit.period == pytest.approx(period, rel=1e-5)
    assert orbit.stable and len(orbit.multipliers) == 20
    assert attractor(Staged(1.02), {"I": 0.01}, period=50, **options).regime == "steady"
    with pytest.raises(jf.NumericalError, match="found no orbit"):
        periodic_orbit(Staged(1.02), {"I": 0.01}, period=70, **options)


def test_a_regime_map_keeps_its_axes_and_a_failure_spoils_no_other_point():
    axes = {"transmission.mean": [60, 1250], "transmission.amplitude": [0, 0.01, 2, 0.08]}
    regimes = bifurcation(measles_like(0), START, axes, **STEPS)
    gone = "disease-free"
    expected = [[gone, gone, "failed", gone], ["steady", "period 1", "failed", "period 2"]]
    assert regimes.regime.tolist() == expected
    assert regimes.to_pandas().iloc[-1].tolist()[:4] == [1250, 0.08, "period 2", 2]
    assert len(regimes.plot().axes[0].get_legend().get_texts()) == 5


def test_the_step_check_over_set_times():
    model, ts = jf.models.SIS(2.0, 1.0), np.linspace(0, 12, 4)
    good, rough = (step_check(model, {"I": 0.01}, ts, solver=jf.RK4(), dt=dt) for dt in (0.25, 2))
    broken = step_check(jf.models.SIS(6.0, 1.0), {"I": 0.01}, ts, solver=jf.RK4(), dt=2)
    assert good.reliable and not rough.reliable and not broken.reliable
    exact = 0.5 / (1 + 49 * np.exp(-ts))
    ours = np.asarray(jf.solve(model, {"I": 0.01}, ts, solver=jf.RK4(), dt=2)["I"])
    assert rough.error[0] == pytest.approx(abs(ours - exact).max() / exact.max(), rel=1e-4)
    assert "off by" in rough.message and "comes from the step length" in broken.message
    assert rough.plot().axes[0].get_xlabel() == "Step"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: attractor(jf.models.SIS(2, 1), {"I": 0.1}), "give period"),
        (lambda: attractor(measles_like(0.1), START, cycles=2), "cycles must be"),
        (lambda: periodic_orbit(jf.models.SIS(Steps([1], [2, 3]), 1), {}), "declare no period"),
        (lambda: periodic_orbit(measles_like(0.1), START, period=-1), "above 0"),
        (lambda: bifurcation(measles_like(0.1), START, {"recovry": [1]}), "Did you mean"),
        (lambda: bifurcation(measles_like(0.1), START, {}), "one or two paths"),
        (lambda: step_check(measles_like(0.1), START, dt=None), "needs dt"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jf.InputError, match=message):
        call()
