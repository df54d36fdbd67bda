"""Polynomials through values at equally spaced nodes of [-1, 1]. The nodes are the first axis."""

from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval, polyvander

_CELLS = 4
"""Extremes and zeros are first looked for at so many places between two nodes."""

_OF_DIFFERENCE = 0.02
"""Times the highest difference, this is about the largest error between the nodes."""


def nodes(count: int) -> np.ndarray:
    """Their places."""
    return np.linspace(-1, 1, count)


@cache
def _to_powers(count: int) -> np.ndarray:
    return np.linalg.inv(polyvander(nodes(count), count - 1))


def _times(W: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return (W @ Y.reshape(len(Y), -1)).reshape(len(W), *Y.shape[1:])


def at(Y: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The values at some places that all entries share, along a new first axis."""
    return _times(polyvander(places, len(Y) - 1) @ _to_powers(len(Y)), Y)


def at_own(Y: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The values at a place for each entry. The places broadcast with ``Y[0]``."""
    return polyval(places, _times(_to_powers(len(Y)), Y), tensor=False)


def mean(Y: np.ndarray) -> np.ndarray:
    """Over the interval."""
    powers = np.arange(len(Y))
    return _times((((powers + 1) % 2 / (powers + 1)) @ _to_powers(len(Y)))[None], Y)[0]


def error(Y: np.ndarray) -> np.ndarray:
    """An estimate for each entry. The highest difference alone may vanish by chance."""
    if len(Y) < 5:
        return np.zeros(Y.shape[1:])
    D = _times(_differences(len(Y)), Y)
    highest, *others = np.abs(D)
    last, before = np.maximum(*others[:2]), np.maximum(*others[2:])
    expected = last * (last / np.maximum(np.maximum(before, last, out=before), 1e-300))
    return np.maximum(highest, expected, out=highest)


@cache
def _differences(count: int) -> np.ndarray:
    """The highest, and the first and last of the two orders below it."""
    D = [np.diff(np.eye(count), count - k, axis=0) for k in (1, 2, 3)]
    return _OF_DIFFERENCE * np.vstack([D[0], D[1], D[2][::2]])


def bulge(Y: np.ndarray) -> np.ndarray:
    """More than the polynomial leaves the straight lines between its nodes by."""
    return abs(np.diff(Y, 2, axis=0)).max(axis=0, initial=0) / 2


def largest(Y: np.ndarray) -> np.ndarray:
    """For each column."""
    grid, c = nodes(_CELLS * (len(Y) - 1) + 1), _to_powers(len(Y)) @ Y
    values = at(Y, grid)
    x = start = grid[values.argmax(axis=0)]
    low, high = np.maximum(start - grid[1] - 1, -1), np.minimum(start + grid[1] + 1, 1)
    slope, curvature = polyder(c), polyder(c, 2)
    for _ in range(3):
        bend = polyval(x, curvature, tensor=False)
        x = np.clip(x - polyval(x, slope, False) / np.where(bend < 0, bend, np.inf), low, high)
    return np.maximum(values.max(axis=0), polyval(x, c, tensor=False))


def first_zero(Y: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each column, the first place beyond the node `after` where it is not positive, or NaN.

    A dip between two positive nodes counts only if it is deeper than its error.
    """
    grid, c = nodes(_CELLS * (len(Y) - 1) + 1), _to_powers(len(Y)) @ Y
    values, index = at(Y, grid), np.arange(len(grid))[:, None]
    values[::_CELLS] = Y
    ends_below = np.repeat(Y <= 0, _CELLS, axis=0)[_CELLS - 1 :]
    below = (values <= np.where(ends_below, 0, -3 * error(Y))) & (index >= _CELLS * after)
    first = below.argmax(axis=0)
    before = np.where((values > 0) & (index < first), index, 0).max(axis=0)
    low, high = grid[before], grid[np.minimum(before + 1, first)]
    for _ in range(44):
        middle = (low + high) / 2
        above = polyval(middle, c, tensor=False) > 0
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.where(below.any(axis=0), high, np.nan)
