"""What the entries of a traced array hold, as it is read and written."""

import numpy as np

from ..nodes import Node, gather
from .tape import spend


class Buffer:
    """The memory that an array and its views share."""

    def __init__(self, node: Node) -> None:
        self.dtype, self.places = node.dtype, np.arange(node.size)
        self._sources, self._total = [node], node.size
        self._origin: np.ndarray | None = None
        """For each place, where it is in the sources laid end to end, once something was set."""

    def read(self, index: np.ndarray) -> Node:
        """What these places hold now."""
        if self._origin is None and index.base is self.places and self._is_whole(index):
            return self._sources[0]
        spend(index.size + len(self._sources))
        found = index.copy() if self._origin is None else np.asarray(self._origin[index])
        return gather(self._sources, found, self.dtype)

    def write(self, index: np.ndarray, node: Node, entries: np.ndarray) -> None:
        """Put these entries of a node in these places."""
        spend(1)
        if self._origin is None:
            self._origin = self.places.copy()
        self._origin[index] = self._total + entries
        self._sources.append(node)
        self._total += node.size

    def _is_whole(self, index: np.ndarray) -> bool:
        return index.size == self.places.size and index.flags.c_contiguous
