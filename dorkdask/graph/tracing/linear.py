"""Rules for sums, differences and the other linear functions along an axis."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
import scipy.fft
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from ...algebra.dispatch import at, gradient_matrix, gradient_spacings, lined, on_middle_axis
from ..maps import Along, Product
from ..nodes import Combination, Mapped, digest
from .array import Traced, cast, counted, fixed, is_narrow, traced
from .rearranging import moved
from .rules import RULES, Operand, rule
from .tape import refuse, spend


def floating(a: Operand) -> Traced:
    """`a` as a traced array in which linear maps can be taken."""
    a = traced(a)
    return a if a.dtype.kind in "fc" else cast(a, np.dtype(float))


def by_sparse(matrix: scipy.sparse.csr_array, a: Traced, shape: tuple[int, ...]) -> Traced:
    """A sparse matrix times the flattened array."""
    spend(2 * matrix.nnz)
    return Traced.of(Combination([matrix], [floating(a).node], None, matrix.shape[0]), shape)


def by_matrix(matrix: Operand, a: Traced, axis: int) -> Traced:
    """A dense or sparse matrix times each line of the array along one axis."""
    if matrix.shape[1] != a.shape[axis]:
        raise ValueError(f"a matrix of shape {matrix.shape} cannot multiply shape {a.shape}")
    before, after = math.prod(a.shape[:axis]), math.prod(a.shape[axis + 1 :])
    shape = (*a.shape[:axis], matrix.shape[0], *a.shape[axis + 1 :])
    dtype = np.result_type(matrix.dtype, float)
    large = isinstance(matrix, np.ndarray) and min(matrix.shape) > 3
    if large and 10 * np.count_nonzero(matrix) > matrix.size:
        spend(1)  # no larger than what the model holds itself
        matrix = np.array(matrix, dtype, order="C")
        product = Product(matrix, before, after, digest(matrix))
        return Traced.of(Mapped(product, floating(a).node, np.result_type(dtype, a.dtype)), shape)
    matrix = scipy.sparse.csr_array(matrix, dtype=dtype, copy=True)
    spend(matrix.nnz * (before * after - 1))
    return by_sparse(on_middle_axis(matrix, before, after), a, shape)


def by_function(
    function: Callable[..., np.ndarray], a: Operand, over_complex: bool = True, **options: object
) -> Traced:
    """A linear function whose `options` name its axes, counted from the front."""
    a = floating(a)
    sample = function(np.zeros((*a.shape, 1), np.result_type(a.dtype, float)), **options)
    spend(1)
    along = Along(function, a.shape, sample.size, options, over_complex)
    return Traced.of(Mapped(along, a.node, sample.dtype), sample.shape[:-1])


def axes_of(a: Traced, axis: Operand) -> tuple[int, ...]:
    """The axes that a reduction's argument names."""
    return tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)


def _summed(a: Traced, target: np.ndarray, shape: tuple[int, ...]) -> Traced:
    """Each entry added to the flat place of the result that `target` gives."""
    places = (target.ravel(), np.arange(a.size))
    matrix = scipy.sparse.csr_array((np.ones(a.size), places), (math.prod(shape), a.size))
    return by_sparse(matrix, a, shape)


def terms_of(
    reduction: Callable[..., np.ndarray], a: Operand, dtype: Operand
) -> tuple[Traced, np.dtype]:
    """What a sum or a product is taken of, and the type of its result."""
    a = traced(a)
    kind = np.asarray(reduction(np.ones(1, a.dtype), dtype=dtype)).dtype
    return a if dtype is None or kind.kind in "fc" else cast(a, kind), kind


@rule(np.sum)
def typed_total(
    a: Operand, axis: Operand = None, dtype: Operand = None, *args: Operand, **options: Operand
) -> Traced:
    """As `numpy.sum`."""
    a, kind = terms_of(np.sum, a, dtype)
    return counted(total(a, axis, *args, **options), kind)


def total(
    a: Operand,
    axis: Operand = None,
    keepdims: bool = False,
    initial: Operand = None,
    where: Operand = True,
) -> Traced:
    """The sum in floating point."""
    a = traced(a) if where is True else np.where(where, traced(a), 0)
    axes = axes_of(a, axis)
    kept = tuple(1 if i in axes else size for i, size in enumerate(a.shape))
    target = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), a.shape)
    result = _summed(a, target, kept)
    result = result if keepdims else traced(np.squeeze(result, axes))
    return result if initial is None else result + initial


