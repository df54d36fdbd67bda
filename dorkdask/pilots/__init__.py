"""Evolve a large ensemble through a few of its members.

The *pilots* run at full order. For each window of a few steps they give modes, and a small graph
on the coefficients of those modes. Every member, a *follower*, then repeats the window's steps on
that graph, at a cost that does not depend on the number of points. *Witnesses* also run at full
order, but do not shape the modes, so they measure the followers' error.
"""

from .block import Tuning
from .reduction import Target, Unfit
from .regularity import obstacle
from .selection import pilots_wanted, witnesses_of
from .windows import Pilots, PilotState, SavedModes, WindowResult
from .witnesses import Witnesses

__all__ = [
    "PilotState",
    "Pilots",
    "SavedModes",
    "Target",
    "Tuning",
    "Unfit",
    "WindowResult",
    "Witnesses",
    "obstacle",
    "pilots_wanted",
    "witnesses_of",
]
