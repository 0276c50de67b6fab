"""Chinviriyasit's SIRC model and DSS1 stepper. Run `python -m experiments.sirc`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxflu as jf
from jaxflu.analysis import attractor, bifurcation, step_check

from ._claims import Paper, panels

BETA, ALPHA, DELTA, GAMMA, MU = 1200, 365 / 3, 0.625, 0.35, 0.02
SIGMA = 0.07874  # The paper gives none. This one yields its limit on RK4's step.
START = {"S": 0.15, "I": 0.001, "R": 0.409, "C": 0.44}
TABLE_2 = np.array([0.005, 0.03, 1, 10, 1000])
REGIMES = {0.005: "period 1", 0.07: "period 2", 0.3: "chaotic"}


def sirc(amplitude: float) -> jf.models.SIRC:
    return jf.models.SIRC(jf.rates.Cosine(BETA, amplitude, 1), ALPHA, DELTA, GAMMA, SIGMA, MU)


def stepped(solver: jf.DSS1 | jf.RK4, steps: np.ndarray) -> np.ndarray:
    """The unforced course at each step length: an array over lengths, times and compartments."""

    def course(dt: jax.Array) -> jax.Array:
        ts = dt * jnp.arange(100_001, dtype=float)
        solution = jf.solve(sirc(0), START, ts, solver=solver, dt=dt, outputs=START)
        return jnp.stack([solution[name] for name in START], axis=1)

    return np.asarray(jax.jit(jax.vmap(course))(steps))


def theory(paper: Paper) -> np.ndarray:
    free, endemic = jf.equilibria(sirc(0))
    r0 = BETA / (MU + ALPHA)
    paper.number("R0 = β / (μ + α)", r0, jf.r0(sirc(0)), within=1e-9)
    printed = [BETA - MU - ALPHA, -MU, -MU - GAMMA, -MU - DELTA]
    paper.number("Disease-free eigenvalues", printed, np.real(free.eigenvalues), within=1e-9)
    paper.claim("The endemic state", "stable", repr(endemic), endemic.stable)
    a = BETA * MU * (MU + ALPHA + SIGMA * DELTA)
    b = ALPHA * (2 * MU + DELTA + GAMMA) + (MU + GAMMA) * (MU + DELTA)
    b = BETA * MU * (b + (MU - BETA) * (MU + SIGMA * DELTA))
    c = MU * (MU + GAMMA) * (MU + DELTA) * (MU + ALPHA) * (1 - r0)
    for label, first in (("as printed", a), ("with a times β", a * BETA)):
        root = np.roots([first, b, c]).max()
        paper.number(f"I* from the quadratic, {label}", root, endemic.state["I"], within=1e-6)
    return endemic.to_pandas().to_numpy()


def steppers(paper: Paper, endemic: np.ndarray) -> None:
    near_limit = np.arange(370, 386) / 1e4
    dss1, rk4 = stepped(jf.DSS1(), TABLE_2), stepped(jf.RK4(), np.r_[TABLE_2, near_limit])
    settles = [np.isclose(run[:, -1], endemic, rtol=1e-4, atol=0).all(1) for run in (dss1, rk4)]
    table = {"step": TABLE_2, "DSS1 converges": settles[0], "RK4 converges": settles[1][:5]}
    paper.table("table_2", pd.DataFrame(table))
    paper.number("Table 2: DSS1 converges at", TABLE_2, TABLE_2 * settles[0], within=0)
    ours = TABLE_2[settles[1][:5]]
    listed = ", ".join(f"{step:g}" for step in ours)
    paper.claim("Table 2: RK4 converges at", "0.005, 0.03", listed, list(ours) == [0.005, 0.03])
    paper.number("RK4 first fails at", 0.0378, near_limit[settles[1][5:].argmin()], within=1e-9)
    paper.claim("DSS1 stays positive", "yes", f"least value {dss1.min():.2g}", dss1.min() > 0)
    turns = (np.diff(np.sign(np.diff(dss1[0, :2001, 1]))) != 0).sum()
    ours = f"I turns {turns} times in 10 years at step 0.005"
    paper.claim("DSS1 converges monotonically", "yes", ours, turns == 0)
    drift = abs(dss1.sum(axis=2) - 1).max(axis=1)
    ours = f"under DSS1, {drift[0]:.1%} off at step 0.005 and {drift[-1]:.0%} at 1000"
    paper.claim("The population is constant", "yes", ours, drift.max() < 1e-6)
    total = printed_equation_6(0.005, 200)
    ours = f"the population reaches {total:.3g} in a year"
    paper.claim("Equation 6 as printed converges", "yes", ours, total < 2)


def printed_equation_6(dt: float, steps: int) -> float:
    """The population after these steps, with αI left without its factor of the step."""
    S, I, R, C = START.values()
    for _ in range(steps):
        S = (S + dt * MU + dt * GAMMA * C) / (1 + dt * (MU + BETA * I))
        I = I * (1 + dt * BETA * (S + SIGMA * C)) / (1 + dt * (MU + ALPHA))
        R = (R + dt * (1 - SIGMA) * BETA * C * I + ALPHA * I) / (1 + dt * (MU + DELTA))
        C = (C + dt * DELTA * R) / (1 + dt * (BETA * I + MU + GAMMA))
    return S + I + R + C


def seasons(paper: Paper) -> None:
    figure, axes = panels(2, 3, sharex="col")
    methods = {"DSS1": {"solver": jf.DSS1(), "dt": 0.001}, "accurate": {}}
    for row, (method, options) in enumerate(methods.items()):
        for column, (amplitude, printed) in enumerate(REGIMES.items()):
            found = attractor(sirc(amplitude), START, **options)
            ours = f"{found.regime}, Lyapunov exponent {found.lyapunov:.2f} a year"
            paper.claim(f"ε = {amplitude}, {method}", printed, ours, found.regime == printed)
            ts, panel = np.asarray(found.solution.ts), axes[3 * row + column]
            shown = (ts >= (230 if amplitude == 0.3 else 240)) & (ts <= 250)
            panel.plot(ts[shown], np.asarray(found.solution["I"])[shown], color=f"C{row}")
            title = f"ε = {amplitude}, {method}: {found.regime}"
            panel.set(title=title, xlabel="Time (years)", ylabel="I (share)")
        amplitudes = {"transmission.amplitude": np.linspace(0, 0.35, 32 if row else 128)}
        diagram = bifurcation(sirc(0.3), START, amplitudes, **options)
        paper.figure(f"bifurcation_{method.lower()}", diagram.plot(time_unit="year"))
    paper.figure("figure_2", figure)
    check = step_check(sirc(0.3), START, **methods["DSS1"])
    paper.claim("DSS1 at step 0.001 represents the equations", "yes", check.message, check.reliable)
    paper.table("step_check", check.to_pandas())
    paper.figure("step_check", check.plot(time_unit="year"))


def main() -> None:
    jf.setup()
    title = 'Chinviriyasit, "Numerical Modeling of the Transmission Dynamics of Influenza"'
    paper = Paper("sirc", title)
    steppers(paper, theory(paper))
    seasons(paper)
    paper.finish()


if __name__ == "__main__":
    main()
