"""A model's graph, evaluated on dense blocks, on factors, or at a few sampled points."""

from .compiling import Kernel, compile
from .dense import by_member, cost_of
from .factors import OnFactors
from .partition import WHOLE, Partition
from .sampled import Reducer, Sampled, TermBasis, Terms
from .sketch import Sketch, as_complex, as_real
from .slabs import LEAST_ROWS, Slabs
from .splitting import Multiplier
from .system import Members, System, Term, increments

__all__ = [
    "LEAST_ROWS",
    "WHOLE",
    "Kernel",
    "Members",
    "Multiplier",
    "OnFactors",
    "Partition",
    "Reducer",
    "Sampled",
    "Sketch",
    "Slabs",
    "System",
    "Term",
    "TermBasis",
    "Terms",
    "as_complex",
    "as_real",
    "by_member",
    "compile",
    "cost_of",
    "increments",
]
