"""Bhattacharya's SIV model, in months. Run `python -m experiments.siv_bhattacharya`."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

import jaxflu as jf
from jaxflu.analysis import periodic_orbit
from jaxflu.rates import Cosine, Harmonics, Parabolic, Seasons, Sine

from ._claims import Paper, digits, panels

EXAMPLE = 0.0035, 0.56, 0.0056, 0.0028, 1000
INDIA = 1e-5, 0.045, 0.005, 0.006, 10_000
INDIA_STARTS = (8000, 1000, 1000), (1000, 2000, 7000), (5500, 500, 4000)
# H1N1 cases reported to India's NCDC from 2010 to March 2024. We have them second-hand.
CASES = (
    20604,
    603,
    5044,
    5253,
    937,
    42592,
    1786,
    38811,
    15266,
    28798,
    2752,
    778,
    13202,
    8125,
    4871,
)


def siv(values: Sequence[float], r: float = 0) -> jf.models.SIV:
    return jf.models.SIV(*values, forced_infection=Sine(-r, 12))


def run(model: jf.models.SIV, start: Sequence[float], months: float) -> jf.Solution:
    return jf.solve(model, dict(zip("SIV", start, strict=True)), np.linspace(0, months, 2001))


def draw(
    paper: Paper, name: str, model: jf.models.SIV, starts: Sequence[Sequence[float]], months: float
) -> np.ndarray:
    """Draw the course from each start, and return the final states."""
    figure, axes = panels(1, len(starts), sharey=True)
    solutions = [run(model, start, months) for start in starts]
    for panel, start, solution in zip(axes, starts, solutions, strict=True):
        for compartment in "SIV":
            panel.plot(solution.ts, solution[compartment], label=compartment)
        panel.set(title=f"From ({digits(start)})", xlabel="Time (months)")
    axes[0].set(ylabel="People", ylim=(0, None))
    axes[-1].legend(loc="upper left", bbox_to_anchor=(1, 1))
    paper.figure(name, figure)
    return np.array([[solution.final[c] for c in "SIV"] for solution in solutions])


def unforced(paper: Paper) -> None:
    model, (alpha, beta, gamma, kappa, size) = siv(EXAMPLE), EXAMPLE
    free, endemic = jf.equilibria(model)
    # The paper gives no starts for its Figures 2 to 4.
    ends = draw(paper, "figure_2", model, [(1000, 0, 0), (500, 0, 500), (100, 0, 900)], 800)
    paper.number("Figure 2: with no cases, S, I, V reach", (333, 0, 667), ends[0], within=0.005)
    ours = f"eigenvalue {np.real(free.eigenvalues[0]):+.6f}, R0 {jf.r0(model):.6f}"
    paper.claim("The disease-free state", "always stable", ours, free.stable)
    starts = [(900, 100, 0), (400, 300, 300), (100, 50, 850)]
    draw(paper, "figure_3", model, starts, 800)
    draw(paper, "figure_4", siv(EXAMPLE, 15), [*starts[:2], (200, 200, 600)], 400)
    state = endemic.to_pandas()
    paper.number("Figure 3: endemic S, I, V", (161, 172, 667), state, within=0.005)
    paper.claim("The endemic state", "stable", repr(endemic), endemic.stable)
    boxed_s, boxed_v = (beta + gamma) / alpha, size / (1 + gamma / kappa)
    paper.number("Boxed S*", boxed_s, state["S"], within=1e-9)
    paper.number("Boxed V*", boxed_v, state["V"], within=1e-9)
    paper.number("Boxed I*", kappa / gamma * boxed_v - boxed_s, state["I"], within=1e-9)


def india(paper: Paper) -> None:
    model, centre = siv(INDIA, 15), jf.equilibria(siv(INDIA))[1].to_pandas()
    paper.number("India: endemic S, I, V, roughly", (5000, 500, 4500), centre, within=0.11)
    orbit = periodic_orbit(model, {"I": 500, "V": 4000})
    cases = np.asarray(orbit.solution["I"])
    ours = f"a stable cycle, I from {cases.min():.1f} to {cases.max():.1f}"
    about = orbit.stable and cases.min() < centre["I"] < cases.max()
    paper.claim("The forced model cycles about that state", "yes", ours, about)
    ends = draw(paper, "figure_5", model, INDIA_STARTS, 180)
    ours = f"I is {digits(ends[:, 1].round())}; on the cycle, {cases[0]:.0f}"
    on_cycle = np.allclose(ends[:, 1], cases[0], rtol=0.1)
    paper.claim("The 15 years of Figure 5 reach the cycle", "implied", ours, on_cycle)
    try:
        run(model, (5490, 10, 4500), 180)
    except jf.NumericalError as error:
        ours = "from (5490, 10, 4500): " + str(error).partition(":")[0]
        paper.claim("S, I and V stay positive", "required", ours, False)
    else:
        paper.claim("S, I and V stay positive", "required", "they do", True)

    years = np.arange(2010, 2025)
    paper.number("Mean cases a month in India", 1108, sum(CASES) / 171, within=0.001)
    paper.table("figure_6", pd.DataFrame({"year": years, "cases": CASES}))
    figure, (panel,) = panels(1, 1)
    panel.bar(years, CASES)
    panel.set(xlabel="Year (2024 to March)", ylabel="Reported H1N1 cases in India")
    paper.figure("figure_6", figure)


def improvements(paper: Paper) -> None:
    """The forcings that the paper asks for, on the infection rate so that nothing is emptied."""
    shapes = {
        "A parabolic season": Parabolic(0.8, 1.4, period=12, peak=1, width=6),
        "Two peaks, February and September": Harmonics(1, [0.05, 0.25], 12, [11, 2]),
        "Seasons of differing intensity": Cosine(1, 0.3, 12) * Seasons([1, 0.85, 1.2, 0.95], 12, 6),
    }
    figure, axes = panels(2, 3, sharex=True, sharey="row")
    ts = np.linspace(0, 54, 541)
    for column, (title, shape) in enumerate(shapes.items()):
        model = jf.models.SIV(EXAMPLE[0] * shape, *EXAMPLE[1:])
        solution = jf.solve(model, {"I": 172, "V": 667}, ts, solver=jf.RK4(), dt=0.1, outputs="I")
        axes[column].plot(ts, jax.vmap(lambda t, rate=model.infection_rate: rate(t))(ts))
        axes[column].set(title=title)
        axes[column + 3].plot(ts, solution["I"], color="C1")
        axes[column + 3].set(xlabel="Time (months)")
    axes[0].set(ylabel="α (per pair and month)")
    axes[3].set(ylabel="I (people)")
    paper.figure("improvements", figure)


def main() -> None:
    jf.setup()
    title = (
        'Bhattacharya, "A Susceptible-Infected-Vaccinated Model for Influenza Infection Dynamics"'
    )
    paper = Paper("siv_bhattacharya", title)
    unforced(paper)
    india(paper)
    improvements(paper)
    paper.finish()


if __name__ == "__main__":
    main()
