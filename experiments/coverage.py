"""How often 95% profile intervals hold the truth, over 200 simulated outbreaks.

Run `python -m experiments.coverage`. The table of intervals goes to `results/coverage`.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxflu as jf
from jaxflu.calibration import Observation
from jaxflu.data import Series

OUT = Path(__file__).parent.parent / "results" / "coverage"
POPULATION, Y0, REPORTING, DAYS = 20_000, {"I": 10}, 0.4, np.arange(61.0)
BOUNDS = {"transmission": (0.05, 10), "recovery": (0.02, 5)}
TARGET = (0.91, 0.99)


def outbreak(random: np.random.Generator) -> tuple[dict[str, float], Series]:
    """The true values, and daily negative binomial counts. The default solver makes them."""
    recovery, r0, k = random.uniform(0.25, 0.5), random.uniform(1.6, 3), random.uniform(5, 30)
    model = jf.models.SIR(r0 * recovery, recovery, POPULATION)
    mean = REPORTING * np.asarray(jf.solve(model, Y0, DAYS, outputs="infection")["infection"])
    counts = random.negative_binomial(k, k / (k + mean))
    truth = {"transmission": r0 * recovery, "recovery": recovery, "r0": r0}
    return truth, Series(DAYS[1:], counts, name="cases")


def intervals(count: int, seed: int = 0) -> pd.DataFrame:
    """A row for each outbreak, method and quantity."""
    random, rows = np.random.default_rng(seed), []
    guess = jf.models.SIR(1, 0.5, POPULATION)
    observation = Observation("infection", reporting=REPORTING)
    for number in range(count):
        truth, cases = outbreak(random)
        fit = jf.fit(guess, Y0, cases, BOUNDS, observation, starts=16)
        for found in (fit.profile(truth), fit.intervals()):
            rows += [
                (number, found.method, name, value, *found[name], fit.converged)
                for name, value in truth.items()
            ]
    names = ["outbreak", "method", "quantity", "truth", "low", "high", "converged"]
    table = pd.DataFrame(rows, columns=names)
    return table.assign(covered=table.truth.between(table.low, table.high))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--outbreaks", type=int, default=200)
    count = parser.parse_args().outbreaks
    jf.setup()
    warnings.simplefilter("ignore", jf.JaxfluWarning)  # Some counts happen to look Poisson.
    table = intervals(count)
    OUT.mkdir(parents=True, exist_ok=True)
    table.to_csv(OUT / "intervals.csv", index=False)
    coverage = table.pivot_table("covered", "quantity", "method")
    print(f"The share of {count} outbreaks whose 95% interval holds the truth:\n\n{coverage}\n")
    open_ended = np.isinf(table.high - table.low).sum()
    print(f"Converged: {table.converged.mean():.1%}. Intervals with an open end: {open_ended}.")
    if not coverage["profile"].between(*TARGET).all():
        raise SystemExit(f"The coverage of the profiles is outside {TARGET[0]} to {TARGET[1]}.")


if __name__ == "__main__":
    main()
