"""Interpolants of one variable, all held in one form: a polynomial between each two breaks."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .nodes import Apply, Call

Interpolant: TypeAlias = Any
"""An object of `scipy.interpolate`. It is known by name, so that this module is not imported."""

Values: TypeAlias = Callable[[np.ndarray], np.ndarray]
"""Gives a row for each of some arguments."""

_SHARP = 3e-4
"""Of a table's range. A step may pass over a break that bends the curve by less within a row.

So a sine with over 180 rows to a period counts as smooth. With 120 rows, passing over them was
measured to use up most of the default tolerance.
"""


class Pieces(NamedTuple):
    """How an interpolant is made: of polynomials of a `degree` that meet at sorted `breaks`."""

    breaks: np.ndarray
    degree: int
    closed_above: bool = False
    """Whether a break belongs to the piece that ends there."""
    period: float = 0.0


def pieces_of(table: Interpolant) -> Pieces | None:
    """None for anything but a piecewise polynomial of SciPy's in one variable."""
    names = {kind.__name__ for kind in type(table).__mro__ if kind.__module__.startswith("scipy.")}
    if "interp1d" in names:
        return _of_interp1d(table)
    if "UnivariateSpline" in names:
        knots = table.get_knots()
        return Pieces(np.unique(knots), len(table.get_coeffs()) - len(knots) + 1)
    if "BSpline" in names:
        breaks, degree = table.t[table.k : len(table.t) - table.k], table.k
    elif names & {"PPoly", "BPoly"}:
        breaks, degree = table.x, len(table.c) - 1
    else:
        return None
    period = float(np.ptp(breaks)) * (table.extrapolate == "periodic")
    return Pieces(np.unique(breaks), degree, period=period)


def _of_interp1d(table: Interpolant) -> Pieces | None:
    kind, x = getattr(table, "_kind", None), np.unique(table.x).astype(float)
    if kind in ("nearest", "nearest-up"):
        return Pieces(np.union1d(x[[0, -1]], table.x_bds), 0)
    if kind in ("previous", "next"):
        return Pieces(x, 0)
    if kind == "linear":
        return Pieces(x, 1, closed_above=True)
    return pieces_of(getattr(table, "_spline", None))


def of_grid(rows: np.ndarray, method: str) -> Pieces | None:
    """Those along one axis of a `RegularGridInterpolator`."""
    x = np.unique(rows).astype(float)
    if method == "nearest":
        return Pieces(np.union1d(x[[0, -1]], (x[1:] + x[:-1]) / 2), 0)
    degree = {"linear": 1, "slinear": 1, "cubic": 3, "quintic": 5}.get(method)
    return None if degree is None else Pieces(x, degree)


