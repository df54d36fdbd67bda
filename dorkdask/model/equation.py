"""What a `Problem` and an `Ensemble` have in common."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Self

import numpy as np
import scipy.sparse
import xarray as xr
from scipy.sparse.linalg import LinearOperator, onenormest, splu

from .. import tall
from ..algebra import Matrix, as_operator
from ..caching import cached_property
from ..errors import DorkTypeError, DorkValueError
from ..graph.tracing import Operand
from ..parameters.labels import Grid, aligned
from .clock import Clock, Time
from .fields import Layout, check_name
from .forcing import Placed, forcings_in, hosted
from .restart import SavedState


@dataclass(frozen=True, eq=False, repr=False)
class Equation:
    """``mass @ dX/dt = linear @ X + rhs`` over `t_span`, with labels for the result.

    Only its arguments and `shape` are public.
    """

    rhs: Callable[..., Operand] | None
    initial: Operand
    t_span: tuple[float, float]
    _: KW_ONLY
    linear: Operand = None
    mass: Operand = None
    weights: Operand = None
    coords: Mapping[str, Operand] | None = None
    name: str = "u"
    attrs: Mapping[str, object] | None = None
    arguments: str | None = field(default=None, init=False)
    """What a run file built it with, for a resumed run to compare."""
    _origin: Time = None
    """The datetime at which `t` is 0. It is an argument only so that a copy keeps it."""

    def __post_init__(self) -> None:
        if self.rhs is not None and not callable(self.rhs):
            raise DorkTypeError(f"rhs is a {type(self.rhs).__name__}; it must be a function")
        if (shape := np.shape(np.array(self.t_span, object))) != (2,):
            shown = f"of shape {shape}" if shape else repr(self.t_span)
            raise DorkValueError(
                f"t_span is {shown}, and must be a pair (start, end); the order of the arguments "
                "is rhs, initial, t_span"
            )
        clock = Clock.of(self.t_span, self._origin, isinstance(self.initial, SavedState))
        object.__setattr__(self, "t_span", clock.span)
        object.__setattr__(self, "_origin", clock.origin)
        for name in ("rhs", "noise", "initial", "derived"):
            if (function := getattr(self, name, None)) is not None:
                early = name in ("initial", "derived")
                object.__setattr__(self, name, hosted(function, self, early))
        for label in ("coords", "attrs"):
            if not isinstance(getattr(self, label), Mapping | None):
                raise DorkTypeError(f"{label} must be a dict, with names as its keys")

    def built_with(self, arguments: str) -> Self:
        """A copy that knows the `arguments` of the function that made it."""
        twin = replace(self)
        object.__setattr__(twin, "arguments", arguments)
        return twin

    def __getstate__(self) -> dict[str, object]:
        """Only the arguments travel. What was derived from them is derived again."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @property
    def clock(self) -> Clock:
        """What turns the user's times into values of `t`, which `t_span` holds, and back."""
        return Clock(self.t_span, self._origin)

    @property
    def forcings(self) -> list[Placed]:
        """Those that are read as the time goes on."""
        return forcings_in(self.rhs, getattr(self, "noise", None))

    @property
    def named_grid(self) -> Grid:
        """The labels of `coords`."""
        return {name: variable.values for name, variable in self._coordinates.items()}

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns of the state."""
        raise NotImplementedError

    @property
    def layout(self) -> Layout:
        """The fields that the rows hold."""
        raise NotImplementedError

    @cached_property
    def matrices(self) -> tuple[Matrix, ...]:
        """The zero, one or two matrices of `linear`."""
        if (linear := self.linear) is None:
            return ()
        pair = isinstance(linear, tuple | list) and len(linear) == 2 and np.ndim(linear[0]) != 1
        return tuple(_square("linear", given) for given in (linear if pair else [linear]))

    @cached_property
    def mass_matrix(self) -> scipy.sparse.csr_array | None:
        """`mass` for all rows. One for a single field's grid is repeated for each field."""
        if self.mass is None:
            return None
        if len(self.matrices) == 2:
            raise DorkValueError(
                "mass cannot be used with linear=(A, B); multiply A by its inverse"
            )
        layout = self.layout
        names, sizes = zip(*((f.name, math.prod(f.shape)) for f in layout.fields), strict=True)
        if isinstance(self.mass, Mapping):
            if unknown := self.mass.keys() - set(names):
                raise DorkValueError(f"mass has the key {unknown.pop()!r}; the fields are {names}")
            given = [self.mass.get(n, np.ones(size)) for n, size in zip(names, sizes, strict=True)]
            blocks = [_sparse_mass(aligned(one, layout.grids)) for one in given]
        elif (whole := _sparse_mass(aligned(self.mass, layout.grids))).shape[0] == layout.size:
            blocks, sizes = [whole], (layout.size,)
        else:
            blocks = [whole] * len(sizes)
        for block, size in zip(blocks, sizes, strict=True):
            if block.shape[0] != size:
                raise DorkValueError(f"mass has shape {block.shape}, but the state has {size} rows")
        matrix = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks, "csr"))
        _check_regular(matrix)
        return matrix

    @cached_property
    def root_weights(self) -> np.ndarray | None:
        """What each row is multiplied by before a norm is taken."""
        return None if self.weights is None else roots(self.layout.weights(self.weights))

    @property
    def _labels(self) -> Mapping[str, Operand]:
        return self.coords or {}

    @cached_property
    def _coordinates(self) -> dict[str, xr.Variable]:
        variables = {}
        for name, given in self._labels.items():
            check_name("coordinate", name)
            values = np.asarray(given)
            if values.ndim != 1 or not values.size:
                raise DorkValueError(f"coords[{name!r}] has shape {values.shape}; it must be 1-D")
            variables[name] = xr.Variable(name, values, dict(getattr(given, "attrs", {})))
        return variables

    @property
    def _grid(self) -> dict[str, int]:
        """The sizes of the coordinates."""
        return {name: variable.size for name, variable in self._coordinates.items()}

    def _on_coords(self, given: Operand) -> Operand:
        """A labelled array in the order of `coords`."""
        return aligned(given, [self._coordinates])

    def check_sizes(self) -> None:
        """Refuse a `linear`, `mass` or `weights` that does not fit the state."""
        for A, size, side in zip(self.matrices, self.shape, ("rows", "columns"), strict=False):
            if A.shape[0] != size:
                raise DorkValueError(f"linear has shape {A.shape}, but the state has {size} {side}")
        self.mass_matrix, self.root_weights  # noqa: B018

    def _check_sides(self, rows: Mapping[str, int], columns: str) -> None:
        """Refuse a labelled initial state that would come back transposed."""
        dims: tuple[str, ...] = getattr(self.initial, "dims", ())
        if len(dims) == 2 and (dims[0] == columns or dims[1] in rows):
            raise DorkValueError(
                f"initial has the dimensions {dims}, but the rows are {list(rows)} and the columns "
                f"{columns!r}; pass initial.T, or change coords"
            )

    def _describe(self, title: str, *details: str) -> str:
        clock = self.clock
        start, end = (clock.shown(t) if clock.dated else f"{t:g}" for t in self.t_span)
        linear = {0: [], 1: ["linear A"], 2: ["linear (A, B)"]}[len(self.matrices)]
        return f"<{title}: {', '.join([*details, *linear, f't from {start} to {end}'])}>"


