"""`Intervals`, and those that the curvature gives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from jaxflu.core._errors import unknown_name

from ._estimate import Estimate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(Mapping[str, tuple[float, float]]):
    """`(low, high)` for each fitted parameter, and for `"r0"`, `"peak"` and `"attack_rate"`.

    An end that the data don't set within the bounds is open, and is infinite here.

    Attributes:
        method: `"curvature"`, `"profile"`, `"bootstrap"` or `"posterior"`.
        level: The share of the time that an interval should hold the truth.
        estimates: The fitted values, or for a posterior the medians.
        curves: For a profile, each quantity's values and the rise in the loss at each. A NaN
            parts the curves about separate optima.
        notes: What a reader should know.
    """

    method: str
    level: float
    estimates: dict[str, float]
    _ends: dict[str, tuple[float, float]]
    curves: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> tuple[float, float]:
        if name not in self._ends:
            raise KeyError(str(unknown_name("parameter or quantity", name, self._ends)))
        return self._ends[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._ends)

    def __len__(self) -> int:
        return len(self._ends)

    def to_pandas(self) -> "pd.DataFrame":
        """The `estimate`, `low` and `high` of each."""
        import pandas as pd

        rows = [(self.estimates[name], *ends) for name, ends in self.items()]
        index = pd.Index(list(self), name="parameter")
        return pd.DataFrame(rows, index, pd.Index(["estimate", "low", "high"]))

    def plot(self) -> "Figure":
        """Draw the profiles, or for any other method the intervals."""
        from jaxflu.plots._fit_uncertainty import plot_intervals, plot_profiles

        return plot_profiles(self) if self.curves else plot_intervals(self)

    def __repr__(self) -> str:
        width = max(map(len, self))
        lines = [f"{100 * self.level:g}% intervals by {self.method}"]
        for name, ends in self.items():
            low, high = (f"{end:.5g}" if np.isfinite(end) else "open" for end in ends)
            lines.append(f"  {name:<{width}}  {self.estimates[name]:<11.5g} {low} to {high}")
        return "\n".join([*lines, *(f"  Note: {note}" for note in self.notes)])


def estimates_of(estimate: Estimate) -> dict[str, float]:
    """The fitted numbers, and then the derived quantities."""
    box, points = estimate.problem.box, estimate.point[None]
    values = dict(zip(box.names, box.values(estimate.point).tolist(), strict=True))
    found = estimate.found
    return values | {
        n: float(estimate.quantity(n, points, found)[0, 0]) for n in estimate.quantities
    }


def open_ends(estimate: Estimate, low: np.ndarray, high: np.ndarray) -> list[tuple[float, float]]:
    """The intervals between two points of the cube. An end at a bound is open, unless it is 0."""
    box = estimate.problem.box
    lows = np.where((low > 0) | (box.low == 0), box.values(np.clip(low, 0, 1)), -np.inf)
    highs = np.where(high < 1, box.values(np.clip(high, 0, 1)), np.inf)
    return list(zip(lows.tolist(), highs.tolist(), strict=True))


def curvature_intervals(estimate: Estimate, level: float) -> Intervals:
    """Normal intervals on the scale of the search, and on the logarithm of a derived quantity."""
    spread, point = estimate.spread(), estimate.point
    reach = special.ndtri((1 + level) / 2)
    undetermined = estimate.identifiability.undetermined
    half = np.where(undetermined, np.inf, reach * np.linalg.norm(spread, axis=1))
    both = open_ends(estimate, point - half, point + half)
    ends = dict(zip(estimate.problem.box.names, both, strict=True))
    # A quantity is undetermined if it is the ridge, not the data, that limits its spread.
    looser = estimate.spread(1e-4)
    for name in estimate.quantities:
        value, *slopes = estimate.quantity(name, point[None], estimate.found)[0]
        sd, loose = (
            np.linalg.norm(slopes @ each) / max(value, 1e-300) for each in (spread, looser)
        )
        if loose < 2 * sd + 1e-2 and reach * sd < np.log(100):
            ends[name] = float(value * np.exp(-reach * sd)), float(value * np.exp(reach * sd))
        else:
            ends[name] = -np.inf, np.inf
    notes = tuple(estimate.identifiability.sentences)
    return Intervals("curvature", level, estimates_of(estimate), ends, notes=notes)
