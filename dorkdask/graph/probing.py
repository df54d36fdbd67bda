"""The matrix of a linear map that is known only by its action, if it is small or a stencil.

A matrix acts on all members at once, and shows its stiffness. The function takes one at a time.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.sparse

from .maps import LinearMap

_SMALL, _WIDEST, _TRIES = 512, 125, 3


def matrix_of(map: LinearMap, size: int) -> np.ndarray | scipy.sparse.csr_array | None:
    """For real vectors of this size. It agrees with the map to rounding, in every row."""
    v = np.random.default_rng(0).standard_normal((size, 1))
    wanted = map(v)
    for A in _guesses(map, size):
        if (abs(A @ v - wanted) <= 1e-12 * (abs(A) @ abs(v))).all():
            return A
    return None


def _guesses(map: LinearMap, size: int) -> Iterator[np.ndarray | scipy.sparse.csr_array]:
    if max(size, map.size) <= _SMALL:
        A = map(np.eye(size)) * np.ones(1)
        yield scipy.sparse.csr_array(A) if 5 * np.count_nonzero(A) < A.size else A
        return
    pulses = np.zeros((size, 4))
    pulses[[0, size // 3, size // 2, -1], range(4)] = 1
    reached = [np.flatnonzero(response) for response in map(pulses).T]
    if max(len(rows) for rows in reached) > _WIDEST:
        return
    gaps = np.concatenate([np.subtract.outer(rows, rows).ravel() for rows in reached])
    periods = (period for period in range(1, 4 * _WIDEST) if (gaps[gaps > 0] % period).all())
    for period in islice(periods, _TRIES):
        yield _stencil(map, size, period)


def _stencil(map: LinearMap, size: int, period: int) -> scipy.sparse.csr_array:
    """Right if no row reads two entries that are a multiple of `period` apart."""
    parts = []
    for first in range(min(period, size)):
        comb = np.zeros((size, 2))
        comb[first::period] = 1
        comb[:, 1] *= np.arange(size)
        weights, moments = map(comb).T
        rows = np.flatnonzero(weights)
        columns = np.nan_to_num((moments[rows] / weights[rows]).real).round().clip(0, size - 1)
        parts.append((weights[rows] * np.ones(1), rows, columns.astype(int)))
    data, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
    return scipy.sparse.csr_array((data, (rows, columns)), (map.size, size))
