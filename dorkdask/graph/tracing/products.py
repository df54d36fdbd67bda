"""Rules for matrix and tensor products."""

import math
import string
from collections.abc import Callable
from functools import wraps

import numpy as np
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_tuple

from ...algebra.dispatch import einsum_labels
from ..interpreter import value_at
from ..nodes import Apply, Node
from .array import Traced, counted, is_narrow, traced
from .linear import by_matrix, total
from .rules import RULES, Operand, rule
from .tape import make_room, spend

_LETTERS = string.ascii_uppercase + string.ascii_lowercase


def _fixed(a: Operand) -> bool:
    return not isinstance(a, Traced) or not a.node.varies


def _array(a: Operand) -> Operand:
    """A traced array if it varies, and otherwise a plain one."""
    a = traced(a) if isinstance(a, list | tuple) else a
    return np.asarray(a) if _fixed(a) else a


def _in_numpys_type(product: Callable[..., Operand]) -> Callable[..., Operand]:
    """A product of two arrays is taken in floating point, though they may be booleans."""

    @wraps(product)
    def typed(a: Operand, b: Operand, *args: Operand, **options: Operand) -> Operand:
        a, b = (x if hasattr(x, "dtype") else _array(x) for x in (a, b))
        return counted(product(a, b, *args, **options), np.result_type(a.dtype, b.dtype))

    return typed


def _scaled_constants(node: Node, depth: int) -> list[tuple[Operand, np.ndarray]]:
    """The node as a sum of numbers times fixed arrays, as in ``p["D"] * L``, or else nothing."""
    if not node.varies:
        return [(1.0, value_at(node, math.nan))]
    if not isinstance(node, Apply) or not depth or is_narrow(node.dtype):
        return []
    function, (a, b) = node.function, (node.inputs[0], node.inputs[-1])
    if function in (np.add, np.subtract) and a.size == b.size:
        first, second = _scaled_constants(a, depth - 1), _scaled_constants(b, depth - 1)
        return first + [(function(0, c), M) for c, M in second] if first and second else []
    if function is np.negative:
        return [(-c, M) for c, M in _scaled_constants(a, depth - 1)]
    a, b = (b, a) if function is np.multiply and a.size == 1 else (a, b)
    if function in (np.multiply, np.divide) and b.size == 1 < a.size:
        number = Traced.of(b, ())
        return [(function(c, number), M) for c, M in _scaled_constants(a, depth - 1)]
    return []


def _contracted(a: Operand, b: Operand, axes: Operand = 2) -> Operand:
    """As `numpy.tensordot`, but booleans count."""
    a, b = _array(a), _array(b)
    of_a, of_b = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    of_a, of_b = normalize_axis_tuple(of_a, a.ndim), normalize_axis_tuple(of_b, b.ndim)
    if [a.shape[i] for i in of_a] != [b.shape[i] for i in of_b]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not match for a product")
    for matrix, other in ((a, b), (b, a)):
        if matrix.ndim > 1 and not _fixed(matrix) and not _fixed(other):
            pairs = [(c, M.reshape(matrix.shape)) for c, M in _scaled_constants(matrix.node, 6)]
            if pairs and matrix is a:
                return sum(c * _contracted(M, b, (of_a, of_b)) for c, M in pairs)
            if pairs:
                return sum(c * _contracted(a, M, (of_a, of_b)) for c, M in pairs)
    free_a, free_b = (
        [i for i in range(x.ndim) if i not in summed] for x, summed in ((a, of_a), (b, of_b))
    )
    shape = [a.shape[i] for i in free_a] + [b.shape[i] for i in free_b]
    inner = math.prod(a.shape[i] for i in of_a)
    a = a.transpose([*free_a, *of_a]).reshape(-1, inner)
    b = b.transpose([*of_b, *free_b]).reshape(inner, -1)
    if _fixed(a) and _fixed(b):
        return (a @ b).reshape(shape)
    if _fixed(a):
        return by_matrix(a, b, 0).reshape(shape)
    if _fixed(b):
        return by_matrix(b.T, a, 1).reshape(shape)
    spend(a.size * b.shape[1])
    return total(a[:, :, None] * b, 1).reshape(shape)


tensordot = rule(np.tensordot, np.linalg.tensordot)(_in_numpys_type(_contracted))


@rule(np.matmul, np.linalg.matmul)
@_in_numpys_type
def matmul(a: Operand, b: Operand) -> Operand:
    """As `numpy.matmul`, for sparse matrices too."""
    if scipy.sparse.issparse(a):
        return by_matrix(a, b, 0) if a.ndim == 2 else matmul(a.toarray(), b)
    if scipy.sparse.issparse(b):
        return by_matrix(b.T, a, a.ndim - 1) if b.ndim == 2 else matmul(a, b.toarray())
    a, b = _array(a), _array(b)
    if not a.ndim or not b.ndim:
        raise ValueError("matmul: a number is not a matrix")
    if b.ndim <= 2 or a.ndim == 1:
        return dot(a, b)
    if _fixed(a) and a.ndim == 2:
        return by_matrix(a, traced(b), b.ndim - 2)
    return _einsum("...ij,...jk->...ik", a, b)


