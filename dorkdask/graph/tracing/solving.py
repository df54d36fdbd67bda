"""Rules for linear systems: any with a fixed matrix, and small ones whose matrix varies."""

import math

import numpy as np

from .array import fixed, traced, varies
from .products import matmul
from .rules import Operand, rule
from .tape import refuse

_LARGEST = 8


def _eliminated(a: Operand, b: Operand) -> tuple[Operand, Operand]:
    """The solution and the determinant, by Gauss and Jordan. Each member has its own pivots."""
    size = a.shape[-1]
    if size > _LARGEST:
        refuse(
            f"a system with a matrix that varies has {size} rows, which is more than {_LARGEST}",
            "use a matrix that is the same for all members and times",
        )
    stack = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    both = np.concatenate([np.broadcast_to(x, stack + x.shape[-2:]) for x in (a, b)], -1)
    rows, determinant = list(np.moveaxis(both, -2, 0)), traced(1.0)
    singular = traced(False)
    for i in range(size):
        for j in range(i + 1, size):
            swap = abs(rows[j][..., i : i + 1]) > abs(rows[i][..., i : i + 1])
            rows[i], rows[j] = np.where(swap, rows[j], rows[i]), np.where(swap, rows[i], rows[j])
            determinant = determinant * (1 - 2.0 * swap)
        pivot = rows[i][..., i : i + 1]
        determinant, lead = determinant * pivot, rows[i] / np.where(pivot == 0, 1.0, pivot)
        rows = [lead if j == i else row - row[..., i : i + 1] * lead for j, row in enumerate(rows)]
        singular = singular | (pivot == 0)
    solution = np.where(singular[..., None], np.nan, np.stack(rows, -2)[..., size:])
    return solution, determinant[..., 0]


@rule(np.linalg.solve)
def _solve(a: Operand, b: Operand) -> Operand:
    if not varies(a):
        return matmul(np.linalg.inv(fixed(a)), b)
    b = traced(b)
    return _solve(a, b[:, None])[..., 0] if b.ndim == 1 else _eliminated(traced(a), b)[0]


@rule(np.linalg.inv)
def _inv(a: Operand) -> Operand:
    return _solve(a, np.eye(traced(a).shape[-1]))


@rule(np.linalg.det)
def _det(a: Operand) -> Operand:
    if not varies(a):
        return np.linalg.det(fixed(a))
    a = traced(a)
    return _eliminated(a, a[..., :1])[1]


@rule(np.linalg.matrix_power)
def _matrix_power(a: Operand, n: int) -> Operand:
    if n < 1:
        return _matrix_power(_inv(a), -n) if n else np.zeros(a.shape) + np.eye(a.shape[-1])
    return traced(a).copy() if n == 1 else matmul(a, _matrix_power(a, n - 1))


@rule(np.linalg.tensorsolve)
def _tensorsolve(a: Operand, b: Operand) -> Operand:
    a, b = traced(a), traced(b)
    shape = a.shape[b.ndim :]
    return _solve(a.reshape(-1, math.prod(shape)), b.ravel()).reshape(shape)


@rule(np.linalg.lstsq)
def _lstsq(a: Operand, b: Operand, rcond: float | None = None) -> Operand:
    a = np.asarray(fixed(a, "the matrix of np.linalg.lstsq"))
    inverse, _, rank, singular_values = np.linalg.lstsq(a, np.eye(len(a)), rcond)
    x = matmul(inverse, b)
    misfit = np.atleast_1d((abs(matmul(a, x) - b) ** 2).sum(0))
    return x, misfit if rank == a.shape[1] < len(a) else np.zeros(0), rank, singular_values
