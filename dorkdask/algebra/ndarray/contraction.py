"""Sums, means and products over axes. All come down to `einsum`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from numpy.typing import DTypeLike

from ...errors import DorkValueError
from .. import advice, arithmetic
from ..dispatch import at, einsum_labels, lined
from ..factored import floating
from ..lazy import Lazy, rule
from ..operands import as_operator
from ..operator import Operator
from .shapes import Axes
from .sides import Map, check_whole, mapped, settled
from .view import (
    Array,
    Layout,
    Value,
    View,
    array,
    formed_first,
    formed_if_thin,
    scope,
    shape_of,
    view,
)

Labels = list[int]

_COLUMNS = 51
"""The label of the columns of a tall matrix: the last that NumPy allows."""


class Factor(NamedTuple):
    """An operand of a contraction, with a label for each axis."""

    array: Any
    labels: Labels

    def along(self, labels: Labels) -> Array:
        """The array with its axes in this order, and of length 1 where it lacks one."""
        own = [self.labels.index(label) for label in labels if label in self.labels]
        key = tuple(slice(None) if label in self.labels else None for label in labels)
        return self.array.transpose(own)[key]

    def times(self, other: Factor) -> Factor:
        """The entrywise product, over the labels of both."""
        labels = list(dict.fromkeys(other.labels + self.labels))
        return Factor(view(self.along(labels) * other.along(labels)), labels)


def contract(factors: Sequence[Factor], output: Labels) -> Array:
    """The sum of the product of the factors over all labels that are not in `output`."""
    sizes: dict[int, int] = {}
    for A, labels in factors:
        for label, size in zip(labels, A.shape, strict=True):
            if size != 1 and sizes.setdefault(label, size) != size:
                shapes = [factor.array.shape for factor in factors]
                raise DorkValueError(f"arrays of shapes {shapes} do not match along a shared axis")
    lazy, constants = [], []
    for A, labels in factors:
        key = tuple(slice(None) if size != 1 else 0 for size in A.shape)
        labels = [label for label, size in zip(labels, A.shape, strict=True) if size != 1]
        if not isinstance(A, View):
            constants.append(_distinct(np.array(A[key]), labels))
        elif len(set(labels)) < len(labels):
            advice.refuse("a diagonal", like="sides")
        else:
            lazy.append(Factor(A[key], labels))
    kept = [label for label in output if label in sizes]
    result = _contracted(lazy, constants, kept, sizes)
    spread = tuple(slice(None) if label in sizes else None for label in output)
    return result if len(kept) == len(output) else result[spread]


def _distinct(A: np.ndarray, labels: Labels) -> Factor:
    distinct = list(dict.fromkeys(labels))
    return Factor(np.einsum(A, labels, distinct), distinct)


def _contracted(
    lazy: list[Factor], constants: list[Factor], output: Labels, sizes: dict[int, int]
) -> Array:
    main, *others = lazy
    for i, other in enumerate(others):
        later = {*output, *(label for _, labels in others[i + 1 :] + constants for label in labels)}
        main = _paired(main, other, later)
    across = dict(zip(main.labels, main.array.layout.across, strict=True))
    sides: tuple[list[Factor], list[Factor]] = [], []
    while constants:
        # One that touches the array comes first, and gives its side to its new labels.
        constants.sort(key=lambda C: not across.keys() & C.labels)
        C = constants.pop(0)
        touched = {across[label] for label in C.labels if label in across}
        across = dict.fromkeys(C.labels, touched == {True}) | across
        if len(touched) < 2:
            sides[True in touched].append(C)
        elif any(label not in main.labels for D in sides[0] + sides[1] for label in D.labels):
            advice.refuse("this einsum in one step; split it in two")
        else:
            main = main.times(C)
            across |= dict(zip(main.labels, main.array.layout.across, strict=True))
    A = main.array.matrix()
    for side in (False, True):
        before = [label for label in main.labels if across[label] == side]
        after = [label for label in output if across[label] == side]
        if sides[side] or before != after:
            if set(before) - set(after):
                check_whole(A.columns if side else A.rows, "a sum")
            A = mapped(A, _einsum_map(sides[side], before, after, sizes), side)
    shape = tuple(sizes[label] for label in output)
    return array(settled(A), Layout(shape, tuple(across[label] for label in output)))


def _paired(a: Factor, b: Factor, later: set[int]) -> Factor:
    """The product of two lazy factors, summed at once if it is one of matrices."""
    shared = set(a.labels) & set(b.labels)
    if len(a.labels) == len(b.labels) == 2 and len(shared) == 1 and not shared & later:
        (inner,), (i,), (k,) = shared, set(a.labels) - shared, set(b.labels) - shared
        return Factor(view(_matmul(a.along([i, inner]), b.along([inner, k]))), [i, k])
    return a.times(b)


def _einsum_map(
    constants: list[Factor], before: Labels, after: Labels, sizes: dict[int, int]
) -> Map:
    # The adjoint of a plain sum spreads its input, which einsum does only against ones.
    named = {*after, *(label for C in constants for label in C.labels)}
    ones = [Factor(np.ones(sizes[i], np.float32), [i]) for i in before if i not in named]
    shapes = [[sizes[label] for label in labels] for labels in (before, after)]
    conjugates = [Factor(C.array.conj(), C.labels) for C in constants]
    return Map(
        partial(_einsum_on, constants, shapes[0], before, after),
        partial(_einsum_on, conjugates + ones, shapes[1], after, before),
        (math.prod(shapes[1]), math.prod(shapes[0])),
        floating(np.result_type(np.float32, *(C.array for C in constants))),
    )


def _einsum_on(
    constants: list[Factor], shape: list[int], before: Labels, after: Labels, V: np.ndarray
) -> np.ndarray:
    width = V.shape[1]
    operands = [part for C in constants for part in C]
    operands += [V.reshape(*shape, width), [*before, _COLUMNS], [*after, _COLUMNS]]
    return np.einsum(*operands, optimize=True).reshape(-1, width)


@formed_first(np.einsum)
def _einsum(*arguments: Any, optimize: object = False) -> Array:
    labelled, output = einsum_labels(arguments, _operand)
    return contract([Factor(*pair) for pair in labelled], output)


def _operand(value: object) -> Array:
    return value if isinstance(value, View) else np.asarray(value)


@formed_first(np.tensordot)
def _tensordot(a: Array, b: Array, axes: int | Sequence[Axes] = 2) -> Array:
    a, b = _operand(a), _operand(b)
    pairs = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    first, second = normalize_axis_tuple(pairs[0], a.ndim), normalize_axis_tuple(pairs[1], b.ndim)
    if [a.shape[i] for i in first] != [b.shape[i] for i in second]:
        raise DorkValueError(f"shapes {a.shape} and {b.shape} do not match along axes={axes}")
    own = [first[second.index(i)] if i in second else a.ndim + i for i in range(b.ndim)]
    output = [i for i in (*range(a.ndim), *own) if i not in first]
    return contract([Factor(a, list(range(a.ndim))), Factor(b, own)], output)


@rule(np.matmul)
def _matmul(a: Any, b: Any) -> Any:
    active, shapes = scope(), (shape_of(a), shape_of(b))
    if isinstance(a, View) or isinstance(b, View):
        a, b = (formed_if_thin(A) if isinstance(A, View) else A for A in (a, b))
        if not isinstance(a, Lazy) and not isinstance(b, Lazy):
            return a @ b
    if max(map(len, shapes)) > 2:
        inner = "ij"[len(shapes[0]) == 1 :], "jk"[: 1 + (len(shapes[1]) > 1)]
        outer = (inner[0] + inner[1]).replace("j", "")
        return np.einsum(f"...{inner[0]},...{inner[1]}->...{outer}", a, b)
    if isinstance(b, Operator) and b.is_vector and shapes[0][-1] != 1:
        return a @ formed_if_thin(b)
    a, b = (as_operator(A) if isinstance(A, Lazy) else A for A in (a, b))
    product = arithmetic.matmul(a, b)
    if isinstance(product, Operator):
        product.is_vector = len(shapes[0]) == 1 or getattr(a, "is_vector", False)
        if active is not None:
            active.known.add(product)
    return product


@rule(np.dot)
def _dot(a: Array, b: Array) -> Array:
    ranks = len(shape_of(a)), len(shape_of(b))
    if 0 in ranks:
        return a * b
    return _matmul(a, b) if max(ranks) <= 2 else np.tensordot(a, b, (-1, max(ranks[1] - 2, 0)))


@formed_first(np.sum)
def _sum(
    a: View, axis: Axes | None = None, dtype: DTypeLike | None = None, keepdims: bool = False
) -> Array:
    axes = range(a.ndim) if axis is None else normalize_axis_tuple(axis, a.ndim)
    labels = list(range(a.ndim))
    output = [a.ndim + i if i in axes else i for i in labels if keepdims or i not in axes]
    kind = np.sum(np.zeros(1, a.dtype), dtype=dtype).dtype
    total = contract([Factor(view(a.astype(floating(kind), copy=False)), labels)], output)
    return total if kind.kind in "fc" else np.rint(total).astype(kind)


def _count(A: View, axis: Axes | None) -> int:
    axes = range(A.ndim) if axis is None else normalize_axis_tuple(axis, A.ndim)
    return math.prod(A.shape[i] for i in axes)


@formed_first(np.mean)
def _mean(
    a: View, axis: Axes | None = None, dtype: DTypeLike | None = None, keepdims: bool = False
) -> Array:
    return _sum(a, axis, dtype or floating(a.dtype), keepdims) / _count(a, axis)


@formed_first(np.var)
def _var(a: View, axis: Axes | None = None, *, ddof: int = 0, keepdims: bool = False) -> Array:
    squares = abs(a - _mean(a, axis, keepdims=True)) ** 2
    return squares.sum(axis, keepdims=keepdims) / (_count(a, axis) - ddof)


@formed_first(np.std)
def _std(a: View, axis: Axes | None = None, *, ddof: int = 0, keepdims: bool = False) -> Array:
    # The expanded square of a constant can come out just below zero.
    return np.sqrt(abs(_var(a, axis, ddof=ddof, keepdims=keepdims)))


@formed_first(np.linalg.norm)
def _norm(x: View, ord: object = None, axis: Axes | None = None, keepdims: bool = False) -> object:
    if ord not in (None, "fro") and not (ord == 2 and isinstance(axis, int)):
        advice.refuse(f"norm with ord={ord!r}")
    return np.sqrt(abs((abs(x) ** 2).sum(axis, keepdims=keepdims)))


def _along(vector: Value, axis: int, ndim: int) -> Array:
    """Values for one axis, shaped to broadcast. Those for every entry are left as they are."""
    values = _operand(vector)
    return lined(values, axis, ndim) if values.ndim == 1 else values


@formed_first(np.average)
def _average(
    a: View, axis: Axes | None = None, weights: Array | None = None, *, keepdims: bool = False
) -> Array:
    if weights is None:
        return _mean(a, axis, keepdims=keepdims)
    if isinstance(axis, int):
        weights = _along(weights, normalize_axis_index(axis, a.ndim), a.ndim)
    weights = weights[(None,) * (a.ndim - weights.ndim)]
    return (a * weights).sum(axis, keepdims=keepdims) / weights.sum(axis, keepdims=keepdims)


@formed_first(np.trapezoid)
def _trapezoid(y: View, x: Array | None = None, dx: float = 1.0, axis: int = -1) -> Array:
    axis = normalize_axis_index(axis, y.ndim)
    if x is not None and np.ndim(x) > 1:
        widths = np.diff(x, axis=axis)
        return (widths * (y[at(axis, slice(1, None))] + y[at(axis, slice(-1))]) / 2).sum(axis)
    steps = np.pad(np.full(y.shape[axis] - 1, dx) if x is None else np.diff(x), 1)
    return np.tensordot(y, (steps[1:] + steps[:-1]) / 2, (axis, 0))
