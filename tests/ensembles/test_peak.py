import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflu as jf

peak = jax.jit(jf.ensembles.peak)
TS = np.arange(41.0)


def test_it_lies_between_uneven_times_and_has_derivatives():
    ts = TS + 0.3 * np.sin(TS)

    def found(centre):
        return jnp.stack(jf.ensembles.peak(ts, centre / jnp.cosh((ts - centre**2) / 8) ** 2))

    both = jax.jit(lambda centre: (found(centre), jax.jacrev(found)(centre)))
    for centre in (4.0, 4.3, 4.53):
        values, derivatives = both(centre)
        np.testing.assert_allclose(values, [centre, centre**2], rtol=1e-5)
        np.testing.assert_allclose(derivatives, [1, 2 * centre], rtol=1e-4)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.exp(-TS), (1, 0)),
        (TS**2, (1600, 40)),
        (0 * TS, (0, 0)),
        (3 - (TS - 7.25) ** 2, (3, 7.25)),
        (np.where(TS == 9, np.nan, TS), (np.nan, np.nan)),
    ],
)
def test_ends_zeros_negatives_and_nan(values, expected):
    np.testing.assert_allclose(peak(TS, values), expected, atol=1e-9)


def test_values_that_do_not_fit_the_times_are_refused():
    with pytest.raises(jf.InputError, match="Add up any strata"):
        peak(TS, np.ones((41, 2)))
