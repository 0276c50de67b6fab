"""The best use of a limited intervention, found by gradients through the solver."""

from ._campaign import Campaign
from ._contact_reduction import ContactReduction
from ._optimise import optimise
from ._plan import Plan

__all__ = ["Campaign", "ContactReduction", "Plan", "optimise"]
