"""Changpuek and Pongsumpun's model, in days. Run `python -m experiments.two_group_seir`."""

import jax
import numpy as np

import jaxflu as jf

from ._claims import Paper, digits, panels

BIRTHS, DELTA, DEATHS, LAMBDA, THETA = 10, 0.65, 1 / (365 * 70), 1 / 7, 1 / 20
NU = 1 / 7  # The paper gives none. This one yields its endemic state.
LOW, HIGH = np.array([2e-10, 8e-10]), np.array([2e-5, 8e-5])
START = {"I": [100.0, 100.0]}  # The paper gives none.
GROUPS = ("Vaccinated", "Unvaccinated")
PRINTED = (2502.64, 33699.49, 96208.95, 33663.91), (625.66, 18294.61, 52229.435, 18275.29)


def two_groups(beta: np.ndarray, delta: float = DELTA) -> jf.models.TwoGroupSEIR:
    return jf.models.TwoGroupSEIR(BIRTHS, delta, DEATHS, beta, LAMBDA, THETA, NU)


def equation_21(beta: np.ndarray, delta: float = DELTA) -> float:
    """The index that the paper calls R0."""
    terms = (
        4 * beta * np.array([delta, 1 - delta]) * LAMBDA * BIRTHS + DEATHS * (LAMBDA - THETA) ** 2
    )
    return terms.sum() / (DEATHS * (2 * DEATHS + LAMBDA + THETA) ** 2)


def formula_12() -> float:
    """The vaccinated group's endemic I, as printed."""
    d, beta = DEATHS, HIGH[0]
    top = d**2 + beta * DELTA * LAMBDA * BIRTHS + d * LAMBDA * THETA + d**2 * (LAMBDA + THETA)
    return (d + LAMBDA) * top / (beta * d * ((d + LAMBDA) ** 2 + (d + 2 * LAMBDA) * THETA))


def by_group(equilibrium: jf.analysis.Equilibrium) -> np.ndarray:
    return np.stack([equilibrium.state[name] for name in "SEIR"], axis=1)


def draw(paper: Paper, name: str, models: dict[str, jf.models.TwoGroupSEIR]) -> jf.Solution:
    figure, axes = panels(2, 4, sharex=True)
    solutions = {k: jf.solve(model, START, np.linspace(0, 150, 601)) for k, model in models.items()}
    for label, solution in solutions.items():
        for number, panel in enumerate(axes):
            group, compartment = number // 4, "SEIR"[number % 4]
            panel.plot(solution.ts, solution[compartment][:, group], label=label)
            panel.set(title=f"{GROUPS[group]} {compartment}", xlabel="Time (days)", ylabel="People")
            panel.ticklabel_format(useOffset=False)
    if len(models) > 1:
        axes[0].legend()
    paper.figure(name, figure)
    return next(iter(solutions.values()))


def states(paper: Paper) -> None:
    (free,), (invaded, endemic) = jf.equilibria(two_groups(LOW)), jf.equilibria(two_groups(HIGH))
    paper.number("Disease-free S", (166075, 89425), free.state["S"], within=1e-9)
    paper.claim("It is stable at the low β", "yes", repr(free), free.stable)
    paper.claim("It is unstable at the high β", "yes", repr(invaded), not invaded.stable)
    swing = abs(np.imag(free.eigenvalues)).max()
    ours = f"largest imaginary part of an eigenvalue: {swing:g}"
    paper.claim("Solutions oscillate to it", "yes", ours, swing > 0)
    for group, printed, ours in zip(GROUPS, PRINTED, by_group(endemic), strict=True):
        paper.number(f"{group} endemic S, E, I, R", printed, ours, within=1e-5)
    swing = abs(np.imag(endemic.eigenvalues)).max()
    ours = f"stable: {bool(endemic.stable)}; largest imaginary part {swing:.3g}"
    paper.claim("Solutions oscillate to that", "yes", ours, endemic.stable and swing > 0)
    paper.number("Formula 12 for I₁*", formula_12(), endemic.state["I"][0], within=1e-5)

    draw(paper, "figure_2", {"": two_groups(LOW)})
    solution = draw(paper, "figure_3", {"": two_groups(HIGH)})
    figure, axes = panels(2, 3)
    for number, panel in enumerate(axes):
        group, name = number // 3, "EIR"[number % 3]
        panel.plot(solution["S"][:, group], solution[name][:, group], label="Course")
        panel.plot(
            endemic.state["S"][group], endemic.state[name][group], "o", label="Endemic state"
        )
        panel.set(title=GROUPS[group], xlabel="S (people)", ylabel=f"{name} (people)")
    axes[0].legend()
    paper.figure("figure_4_phase", figure)

    shares = (0.35, 0.65, 0.85)
    draw(paper, "figure_4_vaccination", {f"δ = {d}": two_groups(HIGH, d) for d in shares})
    change = by_group(jf.equilibria(two_groups(HIGH, 0.85))[1]) - by_group(endemic)
    for group, printed, steps in zip(GROUPS, ("−−−+", "+++−"), change, strict=True):
        ours = "".join("+" if step > 1e-3 else "−" if step < -1e-3 else "0" for step in steps)
        paper.claim(f"{group} endemic S, E, I, R as δ rises", printed, ours, printed == ours)


def thresholds(paper: Paper) -> None:
    for beta, printed in ((LOW, 0.47), (HIGH, 161)):
        label = f"at β = {digits(beta)}"
        paper.number(f"Equation 21 {label}", printed, equation_21(beta), within=0.012)
        groups = list(jf.r0(two_groups(beta), by="group").values())
        ours = f"{max(groups):.6g} (by group {digits(groups)})"
        paper.claim(f"R0 {label}", f"{printed}", ours, np.isclose(printed, max(groups), 0.012))
    shares, scales = np.linspace(0.01, 0.99, 99), np.linspace(0.1, 2, 99)
    r0 = jax.jit(jax.vmap(lambda scale, delta: jf.r0(two_groups(scale * HIGH, delta))))
    figure, (left, right) = panels(1, 2, sharey=True)
    index = [equation_21(HIGH, delta) for delta in shares]
    left.plot(shares, index, label="Equation 21")
    left.plot(shares, r0(np.ones(99), shares), "--", label="R0")
    left.set(xlabel="Vaccinated share, δ", ylabel="Reproduction number", ylim=(0, None))
    left.legend()
    rising = np.asarray(r0(scales, np.full(99, DELTA)))
    right.plot(scales, [equation_21(scale * HIGH) for scale in scales])
    right.plot(scales, rising, "--")
    right.set(xlabel="β₁ and β₂, as multiples of the endemic case")
    paper.figure("figure_5", figure)
    ours = f"it goes from {index[0]:.0f} to {index[-1]:.0f}"
    paper.claim("Equation 21 rises with δ", "yes", ours, index[-1] > index[0])
    ours = f"from {rising[0]:.0f} to {rising[-1]:.0f}"
    paper.claim("R0 rises with transmission", "yes", ours, (np.diff(rising) > 0).all())


def main() -> None:
    jf.setup()
    title = 'Changpuek and Pongsumpun, "Dynamical Model of Influenza Disease with Vaccination"'
    paper = Paper("two_group_seir", title)
    states(paper)
    thresholds(paper)
    paper.finish()


if __name__ == "__main__":
    main()
