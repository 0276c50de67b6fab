"""The papers' models against values computed from their equations with SciPy and Numba."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxflu as jf
from experiments import sirn, siv_bhattacharya, two_group_seir
from jaxflu.analysis import attractor, periodic_orbit, step_check
from jaxflu.rates import Cosine, Sine
from tests.examples import SIRC_START, sirc

SIV_ROWS = [
    ((0.0035, 0.56, 0.0056, 0.0028, 1000), 2.062706, (161.6, 171.7333, 666.6667)),
    ((1e-5, 0.045, 0.005, 0.006, 10000), 1.090909, (5000, 454.5455, 4545.4545)),
    ((0.00055, 0.1, 0.0009, 0.0005, 1000), 1.946765, (183.4545, 173.6883, 642.8571)),
]
SIRC_ENDEMIC = np.array([0.0817067859, 0.0010803577, 0.6670379817, 0.2501748746])
DSS1 = {"solver": jf.DSS1(), "dt": 0.001}


def forced_siv(values, period, infection, vaccination):
    return jf.models.SIV(*values, Sine(infection, period), Sine(vaccination, period))


def final(model, start, end):
    solution = jf.solve(model, dict(zip("SIV", start, strict=True)), [0, end], outputs=list("SIV"))
    return list(solution.final.values())


@pytest.mark.parametrize(("values", "r0", "endemic"), SIV_ROWS)
def test_siv_r0_and_endemic_state(values, r0, endemic):
    model = jf.models.SIV(*values)
    assert jf.r0(model) == pytest.approx(r0, abs=1e-6)
    _, found = jf.equilibria(model)
    assert_allclose(found.to_pandas(), endemic, atol=1e-4)
    assert found.stable


def test_siv_has_an_unstable_disease_free_state():
    free = jf.equilibria(jf.models.SIV(*SIV_ROWS[0][0]))[0]
    assert not free.stable
    assert_allclose(free.eigenvalues, [0.601067, -0.0084], atol=1e-6)


def test_forced_siv_of_bhattacharya():
    model = forced_siv(SIV_ROWS[1][0], 12, -15, 0)
    assert_allclose(final(model, (8000, 1000, 1000), 180), [4517.43442, 1426.62924, 4055.93634])
    with pytest.raises(jf.NumericalError, match=r"I was emptied .* t = 1\.651"):
        final(model, (5490, 10, 4500), 180)
    orbit = periodic_orbit(model, {"I": 1000, "V": 1000}, solver=jf.RK4(), dt=0.06)
    cases = np.asarray(orbit.solution["I"])
    assert_allclose([cases.min(), cases.max()], [425.0, 482.3], atol=0.05)
    assert round(sum(siv_bhattacharya.CASES) / 171) == 1108


def test_forced_siv_of_mah():
    model = forced_siv(SIV_ROWS[2][0], 2 * np.pi * 58, 1, -0.4)
    assert_allclose(final(model, (100, 300, 600), 7300), [183.90870, 151.00929, 665.08201])


def test_sirc_r0_endemic_state_and_eigenvalues():
    assert jf.r0(sirc()) == pytest.approx(9.861393, abs=1e-6)
    _, endemic = jf.equilibria(sirc())
    assert_allclose(endemic.to_pandas(), SIRC_ENDEMIC, atol=1e-10)
    expected = [-2.905029, -0.351415 - 12.605236j, -0.351415 + 12.605236j, -0.02]
    assert_allclose(np.sort_complex(endemic.eigenvalues), expected, atol=1e-6)


def unforced_courses(solver, steps):
    def course(dt):
        ts = dt * jnp.arange(100_001, dtype=float)
        solution = jf.solve(sirc(), SIRC_START, ts, solver=solver, dt=dt, outputs=list("SIRC"))
        return jnp.stack([solution[name] for name in "SIRC"], axis=1)

    return np.asarray(jax.jit(jax.vmap(course))(np.array(steps)))


def test_table_2_dss1_converges_at_any_step_but_swings_and_does_not_conserve():
    courses = unforced_courses(jf.DSS1(), [0.005, 0.03, 1, 10, 1000])
    assert_allclose(courses[:, -1], np.tile(SIRC_ENDEMIC, (5, 1)), rtol=1e-5)
    drift = abs(courses.sum(axis=2) - 1).max(axis=1)
    assert (round(drift[0], 3), round(drift[-1], 2)) == (0.035, 1.22)
    assert np.count_nonzero(np.diff(np.sign(np.diff(courses[0, :2000, 1])))) > 10


def test_table_2_rk4_first_fails_at_0_0378():
    ends = unforced_courses(jf.RK4(), [0.005, 0.03, 0.0377, 0.0378, 1, 10, 1000])[:, -1]
    assert_allclose(ends[:3], np.tile(SIRC_ENDEMIC, (3, 1)), rtol=1e-5)
    assert np.isnan(ends[3:]).all()


@pytest.mark.parametrize(
    ("amplitude", "cases", "moduli"),
    [
        (0.07, 5.625685e-4, [0.980199, 0.701769, 0.701769, 0.054659]),
        (0.3, 4.862371e-9, [0.980199, 0.593215, 0.593215, 0.044933]),
    ],
)
def test_forced_sirc_orbits_and_their_floquet_moduli(amplitude, cases, moduli):
    orbit = periodic_orbit(sirc(amplitude), SIRC_START)
    assert orbit.state["I"] == pytest.approx(cases, rel=1e-6)
    assert_allclose(np.abs(orbit.multipliers), moduli, atol=1e-6)
    assert orbit.stable


def test_the_three_regimes_under_dss1_and_solved_accurately():
    stepped = [attractor(sirc(size), SIRC_START, **DSS1) for size in (0.005, 0.07, 0.3)]
    assert [each.regime for each in stepped] == ["period 1", "period 1", "chaotic"]
    assert stepped[2].lyapunov == pytest.approx(0.3, abs=0.1)
    accurate = [attractor(sirc(size), SIRC_START) for size in (0.005, 0.07, 0.3)]
    assert [each.regime for each in accurate] == ["period 1"] * 3
    assert accurate[2].lyapunov == pytest.approx(np.log(0.980199), abs=1e-3)
    for found in (stepped[1], accurate[1]):
        cases = np.asarray(found.solution["I"])[-102:]
        peaks = cases[1:-1][(cases[1:-1] > cases[:-2]) & (cases[1:-1] > cases[2:])]
        assert len(peaks) == 2 and peaks.max() > 1.05 * peaks.min()


def test_the_chaos_comes_from_the_step():
    check = step_check(sirc(0.3), SIRC_START, **DSS1, halvings=2)
    assert not check.reliable
    assert (
        "(chaotic) comes from the step length: solved accurately, it is period 1" in check.message
    )
    assert attractor(sirc(0.3), SIRC_START, solver=jf.DSS1(), dt=1e-4).regime == "period 1"


def test_the_yearly_cycles_hold_from_30_random_starts():
    starts = np.random.default_rng(0).dirichlet([1, 0.2, 1, 1], 30)
    for amplitude in (0.07, 0.3):
        for start in starts:
            y0 = dict(zip("IRC", start[1:], strict=True))
            found = attractor(sirc(amplitude), y0, cycles=16, warm_up=120, solver=jf.RK4(), dt=1e-3)
            assert found.regime == "period 1"


def test_two_group_states():
    free, endemic = jf.equilibria(two_group_seir.two_groups(two_group_seir.HIGH))
    assert_allclose(free.state["S"], [166075, 89425])
    expected = [
        [2502.642, 33699.493, 96208.954, 33663.911],
        [625.661, 18294.611, 52229.433, 18275.295],
    ]
    assert_allclose(two_group_seir.by_group(endemic), expected, atol=1e-3)
    assert endemic.stable and not free.stable
    assert two_group_seir.formula_12() == pytest.approx(99160.99, abs=0.01)


@pytest.mark.parametrize(
    ("rates", "index", "groups"),
    [
        ((2e-10, 8e-10), 0.46488, (0.00066360, 0.00142929)),
        ((2e-5, 8e-5), 161.273, (66.35986, 142.92893)),
    ],
)
def test_two_group_r0_is_not_equation_21(rates, index, groups):
    model = two_group_seir.two_groups(np.array(rates))
    assert_allclose(list(jf.r0(model, by="group").values()), groups, rtol=1e-5)
    assert jf.r0(model) == pytest.approx(groups[1], rel=1e-5)
    assert two_group_seir.equation_21(np.array(rates)) == pytest.approx(index, rel=1e-5)
    assert two_group_seir.equation_21(np.array(rates), delta=0.7) < index


def sirn_run(s0, beta0):
    model, outputs = sirn.sirn(s0, beta0), ["I", "infections"]
    solution = jf.solve(model, {"I": 1}, sirn.WEEKS, outputs=outputs, solver=jf.RK4(), dt=0.125)
    return solution["I"][1547], sirn.attack_rates(solution.incidence())


@pytest.mark.parametrize(
    ("s0", "beta0", "cases", "attack_rate"),
    [(1, 2.004, 3664.40, 0.09525), (0.75, 2.15, 3753.40, 0.09700), (0.5, 2.3, 5228.49, 0.13382)],
)
def test_sirn_seasons(s0, beta0, cases, attack_rate):
    ours, rates = sirn_run(s0, beta0)
    assert_allclose([ours, rates[-1]], [cases, attack_rate], rtol=2e-4)
    assert jf.r0(sirn.sirn(s0, beta0)) == pytest.approx(beta0 / (2 * (1 + 1.622e-4)), rel=1e-10)


def sirn_is_feasible(s0, beta0):
    rates = sirn_run(s0, beta0)[1]
    return bool(rates.min() >= 0.05 and rates.max() <= 0.15)


@pytest.mark.parametrize(("s0", "low", "high"), [(1, 2.0019, 2.0062), (0.75, 2.0970, 2.1998)])
def test_sirn_feasible_range(s0, low, high):
    margin = 0.02 * (high - low)
    values = low - margin, low + margin, high - margin, high + margin
    assert [sirn_is_feasible(s0, beta0) for beta0 in values] == [False, True, True, False]


def test_sirn_has_no_single_feasible_range_at_half_susceptibility():
    feasible = [sirn_is_feasible(0.5, beta0) for beta0 in np.arange(2.1, 2.42, 0.02)]
    assert np.count_nonzero(np.diff(feasible)) > 2


def test_the_seasonal_r0_is_not_the_average():
    model = jf.models.SEIR(Cosine(0.5, 0.6, 365), progression=0.5, recovery=1 / 3)
    assert jf.r0(model) == pytest.approx(1.429944, abs=1e-6)
    assert jf.r0(model.replace({"transmission.amplitude": 0})) == pytest.approx(1.5)
