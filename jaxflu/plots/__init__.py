"""Matplotlib figures. Results draw themselves with `.plot()`."""

import lazy_loader

# Lazy, so that drawing a data series needs no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
