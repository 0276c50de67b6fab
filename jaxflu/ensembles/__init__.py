"""Many runs of one model."""

from ._ensemble import Ensemble, ensemble
from ._outputs import attack_rate
from ._peak import peak

__all__ = ["Ensemble", "attack_rate", "ensemble", "peak"]
