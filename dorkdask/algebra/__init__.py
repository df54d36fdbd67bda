"""`LowRank`, and lazy m × n expressions that only ever multiply tall matrices."""

from .operator import Operator  # isort: skip (first, because it imports the rest when done)
from .arithmetic import as_operator
from .factored import Factored, LowRank
from .image import Image

__all__ = ["Factored", "Image", "LowRank", "Operator", "as_operator"]
