"""Functions and objects of SciPy that are known to be linear or to act on each entry.

They are known by name, so that no part of SciPy is imported for a model that does not use it.
"""

import copy
import inspect
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import sparray
from scipy.sparse.linalg import LinearOperator, SuperLU

from ...errors import DorkValueError
from ..tables import pieces_of
from .array import Traced, fixed, holds_traced, traced, varies
from .declared import linear_map, pointwise
from .interpolants import interpolated, on_a_grid
from .linear import by_matrix, convolved, cumsum, floating_convolution, panels, trapezoid
from .matrices import diagonals
from .rules import RULES, Operand
from .tape import refuse

_LINEAR = {
    "signal": "convolve2d correlate correlate2d lfilter filtfilt sosfilt savgol_filter resample "
    "detrend hilbert",
    "linalg": "solve solve_banded solveh_banded solve_triangular solve_circulant solve_toeplitz "
    "lu_solve cho_solve cho_solve_banded matmul_toeplitz",
    "sparse": "spsolve spsolve_triangular",
    "integrate": "simpson cumulative_simpson romb",
    "fftpack": "fft ifft fft2 ifft2 fftn ifftn rfft irfft dct idct dst idst dctn idctn dstn idstn "
    "diff hilbert",
}
_POLYNOMIALS = ("poly1d", "Polynomial", "Chebyshev", "Legendre")
_INTERPOLANT_MAKERS = (
    *("interp1d", "CubicSpline", "PchipInterpolator", "Akima1DInterpolator", "CubicHermiteSpline"),
    *("make_interp_spline", "RegularGridInterpolator"),
)
_OF_DISTRIBUTIONS = ("pdf", "cdf", "sf", "logpdf", "ppf")


def _linear(function: Callable[..., Operand], *args: Operand, **kwargs: Operand) -> Operand:
    """A function that is linear in whichever one of its arguments varies."""
    places = [i for i, value in enumerate(args) if varies(value)]
    if not places:
        return function(*fixed(args), **fixed(kwargs))
    name, place = function.__name__, places[-1]
    if len(places) > 1 or (place == 0 and "solve" in name and len(args) > 1):
        refuse(f"the matrix or kernel of {name} varies", "use one that is the same for all members")
    before, after, kwargs = fixed(args[:place]), fixed(args[place + 1 :]), fixed(kwargs)
    before = tuple(np.array(a) if isinstance(a, np.ndarray) else a for a in before)
    try:
        return linear_map(partial(_between, function, before, after, kwargs))(traced(args[place]))
    except DorkValueError:
        refuse(f"{name} is not linear in what varies", "give it a fixed matrix or kernel")


def _between(function: Operand, before: tuple, after: tuple, kwargs: dict, x: Operand) -> Operand:
    return function(*before, x, *after, **kwargs)


def _convolve(
    function: Operand, in1: Operand, in2: Operand, mode: str = "full", **options: Operand
) -> Operand:
    a, v = traced(in1), traced(in2)
    if a.ndim > 1 and min(a.size, v.size) > 125:
        return _linear(function, a, v, mode, **options)
    if options.get("axes") is not None:
        return _linear(function, a, v, mode, **options)
    return (convolved if function.__name__ == "convolve" else floating_convolution)(a, v, mode)


def _cumulative_trapezoid(
    y: Operand, x: Operand = None, dx: Operand = 1.0, axis: int = -1, initial: Operand = None
) -> Operand:
    areas = cumsum(panels(y, x, dx, axis), axis)
    widths = [(int(i == axis % areas.ndim), 0) for i in range(areas.ndim)]
    return areas if initial is None else np.pad(areas, widths)


def _softmax(x: Operand, axis: Operand = None) -> Operand:
    return np.exp(x - _logsumexp(x, axis, keepdims=True))


def _logsumexp(a: Operand, axis: Operand = None, *, keepdims: bool = False) -> Operand:
    top = np.max(a := traced(a), axis, keepdims=True)
    result = top + np.log(np.exp(a - top).sum(axis, keepdims=True))
    return result if keepdims else np.squeeze(result, axis)


def _solve(function: Operand, a: Operand, b: Operand, **options: Operand) -> Operand:
    return _linear(function, a, b, **options) if options else RULES[np.linalg.solve](a, b)


