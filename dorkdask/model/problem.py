"""A matrix differential equation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..algebra import Operator, as_operator, floating
from ..caching import cached_property
from ..errors import DorkValueError
from ..graph.tracing import Operand
from .display import as_html
from .equation import Equation, roots
from .fields import RESERVED, Field, Layout
from .habits import check_call


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Equation):
    """The matrix equation ``mass @ dX/dt = linear @ X + rhs(t, X)``.

    Parameters
    ----------
    rhs : callable or None
        ``rhs(t, X)`` gets a `LowRank`, and returns any operator, or anything that broadcasts.
    initial : operator
        If it is chunked, so are the modes.
    t_span : (start, end)
    linear : matrix or (A, B), optional
        The stiff part. A pair means ``A X + X Bᵀ``.
    mass : matrix, optional
        Sparse or dense, or the vector of a diagonal one.
    weights : array or (rows, columns), optional
        Cell sizes, which every norm and tolerance uses: one for each row, or a pair of vectors,
        or their outer product.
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
        check_call("rhs", self.rhs, "t, X", ", or use an Ensemble if it has parameters")
        self.check_sizes()
        self._check_sides(*self._dimensions)

    @property
    def _labels(self) -> Mapping[str, Operand]:
        dims = getattr(self.initial, "dims", ())
        if self.coords is None and hasattr(self.initial, "coords") and not RESERVED & {*dims}:
            labels = (self.initial[dim] for dim in dims)
            # A store cannot hold the tuples of a stacked dimension.
            return {A.name: range(A.size) if A.dtype.kind == "O" else A for A in labels}
        return super()._labels

    @cached_property
    def operator(self) -> Operator:
        """The initial state."""
        return as_operator(self._on_coords(self.initial), "initial")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns of the state."""
        return self.operator.shape

    @property
    def dtype(self) -> np.dtype:
        """The type of the initial state."""
        return floating(self.operator.dtype)

    @cached_property
    def _dimensions(self) -> tuple[dict[str, int], str]:
        """The dimensions of the rows with their sizes, and the dimension of the columns."""
        (m, n), rows = self.shape, self._grid or {"x": self.shape[0]}
        *first, last = rows
        leading = {name: rows[name] for name in first}
        if first and math.prod(leading.values()) == m and rows[last] == n:
            return leading, last
        if math.prod(rows.values()) != m:
            raise DorkValueError(
                f"coords have sizes {rows}, which fit neither the {m} rows, "
                f"nor the rows and then the {n} columns"
            )
        return rows, "column" if "y" in rows else "y"

    @cached_property
    def layout(self) -> Layout:
        """The one field that the rows hold."""
        field = Field(self.name, self._dimensions[0], self.attrs or {})
        return Layout((field,), self._coordinates)

    @property
    def columns(self) -> str:
        """The dimension of the columns."""
        return self._dimensions[1]

    @cached_property
    def _sides(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The weights of the rows and of the columns."""
        (m, n), given = self.shape, self._on_coords(self.weights)
        if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]):
            along = Layout((Field(self.columns, {self.columns: n}, {}),), self._coordinates)
            return self.layout.weights(given[0]), along.weights(given[1])
        if given is None or n == 1 or np.ndim(given) < 2 or np.size(given) != m * n:
            return None if given is None else self.layout.weights(given), None
        whole = np.reshape(np.asarray(given, float), (m, n))
        rows, columns = self.layout.weights(whole.sum(axis=1)), whole.sum(axis=0)
        if whole.min() < 0 or not np.allclose(np.outer(rows, columns / rows.sum()), whole, atol=0):
            raise DorkValueError(
                "weights must be a size for each row times a size for each column, none negative"
            )
        return rows, columns

    @cached_property
    def root_weights(self) -> np.ndarray | None:
        """What each row is multiplied by before a norm is taken."""
        return None if self._sides[0] is None else roots(self._sides[0])

    @cached_property
    def column_root_weights(self) -> np.ndarray | None:
        """The same for each column."""
        return None if self._sides[1] is None else roots(self._sides[1])

    def _repr_html_(self) -> str:
        return as_html(self, [], None)

    def __repr__(self) -> str:
        return self._describe(f"Problem {self.name}", "{} x {}".format(*self.shape))
