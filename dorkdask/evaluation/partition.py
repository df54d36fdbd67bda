"""Who holds which rows of the vectors of a graph."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse

from ..graph.nodes import Node
from ..tall import Rows


class Partition:
    """One process holds them all. In `Slabs`, each worker of a group holds some.

    Vectors of one length are laid out alike, and arrays have only the rows that are held.
    """

    def rows(self, size: int) -> Rows:
        """Of the vectors of this length."""
        return Rows(size)

    def local(self, outputs: Sequence[Node]) -> Sequence[Node]:
        """The held rows of some nodes, from those of the state and whole other inputs."""
        return outputs

    def times(self, A: np.ndarray | scipy.sparse.csr_array, B: np.ndarray) -> np.ndarray:
        """``A @ B``."""
        return A @ B

    def mapped(
        self, function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, int], B: np.ndarray
    ) -> np.ndarray:
        """Any map that acts on each whole column as a matrix of this shape would."""
        return function(B)


WHOLE = Partition()
