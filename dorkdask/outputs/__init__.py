"""Outputs: series in time, peaks, integrals and crossings, and members that stop or fail.

Time is cut into *panels*. Members land on the few nodes of each, where the outputs' functions are
read, and a polynomial through those readings gives all that lies between. So any route that can
land on a time has outputs, and their number of times does not matter.
"""

from .panels import Panel, Panels
from .plan import Names, OutputPlan
from .recorder import Recorder
from .rehearsal import TooRough, with_edges, with_scales
from .tally import Tallied, Tally, Wanted

__all__ = [
    "Names",
    "OutputPlan",
    "Panel",
    "Panels",
    "Recorder",
    "Tallied",
    "Tally",
    "TooRough",
    "Wanted",
    "with_edges",
    "with_scales",
]
