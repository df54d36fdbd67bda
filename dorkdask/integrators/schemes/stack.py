"""The vectors that the stages of a step combine."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from ..flows.flow import Slope


class Stack:
    """Holds up to `room` states and slopes. Arrays lie side by side, and combine in one pass."""

    def __init__(self, first: Slope, room: int) -> None:
        self._lazy: dict[int, Slope] = {}
        self._arrays: np.ndarray | None = None
        self._count = 0
        if isinstance(first, np.ndarray):
            self._arrays = np.empty((room, *first.shape), np.result_type(first, float))
        self.push(first)

    def push(self, A: Slope) -> None:
        """Add one."""
        self.put(self._count, A)
        self._count += 1

    def put(self, place: int, A: Slope) -> None:
        """Replace one, or fill the first place that is free."""
        if self._arrays is None:
            self._lazy[place] = A
        else:
            np.copyto(self._arrays[place], A)

    def combine(self, weights: Sequence[float] | np.ndarray) -> Slope:
        """The weighted sum of the first ones."""
        if self._arrays is None:
            pairs = zip(weights, self._lazy.values(), strict=False)
            return reduce(add, (float(weight) * A for weight, A in pairs if weight))
        used = self._arrays[: len(weights)]
        flat = np.dot(weights, used.reshape(len(used), -1).view(float))
        return flat.view(used.dtype).reshape(used.shape[1:])
