"""Fit a model to observations: a surrogate, a sampler of the posterior, and a filter."""

from .calibration import Calibration, calibrate
from .filter import assimilate
from .surrogates import Surrogate, surrogate

__all__ = ["Calibration", "Surrogate", "assimilate", "calibrate", "surrogate"]
