"""A matrix differential equation."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..algebra import Operator, as_operator
from ..errors import DorkValueError
from ..tall import Axis
from .equation import RESERVED, Equation, points_in


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Equation):
    """The matrix equation ``dX/dt = linear @ X + rhs(t, X)``.

    Parameters
    ----------
    rhs : callable or None
        ``rhs(t, X)`` gets a `LowRank`, and returns any operator, or anything that broadcasts.
    initial : operator
        If it is chunked, so are the modes.
    t_span : (start, end)
    linear : matrix or (A, B), optional
        The stiff part. A pair means ``A X + X Bᵀ``.
    coords : dict, optional
        Coordinates for the rows, in C order, and then, if it has one, for the columns. By default
        those of `initial`, if it is a `DataArray`.
    name : str
        The name of the field.
    attrs : dict, optional
        Its attributes, such as ``units``.

    Examples
    --------
    >>> Problem(lambda t, X: X - X**3, np.ones((30, 20)), (0, 5))
    <Problem u: 30 x 20, t from 0 to 5>
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_linear()
        self._check_sides(*self._dimensions)

    @property
    def _labels(self) -> Mapping[str, Any]:
        dims = getattr(self.initial, "dims", ())
        if self.coords is None and hasattr(self.initial, "coords") and not RESERVED & {*dims}:
            labels = (self.initial[dim] for dim in dims)
            # A store cannot hold the tuples of a stacked dimension.
            return {A.name: range(A.size) if A.dtype.kind == "O" else A for A in labels}
        return super()._labels

    @cached_property
    def _operator(self) -> Operator:
        return as_operator(self.initial, "initial")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns of the state."""
        return self._operator.shape

    @cached_property
    def _dimensions(self) -> tuple[dict[str, int], str]:
        """The dimensions of the rows with their sizes, and the dimension of the columns."""
        (m, n), rows = self.shape, self._grid or {"x": self.shape[0]}
        *first, last = rows
        leading = {name: rows[name] for name in first}
        if first and points_in(leading) == m and rows[last] == n:
            return leading, last
        if points_in(rows) != m:
            raise DorkValueError(
                f"coords have sizes {rows}, which fit neither the {m} rows, "
                f"nor the rows and then the {n} columns"
            )
        return rows, "column" if "y" in rows else "y"

    def _start(self, columns: Axis) -> Operator:
        return self._operator

    def _bound_rhs(self, start: int, stop: int, lazy: bool) -> Any:
        return self.rhs

    def _column_coordinates(self) -> dict[str, Any]:
        return {}

    def __repr__(self) -> str:
        return self._describe("{} x {}".format(*self.shape))
