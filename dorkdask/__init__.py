"""Dynamical low-rank approximation on Dask."""

from .errors import DorkError, DorkWarning

__all__ = ["DorkError", "DorkWarning"]
