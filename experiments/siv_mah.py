"""Mah's SIV model, in days. Run `python -m experiments.siv_mah`."""

import numpy as np

import jaxflu as jf
from jaxflu.analysis import periodic_orbit
from jaxflu.rates import Sine

from ._claims import Paper, panels

PERIOD = 2 * np.pi * 58
START = {"S": 100, "I": 300, "V": 600}


def main() -> None:
    jf.setup()
    title = 'Mah, "A Susceptible-Infected-Vaccinated Model for Influenza Infection Dynamics"'
    paper = Paper("siv_mah", title)
    model = jf.models.SIV(0.00055, 0.1, 0.0009, 0.0005, 1000, Sine(1, PERIOD), Sine(-0.4, PERIOD))
    solution = jf.solve(model, START, np.linspace(0, 7300, 1461), outputs=START)
    paper.figure("course", solution.plot(time_unit="day"))
    drift = abs(np.asarray(solution["S"] + solution["I"] + solution["V"]) - 1000).max()
    paper.claim("The population is constant", "yes", f"to {drift:.1g} people", drift < 1e-6)

    orbit = periodic_orbit(model, START)
    paper.claim("It tends to a periodic state", "yes", repr(orbit), orbit.stable)
    paper.number("Its period in days, roughly", 365, orbit.period, within=0.01)
    cycle = orbit.to_pandas().iloc[:-1]
    for name, word, sign in (("S", "high", 1), ("I", "low", -1)):
        correlation = cycle["V"].corr(cycle[name])
        ours = f"correlation {correlation:+.2f} over the cycle"
        paper.claim(f"When V is high, {name} is {word}", "yes", ours, sign * correlation > 0)
    centre = jf.equilibria(model, at=0)[1].to_pandas()  # The forcing is 0 at time 0.

    figure, axes = panels(1, 3)
    for number, (panel, name) in enumerate(zip(axes, START, strict=True)):
        panel.plot(cycle.index, cycle[name], color=f"C{number}", label="Cycle")
        panel.axhline(centre[name], color="black", linestyle=":", label="Unforced")
        panel.set(xlabel="Time (days)", ylabel=f"{name} (people)")
    axes[-1].legend()
    paper.figure("cycle", figure)
    paper.finish()


if __name__ == "__main__":
    main()
