"""Forced SIRC as the peers write it, and an accurate reference."""

from typing import Any

import numpy as np

RATES = RECOVERY, WANING, CROSS_WANING, CROSS_SUSCEPTIBILITY, MORTALITY = (
    365 / 3, 0.625, 0.35, 0.07874, 0.02,
)  # fmt: skip
START = (0.15, 0.001, 0.409, 0.44)
LOG_START = (0.15, np.log(0.001), 0.409, 0.44)
WEEKS = np.linspace(0, 10, 521)
STEPS_PER_WEEK = 7
STEP = 1 / 364
TOLERANCE = 1e-3


def log_slope(t: Any, y: Any, mean: Any, amplitude: Any, library: Any = np) -> list[Any]:
    """The rate of change of S, log I, R and C. In log I, an adaptive solver holds in troughs."""
    S, I, R, C = y[0], library.exp(y[1]), y[2], y[3]
    transmission = mean * (1 + amplitude * library.cos(2 * np.pi * t))
    force = transmission * I
    return [
        MORTALITY * (1 - S) + CROSS_WANING * C - force * S,
        transmission * (S + CROSS_SUSCEPTIBILITY * C) - MORTALITY - RECOVERY,
        (1 - CROSS_SUSCEPTIBILITY) * force * C + RECOVERY * I - (MORTALITY + WANING) * R,
        WANING * R - force * C - (MORTALITY + CROSS_WANING) * C,
    ]


def by_scipy(mean: float, amplitude: float, method: str, tolerance: float) -> np.ndarray:
    from scipy.integrate import solve_ivp

    options = {"args": (mean, amplitude), "rtol": tolerance, "atol": tolerance * 1e-2}
    return np.exp(solve_ivp(log_slope, (0, 10), LOG_START, method, WEEKS, **options).y[1])


def reference(mean: float, amplitude: float) -> np.ndarray:
    return by_scipy(mean, amplitude, "DOP853", 1e-12)


def by_diffrax(mean: Any, amplitude: Any, rtol: float) -> Any:
    import diffrax
    import jax.numpy as jnp

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: jnp.stack(log_slope(t, y, mean, amplitude, jnp))),
        diffrax.Tsit5(),
        0.0,
        10.0,
        None,
        jnp.array(LOG_START),
        saveat=diffrax.SaveAt(ts=WEEKS, fn=lambda t, y, _: jnp.exp(y[1])),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol * 1e-2),
    )
    return solution.ys


def in_jaxflu(mean: Any = 1200, amplitude: Any = 0.07) -> tuple[Any, dict[str, float]]:
    """The model and its initial values."""
    import jaxflu as jf

    model = jf.models.SIRC(jf.rates.Cosine(mean, amplitude, period=1), *RATES)
    return model, dict(zip("IRC", START[1:], strict=True))


def share_of_peak(values: np.ndarray, truth: np.ndarray) -> float:
    """The worst error of any trajectory, as a share of that trajectory's peak."""
    return float(np.max(abs(values - truth).max(axis=-1) / truth.max(axis=-1)))