@rule(np.dot)
def dot(a: Operand, b: Operand) -> Operand:
    """As `numpy.dot`."""
    if scipy.sparse.issparse(a) or scipy.sparse.issparse(b):
        return matmul(a, b)
    a, b = _array(a), _array(b)
    return tensordot(a, b, (-1, max(b.ndim - 2, 0))) if a.ndim and b.ndim else a * b


@rule(np.inner)
def _inner(a: Operand, b: Operand) -> Operand:
    a, b = _array(a), _array(b)
    return tensordot(a, b, (-1, -1)) if a.ndim and b.ndim else a * b


@rule(np.vdot)
def _vdot(a: Operand, b: Operand) -> Operand:
    return dot(np.conj(np.ravel(_array(a))), np.ravel(_array(b)))


@rule(np.vecdot, np.linalg.vecdot)
@_in_numpys_type
def _vecdot(a: Operand, b: Operand, axis: int = -1) -> Traced:
    a, b = (np.moveaxis(_array(x), axis, -1) for x in (a, b))
    return total(np.conj(a) * b, -1)


@rule(np.outer, np.linalg.outer)
def _outer(a: Operand, b: Operand) -> Traced:
    return np.ravel(traced(a))[:, None] * np.ravel(traced(b))


@rule(np.ufunc.outer)
def _ufunc_outer(ufunc: np.ufunc, a: Operand, b: Operand) -> Operand:
    a, b = traced(a), traced(b)
    return ufunc(a.reshape(a.shape + (1,) * b.ndim), b)


@rule(np.kron)
def _kron(a: Operand, b: Operand) -> Traced:
    a, b = traced(a), traced(b)
    make_room(a.size * b.size)
    ones = np.ones(a.shape, int), np.ones(b.shape, int)
    return a.at(np.kron(a.index, ones[1])) * b.at(np.kron(ones[0], b.index))


@rule(np.cross, np.linalg.cross)
def _cross(a: Operand, b: Operand, *, axis: int = -1) -> Traced:
    a, b = traced(a), traced(b)
    a, b = (x.at(np.moveaxis(x.index, axis, -1)) for x in (a, b))
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise ValueError("the vectors of a cross product must have three components")
    after, before = [1, 2, 0], [2, 0, 1]
    return np.moveaxis(a[..., after] * b[..., before] - a[..., before] * b[..., after], -1, axis)


@rule(np.linalg.multi_dot)
def _multi_dot(arrays: Operand) -> Operand:
    return dot(arrays[0], _multi_dot(arrays[1:])) if len(arrays) > 1 else arrays[0]


if hasattr(np, "matvec"):
    RULES[np.matvec] = lambda a, x: matmul(a, traced(x)[..., None])[..., 0]
    RULES[np.vecmat] = lambda x, a: matmul(np.conj(traced(x))[..., None, :], a)[..., 0, :]


@rule(np.einsum)
def _einsum(*arguments: Operand, optimize: object = False, dtype: Operand = None) -> Operand:
    labelled, wanted = einsum_labels(arguments, _array)
    arrays = [array for array, _ in labelled]
    *terms, output = ("".join(_LETTERS[i] for i in word) for _, word in (*labelled, (0, wanted)))
    kind = np.result_type(*(array.dtype for array in arrays)) if dtype is None else np.dtype(dtype)
    # Bytes would wrap around before they met the wider operand.
    arrays = [a.astype(kind) if a.dtype.kind in "iu" and is_narrow(a.dtype) else a for a in arrays]
    pairs = [_diagonal(term, array) for term, array in zip(terms, arrays, strict=True)]
    # What varies comes first, so that fixed matrices multiply it one at a time.
    pairs.sort(key=lambda pair: _fixed(pair[1]))
    (term, result), *others = pairs
    while others:
        (other, array), *others = others
        later = output + "".join(name for name, _ in others)
        shared = [index for index in term if index in other]
        sizes = [(result.shape[term.index(i)], array.shape[other.index(i)]) for i in shared]
        if not set(shared) & set(later) and all(a == b for a, b in sizes):
            axes = [term.index(i) for i in shared], [other.index(i) for i in shared]
            result = _contracted(result, array, axes)
            term = "".join(index for index in term + other if index not in shared)
        else:
            both = term + "".join(index for index in other if index not in term)
            term, result = both, _spread(term, result, both) * _spread(other, array, both)
        term, result = _kept(term, result, later)
    term, result = _kept(term, result, output)
    return counted(_spread(term, result, output), kind)


def _diagonal(term: str, array: Operand) -> tuple[str, Operand]:
    distinct = "".join(dict.fromkeys(term))
    if distinct == term:
        return term, array
    if _fixed(array):
        return distinct, np.einsum(f"{term}->{distinct}", array)
    return distinct, array.at(np.einsum(f"{term}->{distinct}", array.index))


def _kept(term: str, array: Operand, wanted: str) -> tuple[str, Operand]:
    dropped = tuple(axis for axis, index in enumerate(term) if index not in wanted)
    kept = "".join(index for index in term if index in wanted)
    summed = total if isinstance(array, Traced) else np.sum
    return kept, summed(array, dropped) if dropped else array


def _spread(term: str, array: Operand, order: str) -> Operand:
    """The array with its axes in this order, and length 1 along those that it lacks."""
    array = array.transpose([term.index(index) for index in order if index in term])
    return array[(*(slice(None) if index in term else None for index in order), ...)]
