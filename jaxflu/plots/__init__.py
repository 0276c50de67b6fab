"""Matplotlib figures. Results draw themselves with `.plot()`."""

__all__ = []
