"""The pieces in which each of some members goes through a panel that was too wide for it.

They are halves, quarters and so on of the panel, so that members who must share their times can.
"""

import numpy as np

_PARTS = 2**24
"""A piece is at least one of so many parts of its panel."""

_MOST_ROUNDS = 600
"""What is still rough after so many pieces is rough everywhere, and is taken as it comes."""


class Pieces:
    """Of the panel from `a` to `b`.

    Attributes
    ----------
    live
        The members that are not through.
    """

    def __init__(self, a: float, b: float, count: int) -> None:
        self._a, self._b, self._rounds, self.live = a, b, 0, np.arange(count)
        self._done, self._size = np.zeros(count, int), np.full(count, _PARTS // 2)
        self._limit = np.full(count, np.inf)
        # Nodes must stay many roundings apart.
        spacing = 2**10 * np.spacing(max(abs(a), abs(b))) * _PARTS / (b - a)
        self._least = int(min(2 ** np.ceil(np.log2(max(spacing, 1))), _PARTS // 2))

    def next(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """For each live member its nodes, as a column, and whether no piece will be shorter."""
        live, a, b = self.live, self._a, self._b
        done, size = self._done[live], self._size[live]
        while (beyond := (done + size >= self._limit[live]) & (size > self._least)).any():
            size[beyond] //= 2
        self._size[live] = size
        low, high = (
            np.where(n == _PARTS, b, a + (b - a) * n / _PARTS) for n in (done, done + size)
        )
        return np.linspace(low, high, degree + 1), (size <= self._least) | self._is_late

    @property
    def _is_late(self) -> bool:
        return self._rounds > _MOST_ROUNDS

    def keep_before(self, member: int, t: float) -> None:
        """Close in on the time at which it has failed."""
        self._limit[member] = (t - self._a) / (self._b - self._a) * _PARTS

    def judge(self, good: np.ndarray, ended: np.ndarray) -> None:
        """The live members whose piece was `good` go on, and the others try a shorter one."""
        live, self._rounds = self.live, self._rounds + 1
        size = self._size[live]
        self._done[live] = done = self._done[live] + good * size
        longer = np.minimum(4 * size, done & -done)  # a piece starts at a multiple of its size
        self._size[live] = np.where(good, longer, np.maximum(size // 4, self._least))
        self._limit[live[done >= self._limit[live]]] = np.inf
        self.live = live[~ended & (done < _PARTS)]
