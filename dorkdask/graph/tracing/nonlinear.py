"""Rules for entrywise functions that are not ufuncs, and for what is composed of them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse

from ..nodes import Call
from .array import Traced, cast, entrywise, fixed, is_narrow, traced, varies
from .linear import axes_of, by_matrix, cumsum, floating, mean, terms_of, total, typed_total
from .rearranging import moved
from .rules import RULES, Operand, rule
from .selected import Places
from .tape import refuse


def _of_each(
    function: Callable[..., np.ndarray], a: Operand, *args: Operand, **kw: Operand
) -> Traced:
    what = f"an argument of np.{function.__name__}"
    return entrywise(Call(function, *fixed(args, what), **fixed(kw, what)), a)


for _function in (
    *(np.angle, np.sinc, np.i0, np.round, np.around, np.fix, np.digitize),
    *(np.isposinf, np.isneginf, np.isreal, np.iscomplex, np.isin),
):
    RULES[_function] = partial(_of_each, _function)


@rule(np.nan_to_num)
def _nan_to_num(x: Operand, copy: bool = True, *args: Operand, **kw: Operand) -> Traced:
    finite = _of_each(np.nan_to_num, x, *(True,) * bool(args), *args, **kw)
    if copy or not isinstance(x, Traced) or not x.ndim:
        return finite
    x[...] = finite
    return x


@rule(np.where)
def where(condition: Operand, *choices: Operand) -> Operand:
    """As `numpy.where`."""
    return entrywise(np.where, condition, *choices) if choices else _nonzero(condition)


@rule(np.nonzero)
def _nonzero(a: Operand) -> Operand:
    if not varies(a):
        return np.nonzero(fixed(a))
    mask = a.copy() if a.dtype.kind == "b" else a != 0
    return tuple(Places(mask, axis) for axis in range(a.ndim))


RULES[np.flatnonzero] = lambda a: _nonzero(np.ravel(a))[0]


def _place_in(v: np.ndarray, table: np.ndarray, side: Operand) -> np.ndarray:
    return np.searchsorted(table, v, side)


@rule(np.searchsorted)
def _searchsorted(a: Operand, v: Operand, side: str = "left") -> Traced:
    return _of_each(_place_in, v, np.array(a), side)


@rule(np.unwrap)
def _unwrap(p: Operand, *, axis: int = -1, period: float = 2 * np.pi) -> Operand:
    steps = np.diff(p, axis=axis, prepend=np.take(p, [0], axis))
    turns = np.sign(steps) * np.ceil(abs(steps) / period - 0.5)
    return p - period * np.cumsum(turns, axis)


@rule(np.select)
def _select(condlist: Operand, choicelist: Operand, default: Operand = 0) -> Operand:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


@rule(np.choose)
def _choose(a: Operand, choices: Operand) -> Operand:
    return _select([np.equal(a, i) for i in range(len(choices))], list(choices))


@rule(np.piecewise)
def _piecewise(x: Operand, condlist: Operand, funclist: Operand, *args: Operand) -> Operand:
    conditions = list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    values = [f(x, *args) if callable(f) else f for f in funclist]
    default = values.pop() if len(values) > len(conditions) else np.zeros_like(x)
    result = _select(conditions[::-1], values[::-1], default)
    return result if x.dtype.kind in "fc" else result.astype(x.dtype)


@rule(np.clip)
def _clip(a: Operand, a_min: Operand = None, a_max: Operand = None, **limits: Operand) -> Traced:
    low, high = limits.get("min", a_min), limits.get("max", a_max)
    a = traced(a).copy() if low is None else entrywise(np.maximum, a, low)
    return a if high is None else entrywise(np.minimum, a, high)


@rule(np.isclose)
def _isclose(a: Operand, b: Operand, rtol: float = 1e-5, atol: float = 1e-8) -> Traced:
    return entrywise(Call(np.isclose, rtol, atol), a, b)


@rule(np.linspace)
def _linspace(
    start: Operand, stop: Operand, num: int = 50, endpoint: bool = True, retstep: bool = False
) -> Operand:
    span = traced(stop) - start
    points = start + np.multiply.outer(np.linspace(0, 1, num, endpoint), span)
    return (points, span / (num - endpoint)) if retstep else points


RULES[np.logspace] = lambda a, b, num=50, endpoint=True, base=10.0: (
    base ** _linspace(a, b, num, endpoint)
)
RULES[np.geomspace] = lambda a, b, *args, **kw: a * (b / a) ** np.linspace(0, 1, *args, **kw)


@rule(np.interp)
def _interp(x: Operand, xp: Operand, fp: Operand, *args: Operand, **options: Operand) -> Traced:
    if varies(xp) and not (args or options):
        return _on_moving_knots(traced(x), traced(xp), traced(fp))
    xp = np.array(xp)
    if not traced(fp).node.varies:
        return _of_each(np.interp, x, xp, np.array(fp), *args, **options)
    if args or options:
        refuse("np.interp has left, right or period, and values that vary", "extend the table")
    x, fp = traced(x), traced(fp)
    if x.node.varies:
        hats = [_of_each(np.interp, x, xp, unit) for unit in np.eye(len(xp))]
        return total(np.stack(hats, -1) * fp, -1)
    place = np.interp(np.ravel(np.asarray(x)), xp, np.arange(len(xp)))
    below, rows = np.minimum(place.astype(int), max(len(xp) - 2, 0)), np.arange(x.size)
    weights = np.concatenate([1 + below - place, place - below])
    places = np.tile(rows, 2), np.concatenate([below, np.minimum(below + 1, len(xp) - 1)])
    return by_matrix(scipy.sparse.csr_array((weights, places), (x.size, len(xp))), fp, 0).reshape(
        x.shape
    )


def _on_moving_knots(x: Operand, xp: Operand, fp: Operand) -> Traced:
    covered = np.clip((x[..., None] - xp[:-1]) / np.diff(xp), 0, 1)
    return fp[0] + total(covered * np.diff(fp), -1)


def _reduced(
    ufunc: np.ufunc, a: Operand, axis: Operand = None, *, keepdims: bool = False, **more: Operand
) -> Traced:
    """Halves are merged until one is left."""
    a = traced(a)
    axes = axes_of(a, axis)
    kept = tuple(1 if i in axes else size for i, size in enumerate(a.shape))
    rows = np.moveaxis(a, axes, range(len(axes))).reshape(-1, *kept)
    while (half := len(rows) // 2) > 0:
        merged = ufunc(rows[:half], rows[half : 2 * half])
        rows = np.concatenate([merged, rows[-1:]]) if len(rows) % 2 else merged
    result = rows[0].copy() if keepdims else np.squeeze(rows[0], axes).copy()
    if more.keys() - {"initial"}:
        refuse(f"a reduction has {', '.join(more)}", "leave that out")
    return ufunc(result, more["initial"]) if more else result


for _ufunc, *_functions in (
    (np.maximum, np.max, np.amax),
    (np.minimum, np.min, np.amin),
    (np.fmax, np.nanmax),
    (np.fmin, np.nanmin),
):
    RULES.update(dict.fromkeys(_functions, partial(_reduced, _ufunc)))
RULES[np.any] = lambda a, *args, **kw: _reduced(np.logical_or, a != 0, *args, **kw)
RULES[np.all] = lambda a, *args, **kw: _reduced(np.logical_and, a != 0, *args, **kw)
RULES[np.ptp] = lambda a, *args, **kw: np.max(a, *args, **kw) - np.min(a, *args, **kw)
RULES[np.count_nonzero] = lambda a, *args, **kw: np.sum(a != 0, *args, **kw)
RULES[np.nanmean] = lambda a, axis=None, **kw: mean(a, axis, where=~np.isnan(a), **kw)
RULES[np.allclose] = lambda *args, **kw: np.all(_isclose(*args, **kw))


def _skipping_nan(
    function: Operand, neutral: float, a: Operand, *args: Operand, **kw: Operand
) -> Operand:
    return function(np.where(np.isnan(a), neutral, a), *args, **kw)


RULES[np.nansum] = partial(_skipping_nan, np.sum, 0)
RULES[np.nancumsum] = partial(_skipping_nan, np.cumsum, 0)
RULES[np.nanprod] = partial(_skipping_nan, np.prod, 1)
RULES[np.nancumprod] = partial(_skipping_nan, np.cumprod, 1)

_ASSOCIATIVE = (
    *(np.maximum, np.minimum, np.fmax, np.fmin, np.multiply, np.hypot, np.logaddexp),
    *(np.logical_and, np.logical_or),
)


@rule(np.ufunc.reduce)
def _reduce(
    ufunc: np.ufunc, a: Operand, axis: Operand = 0, dtype: Operand = None, **options: Operand
) -> Traced:
    if ufunc is np.add:
        return typed_total(a, axis, dtype, **options)
    if ufunc not in _ASSOCIATIVE:
        refuse(f"np.{ufunc.__name__}.reduce cannot be traced", "write it out")
    return _reduced(ufunc, _as_reduced(ufunc, a, dtype), axis, **options)


RULES[np.prod] = lambda a, axis=None, *args, **kw: _reduce(np.multiply, a, axis, *args, **kw)


def _as_reduced(ufunc: np.ufunc, a: Operand, dtype: Operand) -> Traced:
    """The array in the type in which NumPy reduces it."""
    a, kind = terms_of(ufunc.reduce, a, dtype)
    return a if a.dtype.kind in "fc" and kind.kind in "fc" else cast(a, kind)


@rule(np.ufunc.accumulate)
def _accumulate(ufunc: np.ufunc, a: Operand, axis: int = 0, dtype: Operand = None) -> Traced:
    if ufunc is np.add:
        return cumsum(a, axis, dtype)
    if ufunc not in _ASSOCIATIVE:
        refuse(f"np.{ufunc.__name__}.accumulate cannot be traced", "use np.cumsum")
    rows, reach = moved(_as_reduced(ufunc, a, dtype), axis, 0).copy(), 1
    while reach < len(rows):
        rows[reach:], reach = ufunc(rows[:-reach], rows[reach:]), 2 * reach
    return moved(rows, 0, axis)


@rule(np.cumprod)
def _cumprod(a: Operand, axis: int | None = None, dtype: Operand = None) -> Traced:
    return _accumulate(np.multiply, np.ravel(traced(a)) if axis is None else a, axis or 0, dtype)


def _cumulative(
    ufunc: Operand, x: Operand, axis: int = 0, include_initial: bool = False
) -> Operand:
    result = _accumulate(ufunc, x, axis)
    return np.insert(result, 0, ufunc.identity, axis) if include_initial else result


if hasattr(np, "cumulative_sum"):
    RULES[np.cumulative_sum] = partial(_cumulative, np.add)
    RULES[np.cumulative_prod] = partial(_cumulative, np.multiply)


def _squared(a: Operand) -> Traced:
    return abs(a) ** 2 if a.dtype.kind == "c" else a**2


@rule(np.var)
def _var(a: Operand, axis: Operand = None, *, ddof: float = 0, keepdims: bool = False) -> Traced:
    squares = total(_squared(a - mean(a, axis, keepdims=True)), axis, keepdims=keepdims)
    return squares / (a.size // squares.size - ddof)


@rule(np.std)
def _std(a: Operand, axis: Operand = None, **options: Operand) -> Traced:
    return _var(a, axis, **options) ** 0.5


@rule(np.linalg.norm)
def _norm(x: Operand, ord: Operand = None, axis: Operand = None, keepdims: bool = False) -> Traced:
    x = traced(x)
    x = floating(x) if is_narrow(x.dtype) else x
    if ord in (None, "fro") or (ord == 2 and len(axes_of(x, axis)) == 1):
        return total(_squared(x), axis, keepdims=keepdims) ** 0.5
    if len(axes_of(x, axis)) > 1 or not ord > 0:
        refuse(f"np.linalg.norm has ord={ord!r}", "write the norm out with np.sum")
    if ord == np.inf:
        return _reduced(np.maximum, abs(x), axis, keepdims=keepdims)
    return total(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


@rule(np.linalg.vector_norm)
def _vector_norm(
    x: Operand, axis: Operand = None, keepdims: bool = False, ord: Operand = 2
) -> Traced:
    return _norm(np.ravel(x) if axis is None else x, ord, axis, keepdims)


RULES[np.linalg.matrix_norm] = lambda x, keepdims=False, ord="fro": _norm(
    x, ord, (-2, -1), keepdims
)
