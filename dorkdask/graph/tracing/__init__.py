"""Turn a function of one member into a graph, by calling it with arrays that record their use.

To support another function of NumPy, write it in the module of its kind, from `entrywise`,
`by_matrix` or other NumPy functions, and decorate it with ``@rule(np.name)``. It then runs on every
route. An entrywise function gets vector code from a row in ``evaluation/native/entrywise.py``, and
otherwise calls back. A model that is not traced gives the right values too, so test that there is
no warning. List the function in docs/models.md.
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
