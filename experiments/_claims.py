"""What the papers' scripts share: a table of claims, and a folder for their figures and tables."""

import textwrap
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

RESULTS = Path(__file__).parent.parent / "results" / "papers"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": mpl.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
}
_WIDTHS = (40, 25, 32)


class Paper:
    """One paper's claims, each with its value, ours, and whether they agree."""

    def __init__(self, name: str, title: str) -> None:
        self.title, self.folder = title, RESULTS / name
        self.folder.mkdir(parents=True, exist_ok=True)
        self._rows: list[tuple[str, str, str, bool]] = []
        mpl.rcParams.update(_STYLE)

    def number(self, claim: str, paper: Any, ours: Any, *, within: float) -> None:
        """Numbers, which agree if each of the paper's is within this share of ours."""
        agrees = np.allclose(paper, ours, rtol=within, atol=1e-12)
        self.claim(claim, digits(paper), digits(ours), agrees)

    def claim(self, claim: str, paper: str, ours: str, agrees: Any) -> None:
        """A claim in words."""
        self._rows.append((claim, paper, ours, bool(agrees)))

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=130)

    def table(self, name: str, table: pd.DataFrame) -> None:
        table.to_csv(self.folder / f"{name}.csv", index=False)

    def finish(self) -> None:
        """Print the claims, and save them."""
        rows = [(*row[:3], "yes" if row[3] else "NO") for row in self._rows]
        header = ("Claim", "The paper", "jaxflu", "Agree")
        self.table("claims", pd.DataFrame(rows, columns=header))
        print(f"\n{self.title}\n")
        for *cells, verdict in (header, *rows):
            columns = [textwrap.wrap(cell, w) for cell, w in zip(cells, _WIDTHS, strict=True)]
            for line in range(max(map(len, columns))):
                parts = ["".join(column[line : line + 1]) for column in columns]
                padded = (part.ljust(width) for part, width in zip(parts, _WIDTHS, strict=True))
                print("  ".join([*padded, "" if line else verdict]).rstrip())
        print(f"\nFigures and tables: {self.folder}")


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure, and its axes row by row."""
    figure = Figure(figsize=(max(7, 3.6 * columns), 0.8 + 2.6 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def digits(values: Any) -> str:
    """Numbers to six digits."""
    return ", ".join(f"{value:.6g}" for value in np.ravel(values))
