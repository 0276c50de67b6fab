"""Studies: from a TOML config to a result folder and its report."""

import lazy_loader

# Lazy, so that a config can be read before JAX is set up for it.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
