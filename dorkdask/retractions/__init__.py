"""Ways back to a low rank: retractions, rank rules and compression."""

from .adaptive import Adaptive, Ledger, RankRule
from .base import Retraction
from .entry import compress, discover_rank, retract
from .gradient_descent import GradientDescent
from .perturbative import ClassicPerturbative, Perturbative
from .robust import Robust
from .subspace_iteration import SubspaceIteration
from .truncated_svd import TruncatedSVD

__all__ = [
    "Adaptive",
    "ClassicPerturbative",
    "GradientDescent",
    "Ledger",
    "Perturbative",
    "RankRule",
    "Retraction",
    "Robust",
    "SubspaceIteration",
    "TruncatedSVD",
    "compress",
    "discover_rank",
    "retract",
]
