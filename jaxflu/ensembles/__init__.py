"""Many runs of one model."""

from ._ensemble import Ensemble, ensemble

__all__ = ["Ensemble", "ensemble"]
