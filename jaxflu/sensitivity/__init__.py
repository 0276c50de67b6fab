"""Which parameters matter: local derivatives, Sobol indices, Morris, PRCC and derivative bounds."""

from ._dgsm import DGSM, dgsm
from ._indices import Indices
from ._local import Local, local
from ._morris import Morris, morris
from ._prcc import PRCC, prcc
from ._response import response
from ._sobol import Sobol, sobol

__all__ = [
    "DGSM",
    "PRCC",
    "Indices",
    "Local",
    "Morris",
    "Sobol",
    "dgsm",
    "local",
    "morris",
    "prcc",
    "response",
    "sobol",
]
