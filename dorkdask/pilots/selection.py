"""Which members are pilots and witnesses. That depends on the parameters and the seed alone."""

import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from ..model import Ensemble, Parameters
from .policy import POLICY


def pilots_wanted(ensemble: Ensemble, rank: int = 0) -> int:
    """How many pilots to start with."""
    inputs = sum(math.prod(shape) for shape in ensemble.drawn.shapes.values())
    inputs += POLICY.unseen_inputs * (ensemble.noise is not None or ensemble.operator is not None)
    return max(
        8 * math.ceil(min(POLICY.least_pilots + inputs, POLICY.most_first_pilots) / 8), 2 * rank
    )


_pools = WeakKeyDictionary[Parameters, np.ndarray]()


def _standardised(ensemble: Ensemble) -> np.ndarray:
    """A row for each of the first members, and a column for each number that differs among them."""
    if (drawn := ensemble.drawn) in _pools:
        return _pools[drawn]
    width = sum(math.prod(shape) for shape in drawn.shapes.values())
    pool = min(drawn.size, max(POLICY.pool // max(width, 1), 256))
    parts = [np.zeros((pool, 0))]
    for values in drawn.given(range(pool)).values():
        flat = values.reshape(pool, -1)
        flat = np.hstack([flat.real, flat.imag]) if flat.dtype.kind == "c" else flat.astype(float)
        flat = np.nan_to_num(flat, posinf=0, neginf=0)
        spread = flat.std(axis=0)
        # A long vector must not drown the other parameters.
        weight = min(1, 4 / flat.shape[1]) ** 0.5
        parts.append((flat - flat.mean(axis=0))[:, spread > 0] * (weight / spread[spread > 0]))
    return _pools.setdefault(drawn, np.hstack(parts))


def _outermost(points: np.ndarray, count: int) -> np.ndarray:
    """In the order of the members."""
    squares = np.einsum("ij,ij->i", points, points)
    edge = np.partition(squares, -min(count, len(squares)))[-min(count, len(squares))]
    return np.flatnonzero(squares >= edge)[:count]


def witnesses_of(ensemble: Ensemble, count: int) -> np.ndarray:
    """Members at random, and every fourth from among those that lie furthest out."""
    size = ensemble.drawn.size
    if count >= size or not count:
        return np.arange(min(count, size))
    random = np.random.default_rng([ensemble.seed, 1])
    points = _standardised(ensemble)
    outer = _outermost(points, max(len(points) // 50, count))
    extreme = random.choice(outer, count // 4, replace=False).tolist()
    others = [i for i in random.choice(size, count, replace=False).tolist() if i not in extreme]
    return np.array([(extreme if i % 4 == 3 else others).pop(0) for i in range(count)])


def random_members(ensemble: Ensemble, count: int) -> np.ndarray:
    """A fair sample, drawn with no regard to which members are pilots."""
    size = ensemble.drawn.size
    return np.random.default_rng([ensemble.seed, 4]).choice(size, min(count, size), replace=False)


def witness_weights(count: int) -> np.ndarray:
    """For the states of the first witnesses. One that lies far out stands for fewer members."""
    return np.where(np.arange(count) % 4 == 3, 0.4, 1.0)


def more_pilots(ensemble: Ensemble, count: int, taken: Sequence[int]) -> list[int]:
    """Further members: each parameter's extremes, some at random, and those far from all these."""
    points, chosen = _standardised(ensemble), dict.fromkeys(taken)
    taken = list(chosen)
    goal = min(len(chosen) + count, ensemble.drawn.size)
    ends = np.concatenate([points.argmax(axis=0), points.argmin(axis=0)])
    reach = np.concatenate([points.max(axis=0), -points.min(axis=0)])
    extremes = [i for i in ends[np.argsort(-reach, kind="stable")].tolist() if i not in chosen]
    chosen |= dict.fromkeys(extremes[: count // 2])
    random = np.random.default_rng([ensemble.seed, 2, len(taken)])
    anyone = random.choice(ensemble.drawn.size, min(2 * goal, ensemble.drawn.size), replace=False)
    chosen |= dict.fromkeys(anyone[: count // 4].tolist())
    candidates = np.union1d(
        np.arange(min(len(points), POLICY.bulk)), _outermost(points, POLICY.bulk)
    )
    near, gaps = points[candidates], np.full(len(candidates), np.inf)

    def distances(point: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", offsets := near - point, offsets)

    for member in (i for i in chosen if i < len(points)):
        gaps = np.minimum(gaps, distances(points[member]))
    while len(chosen) < goal and gaps.max() > 0:
        furthest = int(gaps.argmax())
        chosen[int(candidates[furthest])] = None
        gaps = np.minimum(gaps, distances(near[furthest]))
    chosen |= dict.fromkeys(anyone.tolist())
    return list(chosen)[len(taken) : goal]
