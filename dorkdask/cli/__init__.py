"""The ``dorkdask`` command, its run files and its parameter tables."""

from .commands import main

__all__ = ["main"]
