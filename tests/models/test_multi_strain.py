import itertools

import equinox as eqx
import numpy as np
import pytest

import jaxflu as jf
from jaxflu.analysis import invasion_numbers, strain_r0
from jaxflu.models import MultiStrain

TWO = MultiStrain({"A": 3.0, "B": 2.0}, 1.0, [[1, 0.3], [0.6, 1]], mortality=0.02)


def test_three_strains_change_as_a_list_of_every_history_does():
    names, rng = ("H3N2", "B", "H1N1"), np.random.default_rng(0)
    beta, gamma, waning = rng.uniform(0.2, 1, (3, 3))
    cross = rng.uniform(0, 1, (3, 3))
    rates = [dict(zip(names, values, strict=True)) for values in (beta, gamma, waning)]
    model = MultiStrain(rates[0], rates[1], cross, rates[2], 0.01, seasonality=1.5, population=9)
    y = {name: rng.uniform(size=shape) for name, shape in model.shapes.items()}

    expected = {name: -0.01 * people for name, people in y.items()}
    expected["S"][0, 0, 0] += 0.09
    for history, k in itertools.product(itertools.product((0, 1), repeat=3), range(3)):
        if history[k]:
            continue
        cases, others = f"I_{names[k]}", history[:k] + history[k + 1 :]
        immune = (*history[:k], 1, *history[k + 1 :])
        risk = np.prod([1 - cross[k, j] for j in range(3) if history[j]])
        infected = risk * 1.5 * beta[k] * y[cases].sum() / 9 * y["S"][history]
        recovered, waned = gamma[k] * y[cases][others], waning[k] * y["S"][immune]
        expected["S"][history] += waned - infected
        expected[cases][others] += infected - recovered
        expected["S"][immune] += recovered - waned
    for name, change in eqx.filter_jit(lambda y: model(0.0, y))(y).items():
        np.testing.assert_allclose(change, expected[name], atol=1e-14)


def test_a_total_starts_with_no_immunity_also_in_strata():
    model = jf.stratify(TWO, "age", {"child": 20, "adult": 80})
    state = eqx.filter_jit(model.initial_state)({"I_A": 10, "I_B": {"child": 1}})
    np.testing.assert_allclose(state["I_A"], [[2, 8], [0, 0]])
    np.testing.assert_allclose(state["I_B"], [[1, 0], [0, 0]])
    np.testing.assert_allclose(np.reshape(state["S"], (4, 2)), [[17, 72], [0, 0], [0, 0], [0, 0]])


def test_each_strain_has_its_own_r0_also_in_strata():
    latent = MultiStrain({"A": 3.0, "B": 2.0}, {"A": 1.0, "B": 0.5}, 0.5, progression=2)
    model = jf.stratify(latent, "age", {"child": 1, "adult": 2}, contacts=[[2, 2], [1, 3]])
    assert strain_r0(model) == pytest.approx({"A": 4 * 3.0, "B": 4 * 4.0})


def closed_form(own, resident, protection):
    """Castillo-Chavez and others: the resident leaves 1 / R0 naive, and most of the rest immune."""
    return own * (1 / resident + (1 - protection) * (1 - 1 / resident) / 1.02)


def test_invasion_numbers_match_the_closed_form():
    a, b = 3 / 1.02, 2 / 1.02
    numbers = invasion_numbers(TWO)
    assert numbers["A"]["B"] == pytest.approx(closed_form(a, b, 0.3))
    assert numbers["B"]["A"] == pytest.approx(closed_form(b, a, 0.6))
    assert invasion_numbers(TWO.replace({"transmission.B": 0.5}))["A"]["B"] == pytest.approx(a)
    with pytest.raises(jf.InputError, match="no endemic state of A, B"):
        invasion_numbers(TWO.replace({"mortality": 0}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transmission": 1.0}, "by name"),
        ({"transmission": {"A": 1, "B": -1}}, "transmission cannot be negative"),
        ({"recovery": {"A": 1, "C": 1}}, "given for A, C, but the strains are A, B"),
        ({"recovery": [1, 2]}, "by strain name"),
        ({"cross_immunity": 1.5}, "0 to 1"),
        ({"cross_immunity": [0.1, 0.2]}, "2 by 2"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jf.InputError, match=message):
        MultiStrain(**({"transmission": {"A": 1, "B": 1}, "recovery": 1} | options))


def test_a_model_without_strains_says_so():
    with pytest.raises(jf.InputError, match="declares no strains"):
        strain_r0(jf.models.SIR(1, 1))
