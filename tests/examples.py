"""Models that several test files share."""

import numpy as np
from scipy.integrate import solve_ivp

import jaxflu as jf

SIRC_START = {"I": 0.001, "R": 0.409, "C": 0.44}


class SIRS(jf.AbstractModel):
    """A user's own model, as the manual writes it."""

    transmission: jf.Rate
    recovery: jf.Rate
    waning: jf.Rate
    population: jf.Parameter

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, y):
        return {
            "infection": jf.Infection("S", "I", self.transmission(t) * y["I"] / self.population),
            "recovery": jf.Flow("I", "R", self.recovery(t)),
            "waning": jf.Flow("R", "S", self.waning(t)),
        }


def sirc(amplitude=None, mean=1200):
    return jf.models.SIRC(
        transmission=mean if amplitude is None else jf.rates.Cosine(mean, amplitude, period=1),
        recovery=365 / 3,
        waning=0.625,
        cross_waning=0.35,
        cross_susceptibility=0.07874,
        mortality=0.02,
    )


def sirc_by_scipy(amplitude, ts):
    """I, and the infections of each interval, from the paper's equations in log I."""

    def slope(t, y):
        S, I, R, C = y[0], np.exp(y[1]), y[2], y[3]
        beta = 1200 * (1 + amplitude * np.cos(2 * np.pi * t))
        return [
            0.02 * (1 - S) + 0.35 * C - beta * S * I,
            beta * (S + 0.07874 * C) - 0.02 - 365 / 3,
            (1 - 0.07874) * beta * C * I + 365 / 3 * I - 0.645 * R,
            0.625 * R - beta * C * I - 0.37 * C,
        ]

    start = [0.15, np.log(0.001), 0.409, 0.44]
    run = solve_ivp(slope, (0, ts[-1]), start, "DOP853", rtol=1e-12, atol=1e-13, dense_output=True)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    times = ts[:-1, None] + np.diff(ts)[:, None] * (nodes + 1) / 2
    S, log_I = run.sol(times.ravel())[:2].reshape(2, *times.shape)
    infecting = 1200 * (1 + amplitude * np.cos(2 * np.pi * times)) * S * np.exp(log_I)
    return np.exp(run.sol(ts)[1]), infecting @ weights * np.diff(ts) / 2
