import numpy as np
import pandas as pd
import pytest

from jaxflu.forecasting import forecast_admissions

POPULATIONS = {"01": 5e6, "02": 7e5, "04": 7e6, "05": 3e6, "06": 4e7, "08": 6e6, "US": 6.17e7}


@pytest.fixture(scope="session")
def locations():
    return pd.DataFrame({"location": list(POPULATIONS), "population": list(POPULATIONS.values())})


@pytest.fixture(scope="session")
def admissions():
    """Made-up winters, 2018 to 2020, that peak in late January."""
    generator = np.random.default_rng(0)
    dates = pd.date_range("2018-09-01", "2020-03-28", freq="7D")
    phase = 2 * np.pi * (dates - pd.Timestamp("2019-01-25")).days.to_numpy() / 365.25
    counts = {}
    for code, population in list(POPULATIONS.items())[:-1]:
        curve = np.exp(2 * np.cos(phase + generator.normal(0, 0.1)))
        counts[code] = generator.poisson(
            population * 8e-6 * curve * generator.lognormal(0, 0.08, len(dates))
        )
    counts["US"] = sum(counts.values())
    wide = pd.DataFrame(counts, pd.Index(dates, name="date"), dtype=float)
    return wide.reset_index().melt("date", var_name="location")


@pytest.fixture(scope="session")
def submit(locations):
    """Forecasts of one date and shape, which share a compilation."""

    def run(admissions, **options):
        return forecast_admissions(admissions, locations, "2019-12-07", **options)

    return run


@pytest.fixture(scope="session")
def submission(submit, admissions):
    return submit(admissions)