_OURS: dict[tuple[str, str], Callable[..., Operand]] = {
    ("integrate", "trapezoid"): trapezoid,
    ("integrate", "cumulative_trapezoid"): _cumulative_trapezoid,
    ("special", "softmax"): _softmax,
    ("special", "logsumexp"): _logsumexp,
    ("sparse", "diags"): diagonals,
    ("sparse", "diags_array"): diagonals,
}
_WITH_FUNCTION: dict[tuple[str, str], Callable[..., Operand]] = {
    **{(part, name): _linear for part, names in _LINEAR.items() for name in names.split()},
    **{("signal", name): _convolve for name in ("convolve", "fftconvolve", "oaconvolve")},
    ("linalg", "solve"): _solve,
}


class _Known:
    """The original, except that its call, and those of its known methods, can be traced."""

    __array_ufunc__ = None

    def __init__(self, original: Operand, ours: Callable[..., Operand] | None) -> None:
        self._original, self._ours = original, ours

    def __call__(self, *args: Operand, **kwargs: Operand) -> Operand:
        if self._ours is None or not varies([args, list(kwargs.values())]):
            return self._original(*fixed(args), **fixed(kwargs))
        return self._ours(*args, **kwargs)

    def __getattr__(self, name: str) -> Operand:
        value = getattr(self._original, name)
        return known(value) or value

    def __matmul__(self, other: Operand) -> Operand:
        return self(other) if holds_traced(other) else self._original @ other

    __mul__ = __matmul__


def _solved(lu: SuperLU, b: Traced, trans: str = "N") -> Operand:
    if lu.shape[0] > 300 or trans != "N":
        return linear_map(partial(lu.solve, trans=trans))(b)
    return by_matrix(lu.solve(np.eye(lu.shape[0])), traced(b), 0)


def _of_interpolant(value: Operand) -> Callable[..., Operand] | None:
    """What traces the call of an interpolant or a polynomial."""
    if type(value).__name__ == "RegularGridInterpolator":
        return partial(on_a_grid, value)
    if (pieces := pieces_of(value)) is None:
        return pointwise(value) if type(value).__name__ in _POLYNOMIALS else None
    return partial(interpolated, value) if np.ndim(value(pieces.breaks[0])) else pointwise(value)


def _made_known(make: Callable[..., Operand], *args: Operand, **kwargs: Operand) -> Operand:
    """An interpolant that the model makes in each call."""
    return known(made := make(*fixed(args), **fixed(kwargs))) or made


def _scalable(A: Operand) -> Operand:
    """The same sparse array, whose ``*`` lets a traced number have its turn."""

    def times(self: Operand, other: Operand) -> Operand:
        return NotImplemented if isinstance(other, Traced) else type(A).__mul__(self, other)

    twin = copy.copy(A)
    twin.__class__ = type(type(A).__name__, (type(A),), {"__mul__": times})
    return twin


def known(value: Operand) -> Operand:
    """What stands in for a function or object of SciPy, or None."""
    owner, name = getattr(value, "__self__", None) if inspect.isroutine(value) else None, ""
    if inspect.isroutine(value):
        name = getattr(value, "__name__", "")
    if isinstance(value, sparray):
        return _scalable(value)
    if isinstance(value, SuperLU):
        return _Known(value, None)
    if isinstance(owner, SuperLU) and name == "solve":
        return _Known(value, partial(_solved, owner))
    if isinstance(owner, LinearOperator) and name in ("matvec", "rmatvec", "dot"):
        return _Known(value, linear_map(value))
    if isinstance(value, LinearOperator):
        return _Known(value, linear_map(value.dot))
    plain = (name and owner is None) or isinstance(value, type)
    home = value if plain else type(value if owner is None else owner)
    package, part, *_ = f"{getattr(home, '__module__', '')}..".split(".")
    if package not in ("numpy", "scipy"):
        return None
    if part == "interpolate" and getattr(value, "__name__", "") in _INTERPOLANT_MAKERS:
        return partial(_made_known, value)
    if name and owner is None:
        if package == "scipy" and (part, name) in _WITH_FUNCTION:
            return _Known(value, partial(_WITH_FUNCTION[part, name], value))
        return _Known(value, _OURS[part, name]) if (part, name) in _OURS else None
    if isinstance(value, np.vectorize) and value.signature is None:
        # Left to itself, it takes the type of all entries from the first one.
        each = np.vectorize(value.pyfunc, value.otypes or [float], excluded=value.excluded)
        return _Known(value, pointwise(each))
    if (ours := _of_interpolant(value)) is not None:
        return _Known(value, ours)
    if part == "stats" and name in _OF_DISTRIBUTIONS:
        return _Known(value, pointwise(value))
    holder = part == "stats" and hasattr(value, "pdf")
    return _Known(value, None) if holder and not isinstance(value, type) else None
