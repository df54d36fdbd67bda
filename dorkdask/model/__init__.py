"""What a user describes: the equation, its fields and parameters, and the graph of its terms."""

from ..graph.program import Program, Timed
from ..graph.tracing import NotTraced, linear_map, pointwise
from ..parameters.parameters import Parameters, Values
from ..parameters.random_field import RandomField
from .ensemble import Ensemble
from .fields import Field, Layout
from .forcing import Forcing
from .outputs import Crossing, Integral, Peak
from .problem import Problem

__all__ = [
    "Crossing",
    "Ensemble",
    "Field",
    "Forcing",
    "Integral",
    "Layout",
    "NotTraced",
    "Parameters",
    "Peak",
    "Problem",
    "Program",
    "RandomField",
    "Timed",
    "Values",
    "linear_map",
    "pointwise",
]
