"""Functions that move entries about: reshaping, transposing, splitting and joining."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from numpy.typing import ArrayLike, DTypeLike

from ...errors import DorkValueError
from .. import advice
from ..conjugates import transpose
from ..dispatch import at
from ..lazy import Lazy, current, rule
from ..operator import Operator
from .buffer import Buffer
from .indexing import write
from .sides import check_whole
from .view import (
    Array,
    Shape,
    Value,
    View,
    common_layout,
    formed_first,
    is_lazy,
    matrix_in,
    scope,
    shape_of,
    view,
)

Axes = int | Sequence[int]


@rule(np.transpose, np.permute_dims)
def _transpose(a: Lazy, axes: Sequence[int] | None = None) -> Array:
    A = current(a)
    if isinstance(A, Operator) and axes is None and (A.is_vector or scope() is None):
        return transpose(A)
    return view(a).rearranged(partial(np.transpose, axes=axes))


def _moving(function: Callable[..., np.ndarray]) -> Callable[..., View]:
    return lambda a, *args, **kwargs: view(a).rearranged(lambda K: function(K, *args, **kwargs))


for _function in (np.swapaxes, np.moveaxis, np.rollaxis, np.expand_dims, np.matrix_transpose):
    rule(_function)(_moving(_function))
for _function in (np.atleast_1d, np.atleast_2d, np.atleast_3d):
    rule(_function)(_moving(_function))


@rule(np.squeeze)
def _squeeze(a: Lazy, axis: Axes | None = None) -> Array:
    A = view(a)
    single = [i for i, n in enumerate(A.shape) if n == 1]
    axes = tuple(single) if axis is None else normalize_axis_tuple(axis, A.ndim)
    return A.rearranged(partial(np.squeeze, axis=axes))[()]


@rule(np.flip)
def _flip(m: Lazy, axis: Axes | None = None) -> Array:
    A = view(m)
    axes = range(A.ndim) if axis is None else normalize_axis_tuple(axis, A.ndim)
    return A[tuple(slice(None, None, -1 if i in axes else 1) for i in range(A.ndim))]


rule(np.flipud)(partial(_flip, axis=0))
rule(np.fliplr)(partial(_flip, axis=1))


@rule(np.reshape)
def _reshape(a: Lazy, shape: Axes, order: Literal["C", "F"] = "C") -> Array:
    A = view(a)
    shape = np.broadcast_to(False, A.shape).reshape(shape).shape if A.size < 2 else _full(shape, A)
    if order == "F":
        return _reshape(A.T, shape[::-1]).T
    if not A.size:
        return np.empty(shape, A.dtype)
    sides = [[1] * len(shape), [1] * len(shape)]
    strided = True
    for old, new in _groups(A.shape, shape):
        across = {A.J.shape[i] != 1 for i in old}
        if len(across) > 1:
            advice.refuse(f"a reshape of {A.shape} to {shape}", like="sides")
        if len(old) + len(new) > 2:
            check_whole(A.axis(old[0]), "a reshape")
        side = across.pop()
        for i in new:
            sides[side][i] = shape[i]
        merged = (A.I, A.J)[side][tuple(slice(None) if i in old else 0 for i in range(A.ndim))]
        strided &= not np.diff(merged.ravel(), 2).any()
    reshaped = View(A.buffer, A.I.reshape(sides[0]), A.J.reshape(sides[1]))
    # NumPy copies where it cannot step through the entries evenly.
    return reshaped if strided else reshaped.copied()


def _full(shape: Axes, A: View) -> Shape:
    """The shape, with the length that -1 stands for."""
    given = tuple(np.atleast_1d(shape).tolist())
    known = math.prod(n for n in given if n != -1)
    full = tuple(A.size // (known or 1) if n == -1 else n for n in given)
    if given.count(-1) > 1 or min(full, default=0) < 0 or math.prod(full) != A.size:
        raise DorkValueError(f"cannot reshape an array of shape {A.shape} to {given}")
    return full


def _groups(old: Shape, new: Shape) -> list[tuple[list[int], list[int]]]:
    """The runs of axes longer than 1 that hold the same entries in both shapes."""
    ends = [list(accumulate(shape, lambda a, b: a * b)) for shape in (old, new)]
    return [
        (
            [i for i, end in enumerate(ends[0]) if low < end <= high and old[i] != 1],
            [i for i, end in enumerate(ends[1]) if low < end <= high and new[i] != 1],
        )
        for low, high in pairwise(sorted({1} | (set(ends[0]) & set(ends[1]))))
    ]


@rule(np.ravel)
def _ravel(a: Lazy, order: Literal["C", "F"] = "C") -> Array:
    return _reshape(a, -1, order)


def _splitting(function: Callable[..., list[np.ndarray]]) -> Callable[..., list[Array]]:
    def split(ary: Lazy, indices_or_sections: Axes, axis: int = 0) -> list[Array]:
        A = view(ary)
        axis = normalize_axis_index(axis, A.ndim)
        parts = function(np.arange(A.shape[axis]), indices_or_sections)
        return [A[at(axis, slice(i[0], i[-1] + 1) if len(i) else slice(0))] for i in parts]

    return split


_split = rule(np.split)(_splitting(np.split))
rule(np.array_split)(_splitting(np.array_split))
rule(np.vsplit)(_split)
rule(np.hsplit)(lambda ary, indices_or_sections: _split(ary, indices_or_sections, ary.ndim > 1))
rule(np.dsplit)(partial(_split, axis=2))
if hasattr(np, "unstack"):  # NumPy 2.1
    rule(np.unstack)(lambda x, axis=0: tuple(np.moveaxis(x, axis, 0)))


def picked(A: View, axis: int | None, pick: Callable[[np.ndarray], ArrayLike]) -> Array:
    """A new array with the places along `axis` that a function picks from all of them."""
    if axis is None:
        advice.refuse("this function without axis=", like="sides")
    axis = normalize_axis_index(axis, A.ndim)
    check_whole(A.axis(axis), "moving entries")
    return A[at(axis, np.asarray(pick(np.arange(A.shape[axis]))))]


@formed_first(np.take)
def _take(a: View, indices: ArrayLike, axis: int | None = None, mode: str = "raise") -> Array:
    return picked(a, axis, partial(np.take, indices=indices, mode=mode))


@formed_first(np.repeat)
def _repeat(a: View, repeats: ArrayLike, axis: int | None = None) -> Array:
    return picked(a, axis, partial(np.repeat, repeats=repeats))


@formed_first(np.delete)
def _delete(arr: View, obj: ArrayLike | slice, axis: int | None = None) -> Array:
    return picked(arr, axis, partial(np.delete, obj=obj))


@formed_first(np.tile)
def _tile(A: Array, reps: Axes) -> Array:
    counts = np.atleast_1d(reps).tolist()
    A = A[(None,) * (len(counts) - len(A.shape))]
    for axis, count in enumerate(counts, -len(counts)):
        A = A if count == 1 else picked(view(A), axis, partial(np.tile, reps=count))
    return A.copy()


@formed_first(np.roll)
def roll(a: Array, shift: Axes, axis: Axes | None = None) -> Array:
    """As `numpy.roll`."""
    for by, along in np.broadcast(shift, axis):  # type: ignore[arg-type]
        a = picked(view(a), along, partial(np.roll, shift=by))
    return a


@formed_first(np.concatenate)
def concatenate(
    arrays: Iterable[Value], axis: int | None = 0, dtype: DTypeLike | None = None
) -> Array:
    """As `numpy.concatenate`, of which at least one array is lazy."""
    if axis is None:
        advice.refuse("concatenate with axis=None", like="sides")
    pieces = [_piece(A) for A in arrays]
    if not is_lazy(pieces):
        return np.concatenate(pieces, axis, dtype=dtype)
    shapes = [A.shape for A in pieces]
    axis = normalize_axis_index(axis, len(shapes[0]))
    if len({(len(shape), shape[:axis], shape[axis + 1 :]) for shape in shapes}) > 1:
        raise DorkValueError(f"arrays of shapes {shapes} cannot be joined along axis {axis}")
    edges = [0, *accumulate(shape[axis] for shape in shapes)]
    layout = common_layout(pieces, (*shapes[0][:axis], edges[-1], *shapes[0][axis + 1 :]))
    kind = np.dtype(dtype or np.result_type(*(A.dtype for A in pieces)))
    joined = View(Buffer(matrix_in(0.0, layout, kind)), *layout.indices())
    for A, (start, stop) in zip(pieces, pairwise(edges), strict=True):
        if isinstance(A, View):
            check_whole(A.axis(axis), "joining")
        write(joined[at(axis, slice(start, stop))], A)
    return joined.copied()


def _piece(value: Value) -> Array:
    if not isinstance(value, Lazy):
        return np.asarray(value)
    return A.to_dense() if (A := view(value)).is_thin else A


@formed_first(np.stack)
def _stack(arrays: Sequence[Value], axis: int = 0, dtype: DTypeLike | None = None) -> Array:
    return concatenate([np.expand_dims(_piece(A), axis) for A in arrays], axis, dtype)


@formed_first(np.vstack)
def _vstack(tup: Sequence[Value], dtype: DTypeLike | None = None) -> Array:
    return concatenate([np.atleast_2d(_piece(A)) for A in tup], 0, dtype)


@formed_first(np.hstack)
def _hstack(tup: Sequence[Value], dtype: DTypeLike | None = None) -> Array:
    return concatenate(tup, 1, dtype)


@formed_first(np.dstack)
def _dstack(tup: Sequence[Value]) -> Array:
    return concatenate([np.atleast_3d(_piece(A)) for A in tup], 2)


@formed_first(np.column_stack)
def _column_stack(tup: Sequence[Value]) -> Array:
    return concatenate([A[:, None] if A.ndim == 1 else A for A in map(_piece, tup)], 1)


@formed_first(np.append)
def _append(arr: Value, values: Value, axis: int | None = None) -> Array:
    return concatenate([arr, values], axis)


@formed_first(np.block)
def _block(arrays: list) -> Array:
    if not any(isinstance(row, list) for row in arrays):
        return concatenate(arrays, -1)
    if any(isinstance(A, list) or len(shape_of(A)) > 2 for row in arrays for A in row):
        advice.refuse("block in more than two dimensions")
    return _vstack([concatenate([np.atleast_2d(A) for A in row], 1) for row in arrays])