@rule(np.mean)
def mean(
    a: Operand,
    axis: Operand = None,
    dtype: Operand = None,
    keepdims: bool = False,
    where: Operand = True,
) -> Traced:
    """As `numpy.mean`."""
    a, kind = terms_of(np.mean, a, dtype)
    if kind.kind not in "fc":
        count = total(np.broadcast_to(traced(where), a.shape), axis, keepdims)
        return cast(typed_total(a, axis, kind, keepdims, where=where) / count, kind)
    if where is not True:
        return _average(np.where(where, a, 0), axis, np.broadcast_to(where, a.shape), keepdims)
    return total(a, axis, keepdims=keepdims) / math.prod(a.shape[i] for i in axes_of(a, axis))


@rule(np.average)
def _average(
    a: Operand, axis: Operand = None, weights: Operand = None, keepdims: bool = False
) -> Traced:
    if weights is None:
        return mean(a, axis, keepdims=keepdims)
    a, weights = factors(a, weights)
    if weights.shape != a.shape:
        weights = lined(weights, axis, a.ndim)
    whole = total(np.broadcast_to(weights, a.shape), axis, keepdims=keepdims)
    return total(a * weights, axis, keepdims=keepdims) / whole


def factors(a: Operand, b: Operand) -> tuple[Traced, Traced]:
    """Two arrays whose entrywise product does not wrap around."""
    a, b = traced(a), traced(b)
    kind = np.result_type(a.dtype, b.dtype)
    return floating(a) if is_narrow(kind) and kind.kind != "b" else a, b


@rule(np.trace)
def _trace(
    a: Operand, offset: int = 0, axis1: int = 0, axis2: int = 1, dtype: Operand = None
) -> Traced:
    return typed_total(np.diagonal(a, offset, axis1, axis2), -1, dtype)


@rule(np.cumsum)
def cumsum(a: Operand, axis: int | None = None, dtype: Operand = None) -> Traced:
    """As `numpy.cumsum`."""
    a, kind = terms_of(np.cumsum, a if axis is not None else np.ravel(traced(a)), dtype)
    return counted(by_function(np.cumsum, a, axis=normalize_axis_index(axis or 0, a.ndim)), kind)


@rule(np.ufunc.reduceat)
def _reduceat(ufunc: np.ufunc, a: Operand, indices: Operand, axis: int = 0) -> Operand:
    lines, starts = moved(a, axis, 0), [*np.asarray(indices)]
    runs = zip(starts, [*starts[1:], len(lines)], strict=True)
    return np.stack([ufunc.reduce(lines[i : max(i + 1, j)]) for i, j in runs], axis)


@rule(np.linalg.trace)
def _last_trace(x: Operand, offset: int = 0) -> Traced:
    return _trace(x, offset, -2, -1)


@rule(np.bincount)
def _bincount(x: Operand, weights: Operand = None, minlength: int = 0) -> Traced:
    x = np.asarray(x)
    return _summed(traced(weights), x, (max(x.max() + 1, minlength),))


@rule(np.ufunc.at)
def _at(ufunc: np.ufunc, a: Operand, indices: Operand, b: Operand = None) -> None:
    if ufunc not in (np.add, np.subtract):
        refuse(f"np.{ufunc.__name__}.at cannot be traced", "assign to slices")
    indices = fixed(indices, "an index")
    target = np.arange(a.size).reshape(a.shape)[indices]
    b = traced(np.broadcast_to(traced(b), np.shape(target)))
    ufunc(a, counted(_summed(b, target, a.shape), np.result_type(a.dtype, b.dtype)), out=a)


def _part(a: Operand, axis: int, start: int | None, stop: int | None) -> Operand:
    return a[at(axis, slice(start, stop))]


@rule(np.diff)
def _diff(
    a: Operand, n: int = 1, axis: int = -1, prepend: Operand = None, append: Operand = None
) -> Traced:
    a = traced(a)
    axis = normalize_axis_index(axis, a.ndim)
    edge = (*a.shape[:axis], 1, *a.shape[axis + 1 :])
    parts = [traced(part) for part in (prepend, a, append) if part is not None]
    if n and len(parts) > 1:
        a = np.concatenate([p if p.ndim else np.broadcast_to(p, edge) for p in parts], axis)
    less = np.not_equal if a.dtype.kind == "b" else np.subtract
    for _ in range(n):
        a = less(_part(a, axis, 1, None), _part(a, axis, None, -1))
    return a


