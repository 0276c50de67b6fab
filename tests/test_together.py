"""A user's own model, stratified, with a step in a rate, through every feature."""

import diffrax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxflu as jf
from jaxflu.calibration import Observation
from tests.examples import SIRS

PEOPLE, CONTACTS = np.array([2e4, 8e4]), np.array([[10, 6], [1.5, 7]])
MODEL = jf.stratify(
    SIRS(jf.rates.Steps([20.3], [0.06, 0.045]), recovery=0.4, waning=0.01, population=1),
    "age",
    populations=dict(zip(("child", "adult"), PEOPLE, strict=True)),
    contacts=CONTACTS,
)
Y0, TS, FAST = {"I": 100}, np.arange(0.0, 57, 7), {"solver": jf.RK4(), "dt": 0.25}
RADIUS = max(np.linalg.eigvals(CONTACTS))
VARIED = {"transmission.values.1": (0.04, 0.05), "recovery.child": (0.35, 0.45)}


def by_scipy(later=0.045, child_recovery=0.4):
    """The infections of each week and age."""

    def slope(t, y):
        S, I, R, _ = y.reshape(4, 2)
        new = (0.06 if t < 20.3 else later) * S * (CONTACTS @ (I / PEOPLE))
        recovered = np.array([child_recovery, 0.4]) * I
        return np.concatenate([0.01 * R - new, new - recovered, recovered - 0.01 * R, new])

    start = np.concatenate([0.999 * PEOPLE, 0.001 * PEOPLE, np.zeros(4)])
    return np.diff(solve_ivp(slope, (0, 56), start, "DOP853", TS, rtol=1e-11, atol=1e-9).y[6:]).T


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({}, 1e-6),
        (FAST, 1e-5),
        ({"solver": jf.MPRK22(), "dt": 0.02}, 1e-3),
        ({"solver": jf.DSS1(), "dt": 0.0005}, 1e-2),
        ({"solver": diffrax.Kvaerno3(), "rtol": 1e-6}, 1e-3),
    ],
    ids=["default", "RK4", "MPRK22", "DSS1", "Kvaerno3"],
)
def test_each_solver_in_an_ensemble(options, error):
    members = {"transmission.values.1": [0.045, 0.03], "recovery.child": [0.4, 0.5]}
    runs = jf.ensemble(MODEL, Y0, TS, members, outputs="infection", **options)
    assert_allclose(runs["infection"], [by_scipy(), by_scipy(0.03, 0.5)], rtol=error)


def test_stochastic_runs_centre_on_the_equations():
    runs = jf.ensemble(MODEL, Y0, TS, stochastic=True, dt=0.02, members=16, outputs="infection")
    assert_allclose(runs["infection"].sum(1).mean(0), by_scipy().sum(0), rtol=0.02)


def test_the_analyses_work_at_a_time_and_otherwise_say_why_not():
    for analysis in (jf.r0, jf.equilibria):
        with pytest.raises(jf.InputError, match="at="):
            analysis(MODEL)
    assert jf.r0(MODEL, at=30) == pytest.approx(0.045 * RADIUS / 0.4)
    disease_free, endemic = jf.equilibria(MODEL, at=30)
    assert (disease_free.stable, endemic.stable) == (False, True)
    assert_allclose(np.ravel(list(MODEL(30.0, endemic.state).values())), 0, atol=1e-6)


def test_sensitivity():
    f = jf.sensitivity.response(MODEL, Y0, TS, outputs=["attack_rate"], **FAST)
    slope = (by_scipy(0.04501).sum() - by_scipy(0.04499).sum()) / 2e-5 / PEOPLE.sum()
    local = jf.sensitivity.local(f, list(VARIED))
    assert local.derivative["transmission.values.1"] == pytest.approx(slope, rel=1e-4)
    first = jf.sobol(f, VARIED, samples=4096).first
    signs = jf.sensitivity.prcc(f, VARIED, samples=256).correlation
    assert sum(first.values()) == pytest.approx(1, abs=0.03)  # Nearly linear over these ranges.
    assert signs["transmission.values.1"] > 0.9
    assert signs["recovery.child"] < -0.9


def test_a_fit_recovers_the_step_and_one_stratums_rate():
    truth = by_scipy(0.042, 0.43)
    data = {age: jf.data.Series(TS[1:], truth[:, n]) for n, age in enumerate(("child", "adult"))}
    seen = {age: Observation(f"infection.{age}", "normal", sd=10) for age in data}
    fit = jf.fit(MODEL, Y0, data, VARIED, seen, starts=4, **FAST)
    assert_allclose(list(fit.parameters.values()), [0.042, 0.43], rtol=1e-4)


def test_a_campaign_spends_its_supply_and_averts_infections():
    model, campaign = jf.models.vaccinate(MODEL, efficacy=0.7), jf.control.Campaign(1e4, 1e3)
    plan = jf.optimise(model, Y0, TS, campaign)
    solution = jf.solve(plan.model, Y0, TS, outputs=["doses", "infections"], **FAST)
    assert solution["doses"].sum() == pytest.approx(1e4, rel=1e-3)
    assert solution.incidence().sum() < 0.95 * by_scipy().sum()
