"""Linear functions along one axis: differences, running sums and padding."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from numpy.typing import ArrayLike, DTypeLike

from ...errors import DorkValueError
from .. import advice
from ..arithmetic import cast
from ..dispatch import at, gradient_matrix, gradient_spacings, on_middle_axis
from ..factored import floating
from .shapes import Axes, concatenate, picked
from .sides import Map, check_whole, mapped
from .view import Array, Value, View, array, formed_first, shape_of, view

Kernel = Callable[[np.ndarray], np.ndarray]
"""Acts along the middle axis of a 3-D array."""


def _around(A: View, axis: int) -> tuple[int, int]:
    """How many places the other axes of its side have, before and after this one."""
    check_whole(A.axis(axis), "a linear map")
    side = A.layout.side(A.layout.across[axis])
    return math.prod(side[:axis]), math.prod(side[axis + 1 :])


def _result(
    A: View, axis: int, M: scipy.sparse.sparray | Map, length: int, dtype: np.dtype
) -> Array:
    layout = A.layout.resized(axis, length)
    if not length:
        return np.empty(layout.shape, dtype)
    return array(cast(mapped(A.matrix(), M, layout.across[axis]), dtype), layout)


def by_matrix(A: View, axis: int, M: scipy.sparse.sparray) -> Array:
    """`A` with a sparse matrix applied along `axis`."""
    whole = on_middle_axis(scipy.sparse.csr_array(M), *_around(A, axis))
    return _result(A, axis, whole, M.shape[0], floating(A.dtype))


def by_kernels(
    A: View, axis: int, forward: Kernel, adjoint: Kernel, length: int, dtype: np.dtype
) -> Array:
    """`A` with a linear map applied along `axis`, which gives it this length and type."""
    before, after = _around(A, axis)
    shape = before * length * after, before * A.shape[axis] * after
    functions = partial(_act, forward, before, after), partial(_act, adjoint, before, after)
    return _result(A, axis, Map(*functions, shape, floating(dtype)), length, dtype)


def _act(kernel: Kernel, before: int, after: int, V: np.ndarray) -> np.ndarray:
    return kernel(V.reshape(before, -1, after * V.shape[1])).reshape(-1, V.shape[1])


def _edge(value: Value, A: Array, axis: int, length: int) -> Array:
    """A number or a slice, spread over `length` places along the axis."""
    return np.broadcast_to(value, (*A.shape[:axis], length, *A.shape[axis + 1 :]))


@formed_first(np.diff)
def _diff(
    a: Array, n: int = 1, axis: int = -1, prepend: Value | None = None, append: Value | None = None
) -> Array:
    if n < 0:
        raise DorkValueError(f"n={n} is the order of a difference; use n >= 0")
    axis = normalize_axis_index(axis, a.ndim)
    if not n:
        return a
    if prepend is not None or append is not None:
        pieces = [A for A in (prepend, a, append) if A is not None]
        a = concatenate([A if shape_of(A) else _edge(A, a, axis, 1) for A in pieces], axis)
    if a.dtype.kind not in "fc":
        after, before = a[at(axis, slice(1, None))], a[at(axis, slice(-1))]
        return np.diff(after != before if a.dtype == bool else after - before, n - 1, axis)
    A = view(a)
    M = scipy.sparse.eye_array(A.shape[axis], dtype=np.float32, format="csr")
    for _ in range(n):
        M = M[1:] - M[:-1]
    return by_matrix(A, axis, M)


@formed_first(np.gradient)
def _gradient(
    f: View, *spacings: float | np.ndarray, axis: Axes | None = None, edge_order: Literal[1, 2] = 1
) -> Array | tuple[Array, ...]:
    axes = range(f.ndim) if axis is None else normalize_axis_tuple(axis, f.ndim)
    slopes = [
        by_matrix(f, along, gradient_matrix(f.shape[along], spacing, edge_order))
        for along, spacing in gradient_spacings(spacings, axes)
    ]
    return slopes[0] if len(slopes) == 1 else tuple(slopes)


@formed_first(np.cumsum)
def _cumsum(a: View, axis: int | None = None, dtype: DTypeLike | None = None) -> Array:
    if axis is None:
        advice.refuse("cumsum without axis=", like="sides")
    axis = normalize_axis_index(axis, a.ndim)
    kind = np.cumsum(np.zeros(1, a.dtype), dtype=dtype).dtype
    forward = partial(np.cumsum, axis=1)
    sums = by_kernels(a, axis, forward, _sums_from_the_end, a.shape[axis], floating(kind))
    return sums if kind.kind in "fc" else np.rint(sums).astype(kind)


def _sums_from_the_end(V: np.ndarray) -> np.ndarray:
    return np.cumsum(V[:, ::-1], axis=1)[:, ::-1]


@formed_first(np.pad)
def _pad(
    array: Array, pad_width: ArrayLike | dict[int, int], mode: str = "constant", **options: Any
) -> Array:
    A = array.copy()
    if isinstance(pad_width, dict):
        widths = np.zeros((A.ndim, 2), int)
        for axis, width in pad_width.items():
            widths[axis] = width
    else:
        widths = np.broadcast_to(pad_width, (A.ndim, 2))
    # Per axis, as NumPy takes them.
    paired = {
        name: np.broadcast_to(np.array(value, object), (A.ndim, 2)).tolist()
        for name, value in options.items()
        if name != "reflect_type"
    }
    for axis, width in enumerate(widths.tolist()):
        if any(width):
            own = options | {name: values[axis] for name, values in paired.items()}
            A = _padded(view(A), axis, width, mode, own)
    return A


def _padded(A: View, axis: int, width: list[int], mode: str, options: dict[str, Any]) -> Array:
    size = A.shape[axis]
    if mode in ("edge", "wrap", "reflect", "symmetric") and options.get("reflect_type") != "odd":
        return picked(A, axis, partial(np.pad, pad_width=width, mode=mode))
    if mode not in ("constant", "empty", "linear_ramp", "mean", "reflect", "symmetric"):
        advice.refuse(f"pad with mode={mode!r}")
    # What is added depends linearly on a few places at each end, plus what zeros would be given.
    edges = []
    if mode == "mean":
        lengths = options.get("stat_length", (None, None))
        ends = slice(lengths[0]), slice(lengths[1] and -lengths[1], None)
        for end, count in zip(ends, width, strict=True):
            edges.append(_edge(A[at(axis, end)].mean(axis, keepdims=True), A, axis, count))
        return concatenate([edges[0], A, edges[1]], axis, A.dtype)
    mode = "constant" if mode == "empty" else mode
    pad = partial(np.pad, pad_width=(width, (0, 0)), mode=mode, **options)
    reach = np.arange(min(max(width) + 1, size))
    used = np.union1d(reach, size - 1 - reach)
    probes = pad(np.eye(len(used), len(used) + 1, dtype=np.result_type(A.dtype, float)))
    offset, weights = probes[:, -1:], probes[:, :-1] - probes[:, -1:]
    for part in (slice(width[0]), slice(width[0] + len(used), None)):
        constant = offset[part].reshape(-1, *[1] * (A.ndim - axis - 1))
        if weights[part].any():
            near = np.moveaxis(np.tensordot(weights[part], A[at(axis, used)], (1, axis)), 0, axis)
            edges.append(near + constant)
        else:
            edges.append(_spread(constant, A, axis))
    return concatenate([edges[0], A, edges[1]], axis, A.dtype)


def _spread(constant: np.ndarray, A: View, axis: int) -> Array:
    """Values along the axis, over all of the other axes of `A`."""
    if not len(constant):
        return A[at(axis, slice(0))]
    return np.zeros_like(A[at(axis, np.zeros(len(constant), int))]) + constant
