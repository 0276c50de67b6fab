"""With no transmission, log I falls by the integral of the recovery rate, which is known."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxflu as jf
from jaxflu.rates import Harmonics, Interpolated, Parabolic, Pulse, Seasons, Spline, Steps

END = 25.0


def integral(rate, **options):
    model = jf.models.SIS(transmission=0.0, recovery=rate)
    return -jnp.log(2 * jf.solve(model, {"I": 0.5}, [0, END], outputs="I", **options)["I"][-1])


def test_a_pulse_of_a_millionth_is_neither_missed_nor_lost_to_the_gradient():
    value, by = eqx.filter_jit(jax.value_and_grad(integral))(Pulse(7.3, 1e-6, 2e6, 1e-3, period=10))
    assert value == pytest.approx(2 * 1e-6 * (2e6 - 1e-3) + END * 1e-3, rel=1e-7)
    assert by.duration == pytest.approx(2 * (2e6 - 1e-3), rel=1e-6)
    assert by.during == pytest.approx(2e-6, rel=1e-6)


def test_the_gradient_by_the_time_of_a_jump_is_the_size_of_the_jump():
    by = eqx.filter_jit(jax.grad(integral))(Steps([3, 6], [0.1, 0.4, 0.2], period=10))
    assert_allclose(by.times, [3 * (0.1 - 0.4), 2 * (0.4 - 0.2)], rtol=1e-7)
    assert_allclose(by.values, [9, 8, 8], rtol=1e-7)
    # A longer period delays the restarts at 10 and 20, and the jumps at 13, 16 and 23.
    assert by.period == pytest.approx(3 * 0.1 - 3 * 0.3 + 0.2, rel=1e-6)


def test_gradients_reach_every_number_of_a_product():
    rate = (
        Parabolic(0.05, 0.2, 12, peak=2, width=5)
        * Harmonics(1, [0.1, 0.3], 11, [8, 2])
        * Seasons([1, 1.5, 0.7], 9, start=0.3)
        * Spline([1, 8, 14, 22], [1, 1.3, 0.8, 1.1])
        * Interpolated([2, 5, 9], [3, 5, 4], period=10.2, effect=-0.2)
    )
    flat, unravel = ravel_pytree(rate)
    value = jax.jit(lambda numbers: integral(unravel(numbers), solver=jf.RK4(), dt=0.07))
    flat = np.asarray(flat)
    steps = 1e-4 * np.eye(len(flat))
    differences = [(float(value(flat + h)) - float(value(flat - h))) / 2e-4 for h in steps]
    assert np.abs(differences).min() > 1e-4
    assert_allclose(jax.jit(jax.grad(value))(flat), differences, rtol=1e-3, atol=1e-5)
