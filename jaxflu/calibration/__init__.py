"""Fitting a model to data, and the uncertainty of the result."""

from ._constraints import Constraint
from ._fit import fit, log_density
from ._free import Free
from ._intervals import Intervals
from ._observation import Observation
from ._posterior import Posterior
from ._prediction import Prediction
from ._priors import Prior
from ._result import Fit
from ._samples import Samples
from ._saving import load
from ._scores import compare

__all__ = [
    "Constraint",
    "Fit",
    "Free",
    "Intervals",
    "Observation",
    "Posterior",
    "Prediction",
    "Prior",
    "Samples",
    "compare",
    "fit",
    "load",
    "log_density",
]
