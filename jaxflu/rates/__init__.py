"""Functions of time, for any field of a model that is annotated `Rate`."""

from jaxflu.core._rate import Constant, Product

from ._cosine import Cosine

__all__ = ["Constant", "Cosine", "Product"]
