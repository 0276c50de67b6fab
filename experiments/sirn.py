"""The SIRn model, in weeks. Run `python -m experiments.sirn`. Its fit is in `paper_fits`."""

import numpy as np
import pandas as pd

import jaxflu as jf

from ._claims import Paper, digits, panels

POPULATION, MORTALITY = 282_967, 1.622e-4
SCENARIOS = {1.0: 2.004, 0.75: 2.15, 0.5: 2.3}  # A β₀ in the feasible range, for each s₀.
# The feasible values crowd against the invasion threshold, just above 2.
SCANNED = 2 + np.geomspace(1e-3, 1, 128)
WEEKS, STEPS = np.arange(30 * 52 + 1.0), {"solver": jf.RK4(), "dt": 0.25}


def sirn(s0: float, beta0: float) -> jf.models.SIRn:
    return jf.models.SIRn(
        transmission=jf.rates.Cosine(mean=beta0 / 2, amplitude=1, period=52, peak=26),
        recovery=1,
        mortality=MORTALITY,
        population=POPULATION,
        stages=520,
        initial_susceptibility=s0,
        susceptibility_growth=np.log((1 - s0) / 0.05) / 312 if s0 < 1 else 0,
    )


def attack_rates(weekly_infections: np.ndarray) -> np.ndarray:
    """The infections of each of the ten years after the warm-up, as a share of the population."""
    weekly = np.asarray(weekly_infections)
    return weekly.reshape(*weekly.shape[:-1], 30, 52).sum(axis=-1)[..., 20:] / POPULATION


def main() -> None:
    jf.setup()
    title = (
        'Andreu-Villarroya, González-Parra and Villanueva, "The SIRn model: coupling seasonality '
        'and immunity in the modeling of flu transmission dynamics"'
    )
    paper, rows = Paper("sirn", title), []
    (course, (seasons,)), (scan, windows) = panels(1, 1), panels(1, 3, sharey=True)
    for (s0, beta0), window in zip(SCENARIOS.items(), windows, strict=True):
        model = sirn(s0, beta0)
        solution = jf.solve(model, {"I": 1}, WEEKS, outputs=["I", "infections"], **STEPS)
        seasons.plot(WEEKS[1040:] / 52, solution["I"][1040:], label=f"s₀ = {s0:g}, β₀ = {beta0}")
        rates = attack_rates(solution.incidence())
        ours = f"{rates.min():.1%} to {rates.max():.1%} at β₀ = {beta0}"
        within = ((rates >= 0.05) & (rates <= 0.15)).all()
        paper.claim(f"s₀ = {s0:g}: yearly outbreaks infect", "5% to 15%", ours, within)

        varied = {"transmission.mean": SCANNED / 2}
        members = jf.ensemble(model, {"I": 1}, WEEKS, varied, outputs=["infections"], **STEPS)
        scanned = attack_rates(members["infections"])
        least, most = scanned.min(axis=1), scanned.max(axis=1)
        feasible = SCANNED[(least >= 0.05) & (most <= 0.15)]
        ours = f"{len(feasible)} scanned values, {feasible[0]:.4f} to {feasible[-1]:.4f}"
        paper.claim(f"s₀ = {s0:g}: the feasible β₀", "between 2 and 3", ours, feasible[-1] < 3)
        window.axhspan(5, 15, color="0.9", label="The paper's range")
        window.plot(SCANNED - 2, 100 * most, label="Largest of ten seasons")
        window.plot(SCANNED - 2, 100 * least, "--", label="Smallest")
        window.set(title=f"s₀ = {s0:g}", xlabel="β₀ − 2 (per week)", xscale="log", ylim=(0, 40))
        rows.append((s0, beta0, float(jf.r0(model)), float(solution["I"][1547]), rates[-1]))

    table = pd.DataFrame(rows, columns=["s0", "beta0", "r0", "I at week 1547", "attack rate"])
    paper.table("scenarios", table)
    ours, alike = f"seasonal R0 {digits(table['r0'].round(3))}", table["r0"].between(2, 3).all()
    paper.claim("β₀ compares with influenza's R0", "2 to 3", ours, alike)
    seasons.set(xlabel="Time (years)", ylabel="I (people)")
    seasons.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    paper.figure("seasons", course)
    windows[0].set(ylabel="Attack rate (%)")
    windows[-1].legend(loc="upper left")
    paper.figure("feasible_range", scan)
    paper.finish()


if __name__ == "__main__":
    main()
