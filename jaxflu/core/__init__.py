"""Models, flows, rates, parameter paths, errors and `setup`."""

import lazy_loader

# Lazy, so that the data readers and the command line can use the errors without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
