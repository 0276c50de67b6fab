"""Forecasts from any fit, FluSight hub submissions, and their scores."""

import lazy_loader

# Lazy, so that scoring a submission needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
