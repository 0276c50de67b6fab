"""Surveillance files, as they are published and as people save them. Nothing here needs JAX."""

import lazy_loader

# Lazy, so that a series made from arrays, or a config's decoding, needs no pandas.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
