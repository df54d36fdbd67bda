"""Any members of an ensemble at full order, each with steps of its own where that can be done.

`started` gives a `Solution`, which goes to any time. Its `Method` comes from `fastest`, which races
the candidates on a few members, or from `rehearsed`, which also finds the tolerance of a step::

    method = fastest(dynamics, timing, members, [end]).settled()
    solution = started(dynamics, timing, method, members)
    solution.advance(0, end)
    X = solution.levels[0]
"""

from .fixed_steps import repeated
from .methods import obstacle, started
from .rehearsal import FINER, FINEST, Interrupted, Rehearsal, fastest, rehearsed, well_past
from .shared import block_width
from .solution import Method, Pause, Solution

__all__ = [
    "FINER",
    "FINEST",
    "Interrupted",
    "Method",
    "Pause",
    "Rehearsal",
    "Solution",
    "block_width",
    "fastest",
    "obstacle",
    "rehearsed",
    "repeated",
    "started",
    "well_past",
]
