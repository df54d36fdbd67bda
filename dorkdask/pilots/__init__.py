"""Evolve a large ensemble through a few of its members.

The *pilots* run at full order. For each window of a few steps they give modes, and a small graph
on the coefficients of those modes. Every member, a *follower*, then repeats the window's steps on
that graph, at a cost that does not depend on the number of points. Validation members go with the
pilots but do not shape the modes, so they tell when a window is good enough. *Witnesses* have no
say at all: they are drawn at random and run at full order, to measure the followers' error.
"""

from .block import Tuning
from .budget import Work
from .measuring import Reference
from .policy import POLICY
from .regularity import obstacle
from .selection import pilots_wanted, witnesses_of
from .target import Target, Unfit
from .windows import Pilots, PilotState, SavedModes, WindowResult
from .witnesses import Witnesses

__all__ = [
    "POLICY",
    "PilotState",
    "Pilots",
    "Reference",
    "SavedModes",
    "Target",
    "Tuning",
    "Unfit",
    "WindowResult",
    "Witnesses",
    "Work",
    "obstacle",
    "pilots_wanted",
    "witnesses_of",
]
