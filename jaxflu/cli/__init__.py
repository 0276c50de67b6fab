"""The `jaxflu` command: argument parsing and messages only."""

from ._app import main

__all__ = ["main"]
