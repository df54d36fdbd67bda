"""A block of followers on its way through a few windows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..evaluation import by_member
from ..model import Values
from .model import ErrorEstimator, ReducedModel, lengths
from .snapshots import Snapshot
from .start import Start

# Members go through all the steps in groups that stay in the cache, of about this many numbers.
_IN_CACHE = 2**16

_WORST = 16


@dataclass(frozen=True)
class Window:
    """A reduced model, its error estimator, and the snapshot at its end if there is one."""

    model: ReducedModel
    estimator: ErrorEstimator
    snapshot: Snapshot | None


@dataclass(frozen=True)
class Stretch:
    """What followers go through as one task. The first has a `start`, and a snapshot `at_start`."""

    windows: Sequence[Window]
    start: Start | None = None
    at_start: Snapshot | None = None

    @property
    def snapshots(self) -> list[Snapshot]:
        """In the order of time."""
        return [
            one for one in (self.at_start, *(window.snapshot for window in self.windows)) if one
        ]


@dataclass(frozen=True)
class FollowerResult:
    """A block after a stretch.

    Attributes
    ----------
    carried
        The time levels one above the other, and then the estimates of the members' errors.
    saved
        For each snapshot, the coefficients with a column for each member, and those estimates.
    worst
        The members whose estimates were largest, with these.
    """

    carried: np.ndarray
    saved: list[tuple[np.ndarray, np.ndarray]]
    worst: dict[int, float]


def follow(
    stretch: Stretch, members: range, values: Values, carried: np.ndarray | None
) -> FollowerResult:
    """Take some members through a stretch, from the state that the one before left."""
    count, last = len(members), stretch.windows[-1].model
    rank = max(window.model.rank for window in stretch.windows)
    width = -(-count // -(-count // max(_IN_CACHE // rank, 256)))
    after, peaks = np.empty((last.levels * last.rank + 1, count)), np.zeros(count)
    saved = [
        (np.empty((len(s.kept), count), s.kept.dtype), np.empty(count)) for s in stretch.snapshots
    ]
    for first in range(0, count, width):
        own = slice(first, first + width)
        part = {name: v[own] for name, v in values.items()}
        state = None if carried is None else carried[:, own]
        after[:, own], results = _through(stretch, members[own], part, state)
        for (coefficients, errors), (z, error) in zip(saved, results, strict=True):
            coefficients[:, own], errors[own] = z, error
    for errors in (after[-1], *(errors for _, errors in saved)):
        np.maximum(peaks, errors, out=peaks)
    worst = np.argsort(-peaks, kind="stable")[:_WORST]
    return FollowerResult(after, saved, {members[i]: float(peaks[i]) for i in worst})


def _through(
    stretch: Stretch, members: range, values: Values, carried: np.ndarray | None
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    parameters, results = by_member(values), []
    if carried is not None:
        rank = stretch.windows[0].model.entry.shape[1]
        levels, errors = np.split(carried[:-1], (len(carried) - 1) // rank), carried[-1]
    for window in stretch.windows:
        model = window.model
        if window is stretch.windows[0] and stretch.start is not None:
            z, lost = stretch.start(members, values, parameters)
            levels, errors = [z], np.zeros(len(members))
            if stretch.at_start is not None:
                results.append(_saved(stretch.at_start, model, z, errors))
        else:
            levels, lost = model.entered(levels)
        levels, signs = model.advance(members, parameters, levels, lost)
        errors = window.estimator(errors, signs)
        if window.snapshot is not None:
            results.append(_saved(window.snapshot, model, levels[0], errors))
    return np.vstack([*levels, errors]), results


def _saved(
    snapshot: Snapshot, model: ReducedModel, z: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    dropped = lengths(abs(snapshot.dropped @ z))
    return snapshot.kept @ z, np.sqrt(errors**2 + dropped**2 + snapshot.time_error**2)
