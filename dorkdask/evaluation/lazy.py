"""A function of all members that has no graph, on a low-rank state."""

from collections.abc import Callable

import numpy as np

from ..algebra import EVERY, Blockwise, Operator, traced
from ..errors import DorkTypeError, warn
from ..graph.tracing import origin_of
from ..model import Values

Function = Callable[[float, Operator | np.ndarray], object]


class LazyOrBlockwise:
    """As a lazy expression, and from the first call that has none, on a few members at a time.

    So whatever runs at full order also runs at low rank, and the whole matrix is never formed.
    `bound` gives the function for the parameters and the number of some members.
    """

    def __init__(
        self,
        lazy: Callable[[float, Operator], object],
        bound: Callable[[Values, int], Function],
        values: Values,
        rhs: object,
    ) -> None:
        self._lazy, self._bound, self._values, self._rhs = lazy, bound, values, rhs
        self._is_lazy = True

    def __call__(self, t: float, X: Operator) -> object:
        if self._is_lazy:
            try:
                return traced(self._lazy, t, X)
            except DorkTypeError as error:
                self._is_lazy = False
                where = origin_of(self._rhs)
                warn(f"rhs is evaluated at every point, which is slow. In {where}: {error}")

        def columns_at(columns: slice) -> np.ndarray:
            block = np.array(X.entries(EVERY, columns))
            own = {name: values[columns] for name, values in self._values.items()}
            value = np.array(self._bound(own, block.shape[1])(t, block))
            return np.broadcast_to(value, block.shape)

        return Blockwise(columns_at, X.rows, X.columns, X.dtype)
