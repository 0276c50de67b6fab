"""Thresholds, equilibria and long-run behaviour, for any model."""

from ._attractor import Attractor, attractor
from ._equilibria import Equilibrium, equilibria
from ._orbit import Orbit, periodic_orbit
from ._r0 import effective_r, next_generation, r0
from ._regimes import Regimes, bifurcation
from ._step_check import StepCheck, step_check
from ._strains import invasion_numbers, strain_r0
from ._thresholds import threshold, vaccination_threshold

__all__ = [
    "Attractor",
    "Equilibrium",
    "Orbit",
    "Regimes",
    "StepCheck",
    "attractor",
    "bifurcation",
    "effective_r",
    "equilibria",
    "invasion_numbers",
    "next_generation",
    "periodic_orbit",
    "r0",
    "step_check",
    "strain_r0",
    "threshold",
    "vaccination_threshold",
]
