"""Thresholds, equilibria and long-run behaviour, for any model."""

from ._r0 import effective_r, next_generation, r0

__all__ = ["effective_r", "next_generation", "r0"]