@rule(np.ediff1d)
def _ediff1d(ary: Operand, to_end: Operand = None, to_begin: Operand = None) -> Traced:
    parts = (to_begin, _diff(np.ravel(traced(ary))), to_end)
    return traced(np.concatenate([np.ravel(traced(part)) for part in parts if part is not None]))


@rule(np.trapezoid, *([np.trapz] if hasattr(np, "trapz") else []))  # noqa: NPY201
def trapezoid(y: Operand, x: Operand = None, dx: Operand = 1.0, axis: int = -1) -> Traced:
    """As `numpy.trapezoid`."""
    return total(panels(y, x, dx, axis), axis)


def panels(y: Operand, x: Operand, dx: Operand, axis: int) -> Traced:
    """The area of each trapezoid."""
    y = traced(y)
    axis = normalize_axis_index(axis, y.ndim)
    if x is not None:
        dx = lined(np.diff(x), axis, y.ndim) if np.ndim(x) == 1 else np.diff(x, axis=axis)
    return dx * (_part(y, axis, 1, None) + _part(y, axis, None, -1)) / 2


@rule(np.gradient)
def _gradient(
    f: Operand, *spacings: Operand, axis: Operand = None, edge_order: Literal[1, 2] = 1
) -> Operand:
    f = traced(f)
    results = []
    for along, spacing in gradient_spacings(spacings, axes_of(f, axis)):
        varies = isinstance(spacing, Traced) and not spacing.ndim
        steps = 1.0 if varies else np.asarray(spacing)
        matrix = gradient_matrix(f.shape[along], steps, edge_order)
        results.append(by_matrix(matrix, f, along) / (spacing if varies else 1))
    return results[0] if len(results) == 1 else tuple(results)


@rule(np.convolve)
def _convolve(a: Operand, v: Operand, mode: str = "full") -> Traced:
    a, v = (np.atleast_1d(traced(operand)) for operand in (a, v))
    if a.ndim != 1 or v.ndim != 1:
        raise ValueError("object too deep for desired array")
    return convolved(*((v, a) if a.size < v.size else (a, v)), mode)


def convolved(a: Traced, v: Traced, mode: str) -> Traced:
    """As `scipy.signal.convolve`."""
    return counted(floating_convolution(a, v, mode), np.result_type(a.dtype, v.dtype))


def floating_convolution(a: Operand, v: Operand, mode: str) -> Traced:
    """As `scipy.signal.fftconvolve`."""
    a, v = factors(a, v)
    kept = [
        {"f": (0, n + m - 1), "s": ((m - 1) // 2, n)}.get(mode[0], (min(n, m) - 1, abs(n - m) + 1))
        for n, m in zip(a.shape, v.shape, strict=True)
    ]
    if not a.node.varies or (v.node.varies and a.size < v.size):
        a, v = v, a
    (first, size), *others = kept
    if not others and not v.node.varies and v.size > 40 and size * a.size < 2**20:
        lag = first + np.arange(size)[:, None] - np.arange(a.size)
        return by_matrix(np.pad(np.asarray(v), a.size)[lag + a.size], a, 0)
    part = tuple(slice(first, first + size) for first, size in kept)
    if v.size > 125:
        shape = [scipy.fft.next_fast_len(n + m - 1) for n, m in zip(a.shape, v.shape, strict=True)]
        real, axes = "c" not in (a.dtype.kind, v.dtype.kind), range(a.ndim)
        to, back = (np.fft.rfftn, np.fft.irfftn) if real else (np.fft.fftn, np.fft.ifftn)
        return traced(back(to(a, shape, axes) * to(v, shape, axes), shape, axes)[part]).copy()
    spend(math.prod(size for _, size in kept) * v.size)
    padded = np.pad(a, [(m - 1, m - 1) for m in v.shape])
    windows = np.lib.stride_tricks.sliding_window_view(padded, v.shape)
    return total(windows[part] * np.flip(v), tuple(range(-v.ndim, 0)))


@rule(np.correlate)
def _correlate(a: Operand, v: Operand, mode: str = "valid") -> Traced:
    a, v = traced(a), traced(v)
    if a.size < v.size:
        return traced(np.conj(_correlate(v, a, mode)))[::-1]
    return _convolve(a, np.conj(v)[::-1], mode)


def _of_complex(function: Callable[..., np.ndarray], a: Operand) -> Traced:
    a = traced(a)
    if a.dtype.kind == "c":
        return by_function(function, a, over_complex=False)
    return {np.real: a, np.imag: np.zeros_like(a)}.get(function, a.copy())


for _function in (np.real, np.imag, np.conjugate):
    RULES[_function] = partial(_of_complex, _function)
