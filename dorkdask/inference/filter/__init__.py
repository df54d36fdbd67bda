"""An ensemble Kalman filter on the factors of the state.

A *cycle* is a forecast to the next readings, and an update. The forecast is a restart from the
coefficients, which keeps the model's graph and native code. The update is a small matrix times the
coefficients, and is made from sums over the members.
"""

from .entry import assimilate

__all__ = ["assimilate"]