def roots(weights: np.ndarray) -> np.ndarray:
    """Square roots near 1. A cell of size zero keeps a little weight, so that it has a value."""
    return np.sqrt(np.maximum(weights / weights.mean(), 1e-10))


def _square(name: str, given: Operand) -> Matrix:
    A = as_operator(given, name)
    if not isinstance(A, Matrix):
        raise DorkTypeError(f"{name} must be an array, a sparse matrix or a LinearOperator")
    if A.shape[0] != A.shape[1]:
        raise DorkValueError(f"{name} has shape {A.shape}; it must be square")
    values = A.A.data if scipy.sparse.issparse(A.A) else A.A
    if isinstance(values, np.ndarray) and not np.isfinite(values).all():
        raise DorkValueError(f"{name} holds NaN or infinite values")
    if isinstance(A.A, np.ndarray) and 30 * np.count_nonzero(A.A) < A.A.size > 40_000:
        return Matrix(scipy.sparse.csr_array(A.A), A.dtype)
    return A


def _sparse_mass(given: Operand) -> scipy.sparse.csr_array:
    if isinstance(given, LinearOperator) or np.isscalar(given):
        raise DorkTypeError("mass must be a sparse or dense matrix, or the vector of its diagonal")
    lumped = not scipy.sparse.issparse(given) and np.ndim(given) == 1
    A = _square("mass", scipy.sparse.diags_array(1.0 * np.asarray(given)) if lumped else given)
    return scipy.sparse.csr_array(tall.compute(A.A), dtype=np.result_type(A.dtype, float))


def _check_regular(M: scipy.sparse.csr_array) -> None:
    largest = abs(M).max(axis=1).toarray().ravel()
    remedy = "a constraint without a time derivative must be solved for in rhs"
    if not largest.all():
        raise DorkValueError(f"mass is singular: row {largest.argmin()} is zero; {remedy}")
    try:
        lu = splu((scipy.sparse.diags_array(1 / largest) @ M).tocsc())
        inverse = LinearOperator(M.shape, lu.solve, lambda v: lu.solve(v, "H"), dtype=M.dtype)
        regular = onenormest(inverse, t=1) < 1e13
    except RuntimeError:
        regular = False
    if not regular:
        raise DorkValueError(f"mass is singular: its rows depend on each other; {remedy}")
