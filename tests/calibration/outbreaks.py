"""Data, and answers by SciPy, that the tests of fitting share."""

import warnings

import numpy as np
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxflu as jf
from jaxflu.calibration import Observation
from jaxflu.data import Series

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])
DAYS = np.arange(1.0, 15)
SCHOOL = jf.models.SIR(1.5, 0.5, 763)
RATES = {"transmission": (0.1, 10), "recovery": (0.05, 5)}


def fit_school(likelihood="poisson", parameters=RATES, values=IN_BED, **options):
    observation = Observation("I", likelihood) if not hasattr(likelihood, "of") else likelihood
    return quietly(SCHOOL, {"I": 1}, Series(DAYS, values), parameters, observation, **options)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.JaxfluWarning)
        return jf.fit(*arguments, **options)


def sir(transmission, recovery, ts, population=763, seed=1):
    """S and I at `ts`, from t = 0. `transmission` may be a function of time."""

    def slope(t, y):
        rate = transmission(t) if callable(transmission) else transmission
        infections = rate * y[0] * y[1] / population
        return [-infections, infections - recovery * y[1]]

    start = [population - seed, seed]
    return solve_ivp(slope, (0, ts[-1]), start, "DOP853", ts, rtol=1e-11, atol=1e-11).y


def incidence(transmission, recovery, ends, population, seed):
    return -np.diff(sir(transmission, recovery, np.append(0, ends), population, seed)[0])


def school_poisson_loss(transmission, recovery):
    return -stats.poisson.logpmf(IN_BED, sir(transmission, recovery, DAYS)[1]).sum()


def minimum(loss, start):
    options = {"xatol": 1e-7, "fatol": 1e-10}
    return optimize.minimize(lambda x: loss(*x), start, method="Nelder-Mead", options=options)
