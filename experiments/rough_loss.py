"""Whether the search finds the optimum of a rough loss: 50 simulated series of forced SIRC.

Each is five years of weekly counts, with the mean, amplitude and phase of transmission unknown.
Run `python -m experiments.rough_loss`. The table of fits goes to `results/rough_loss`.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import jaxflu as jf
from jaxflu.calibration import Observation
from jaxflu.data import Series

OUT = Path(__file__).parent.parent / "results" / "rough_loss"
POPULATION, REPORTING, K, WEEKS = 5e6, 0.02, 20.0, np.arange(261) / 52
Y0 = {"I": 0.001 * POPULATION, "R": 0.409 * POPULATION, "C": 0.44 * POPULATION}
TRUTHS = {"mean": (800, 1400), "amplitude": (0.02, 0.3), "peak": (0, 1)}
BOUNDS = {
    "transmission.mean": (300, 3000),
    "transmission.amplitude": (0, 0.6),
    "transmission.peak": (0, 1),
}
TARGET = 48 / 50


def sirc(mean: float, amplitude: float, peak: float) -> jf.AbstractModel:
    transmission = jf.rates.Cosine(mean, amplitude, 1, peak)
    return jf.models.SIRC(transmission, 365 / 3, 0.625, 0.35, 0.07874, 0.02, POPULATION)


def expected(model: jf.AbstractModel) -> np.ndarray:
    """By the default solver, so that the fit's own steps are put to the test too."""
    return REPORTING * np.asarray(jf.solve(model, Y0, WEEKS, outputs="infections").incidence())


def log_likelihood(counts: np.ndarray, model: jf.AbstractModel, k: float) -> float:
    return float(stats.nbinom.logpmf(counts, k, k / (k + expected(model))).sum())


def one_series(random: np.random.Generator) -> dict[str, float]:
    """Simulate and fit a series, and judge the fit and the truth by SciPy's likelihood."""
    truth = {name: random.uniform(*ends) for name, ends in TRUTHS.items()}
    counts = random.negative_binomial(K, K / (K + expected(sirc(**truth))))
    cases, start = Series(WEEKS[1:], counts, name="cases"), time.perf_counter()
    fit = jf.fit(
        sirc(500, 0.5, 0.5), Y0, cases, BOUNDS, Observation("infections", reporting=REPORTING)
    )
    return (
        truth
        | fit.parameters
        | {
            "seconds": time.perf_counter() - start,
            "converged": fit.converged,
            "starts_at_best": (fit.start_losses < fit.start_losses[0] + 0.05).sum(),
            "at_truth": log_likelihood(counts, sirc(**truth), K),
            "at_fit": log_likelihood(counts, fit.model, fit.parameters["observation.k"]),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=50)
    count = parser.parse_args().series
    jf.setup()
    warnings.simplefilter("ignore", jf.JaxfluWarning)
    table = pd.DataFrame([one_series(np.random.default_rng(seed)) for seed in range(count)])
    OUT.mkdir(parents=True, exist_ok=True)
    table.to_csv(OUT / "fits.csv", index_label="series")
    good = (table.at_fit >= table.at_truth).sum()
    print(f"The fit is at least as good as the true parameters in {good} of {count} series.")
    print(
        f"Converged: {table.converged.sum()}. Starts that reached the best, of 64: median "
        f"{table.starts_at_best.median():g}, least {table.starts_at_best.min()}. "
        f"Median time: {table.seconds.median():.1f} s."
    )
    if good < TARGET * count:
        raise SystemExit(f"The target is {TARGET:.0%} of the series.")


if __name__ == "__main__":
    main()
