"""Fit a model to observations: a surrogate, a sampler of the posterior, and a filter."""

from .calibration import Calibration, calibrate
from .surrogates import Surrogate, surrogate

__all__ = ["Calibration", "Surrogate", "calibrate", "surrogate"]
