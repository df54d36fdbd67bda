"""Turn a function of one member into a graph, by calling it with arrays that record their use.

To support another function of NumPy, register a rule for it in the module of its kind.
"""

from . import (  # noqa: F401 (their rules)
    fourier,
    linear,
    matrices,
    nonlinear,
    polynomials,
    products,
    rearranging,
    solving,
)
from .array import Traced, traced
from .declared import is_declared, linear_map, pointwise
from .libraries import origin_of
from .rules import Operand
from .trace import NotTraced, Trace, Tracer

__all__ = [
    "NotTraced",
    "Operand",
    "Trace",
    "Traced",
    "Tracer",
    "is_declared",
    "linear_map",
    "origin_of",
    "pointwise",
    "traced",
]