class Table(Call):
    """An entrywise function of an argument and the number of a column.

    With ``i = searchsorted(breaks, x, "right")`` it is the polynomial in ``x - origins[i]`` that
    has the ``coefficients[:, i, column]``, highest first. With a `period`, `x` is first brought
    into the one that begins at ``breaks[0]``. If `bounded`, the outer two pieces are an error.
    """

    def __init__(self, values: Values, pieces: Pieces) -> None:
        self._values, self._pieces, self.period = values, pieces, pieces.period
        given = pieces.breaks.astype(float)
        above = np.nextafter(given, np.inf)
        if pieces.degree == 0:  # the value at a break is a piece of its own
            self.breaks = np.union1d(given, above)
        else:
            inner = (above if pieces.closed_above else given)[1:-1]
            self.breaks = np.concatenate([given[:1], inner, above[-1:]])
        extent = given[-1] - given[0] or 1.0
        self.origins = np.append(given[0] - extent, self.breaks)
        widths = np.diff(self.origins, append=given[-1] + extent)
        shares = np.arange(pieces.degree + 1) / (pieces.degree + 1)
        offsets = (shares + shares[1:2].sum() / 2)[:, None] * widths
        self.coefficients, self.bounded = _fitted(values, self.origins, self.origins + offsets)
        super().__init__(_tabulated, self.breaks, self.origins, self.coefficients)

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        x, columns = values
        if self.period:
            x = self.breaks[0] + (x - self.breaks[0]) % self.period
        elif self.bounded and (outside := (x < self.breaks[0]) | (x >= self.breaks[-1])).any():
            self._values(np.asarray(x)[outside][:1])  # for the interpolant's own error
        return super().__call__(x, columns)

    def kinks(self) -> np.ndarray:
        """The breaks at which it jumps, or bends so much that a step must end there."""
        breaks, C = self._pieces.breaks.astype(float), self.coefficients
        middles = np.pad(breaks, 1, "reflect", reflect_type="odd")
        middles = (middles[1:] + middles[:-1]) / 2
        piece = np.searchsorted(self.breaks, middles, "right")
        origins = self.origins[piece]
        if self.period:
            piece[[0, -1]] = piece[[-2, 1]]
            origins[[0, -1]] = origins[[-2, 1]] + [-self.period, self.period]

        def extended(own: slice, to: slice) -> np.ndarray:
            return _horner(C[:, piece[own]], (middles[to] - origins[own])[:, None])

        left, right = slice(-1), slice(1, None)
        own = extended(slice(None), slice(None))
        gaps = np.fmax(abs(extended(left, right) - own[1:]), abs(extended(right, left) - own[:-1]))
        ends = _horner(C[:, piece[1:-1]], (breaks[1:] - origins[1:-1])[:, None])
        inside = np.concatenate([own[1:-1], ends, C[-1, 1:2]])
        spread = np.fmax.reduce(abs(inside - np.fmax.reduce(inside)), None)
        rounding = 1e-9 * np.fmax.reduce(abs(inside), None)
        return breaks[np.fmax.reduce(gaps, 1) > max(_SHARP * spread, rounding)]


def _tabulated(
    x: np.ndarray, columns: np.ndarray, breaks: np.ndarray, origins: np.ndarray, C: np.ndarray
) -> np.ndarray:
    piece = np.searchsorted(breaks, x, "right")
    return _horner(C[:, piece, np.asarray(columns).astype(int, copy=False)], x - origins[piece])


def _horner(C: np.ndarray, x: np.ndarray) -> np.ndarray:
    total = C[0]
    for coefficient in C[1:]:
        total = total * x + coefficient
    return total


@np.errstate(all="ignore")
def _fitted(values: Values, origins: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, bool]:
    """The polynomials through the values at a column of points each, by divided differences."""

    def at(x: np.ndarray) -> np.ndarray:
        y = np.asarray(values(x.ravel()))
        return y.reshape(*x.shape, -1).astype(np.result_type(y, float), copy=False)

    try:
        Y, bounded = at(points), False
    except ValueError:
        Y, bounded = np.pad(at(points[:, 1:-1]), [(0, 0), (1, 1), (0, 0)]), True
        Y[:, [0, -1]] = np.nan
    offsets = (points - origins)[..., None]
    for k in range(1, len(Y)):
        gaps = offsets[k:] - offsets[:-k]
        Y[k:] = (Y[k:] - Y[k - 1 : -1]) / np.where(gaps > 0, gaps, np.inf)
    for k in reversed(range(len(Y) - 1)):  # from Newton's form to powers
        Y[k:-1] -= offsets[k] * Y[k + 1 :]
    return np.ascontiguousarray(Y[::-1]), bounded


def table_of(node: Apply) -> Table | None:
    """The function of a node as a `Table` of its first input, if it is any interpolant.

    One that has no second input has a single column.
    """
    function = node.function
    if isinstance(function, Table):
        return function
    if not isinstance(function, Call) or len(node.inputs) > 1:
        return None
    if function.func is np.interp:
        names = "xp", "fp", "left", "right", "period"
        given: dict[str, Any] = dict(zip(names, function.fixed, strict=False)) | function.options
        xp, period = given["xp"], abs(given.get("period") or 0)
        breaks = np.union1d(xp % period, [0, period]) if period else np.unique(xp)
        pieces: Pieces | None = Pieces(breaks, 1, period=period)
    else:
        pieces = pieces_of(getattr(function.options.get("call"), "function", None))
    return None if pieces is None or len(pieces.breaks) < 2 else Table(function, pieces)
