import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxflu.rates._waves import cos_turns


def test_the_series_is_the_cosine_with_its_slope_and_stays_in_range():
    turns = np.linspace(-2, 2, 4001)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cos_turns)))(turns)
    assert_allclose(values, np.cos(2 * np.pi * turns), rtol=0, atol=4e-15)
    assert_allclose(slopes, -2 * np.pi * np.sin(2 * np.pi * turns), rtol=0, atol=4e-14)
    assert (values.min(), values.max()) == (-1, 1)
