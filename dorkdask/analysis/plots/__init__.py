"""Plots of a saved dataset. Matplotlib is imported only when one is drawn."""

from .panels import Plots
from .sheet import overview

__all__ = ["Plots", "overview"]
