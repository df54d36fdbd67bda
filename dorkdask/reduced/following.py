"""A block of followers on its way through a few windows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..evaluation import Members, by_member
from ..evaluation.readings import Probe, Probed
from ..model import Values
from .estimator import Checks, ErrorEstimator
from .model import ReducedModel, lengths
from .snapshots import Snapshot
from .start import Start

# Members go through all the steps in groups that stay in the cache, of about this many numbers.
_IN_CACHE = 2**16

_MOST_READ = 2**23
"""A group holds at most about so many readings of its outputs."""

Reader = Callable[[slice, list[np.ndarray]], None]
"""Takes what the probes of a stretch have read of some of a block's columns."""

_WORST = 64
"""So many members of a block are named for their errors, which is what one round can promote."""


@dataclass(frozen=True)
class Window:
    """A reduced model, what judges its errors, and the snapshot at its end if there is one.

    Attributes
    ----------
    probes
        For the outputs: after how many steps each is read.
    """

    model: ReducedModel
    estimator: ErrorEstimator
    checks: Checks
    snapshot: Snapshot | None
    probes: Sequence[tuple[int, Probe]] = ()


@dataclass(frozen=True)
class Stretch:
    """What followers go through as one task. The first has a `start`, and a snapshot `at_start`."""

    windows: Sequence[Window]
    start: Start | None = None
    at_start: Snapshot | None = None

    @property
    def snapshots(self) -> list[Snapshot]:
        """In the order of time."""
        found = self.at_start, *(window.snapshot for window in self.windows)
        return [one for one in found if one]


@dataclass(frozen=True)
class FollowerResult:
    """A block after a stretch.

    Attributes
    ----------
    carried
        The time levels one above the other, and then the estimates of the members' errors.
    saved
        For each snapshot, the coefficients with a column for each member, and those estimates.
    squares
        For each snapshot, the sums of squares of the members' absolute errors and of their norms.
    worst
        The members whose estimates were largest, with these. They go beyond 1, to keep the order.
    """

    carried: np.ndarray
    saved: list[tuple[np.ndarray, np.ndarray]]
    squares: np.ndarray
    worst: dict[int, float]


def follow(
    stretch: Stretch,
    members: Members,
    values: Values,
    carried: np.ndarray | None,
    reader: Reader | None = None,
) -> FollowerResult:
    """Take some members through a stretch, from the state that the one before left."""
    count, last = len(members), stretch.windows[-1].model
    rank = max(window.model.rank for window in stretch.windows)
    read = sum(probe.size for window in stretch.windows for _, probe in window.probes)
    most = min(max(_IN_CACHE // rank, 256), _MOST_READ // (read or 1) + 1)
    width = -(-count // -(-count // most))
    after, peaks = np.empty((last.levels * last.rank + 1, count)), np.zeros(count)
    saved = [
        (np.empty((len(s.kept), count), s.kept.dtype), np.empty(count)) for s in stretch.snapshots
    ]
    squares = np.zeros((len(saved), 2))
    for first in range(0, count, width):
        own = slice(first, first + width)
        group = _Group(members[own], {name: v[own] for name, v in values.items()}, bool(reader))
        after[:, own] = group.through(stretch, None if carried is None else carried[:, own])
        for (coefficients, errors), (z, error) in zip(saved, group.saved, strict=True):
            coefficients[:, own], errors[own] = z, error
        squares += np.reshape(group.squares, squares.shape)
        peaks[own] = group.peaks
        if reader is not None:
            reader(own, group.readings)
    worst = np.argsort(-peaks, kind="stable")[:_WORST]
    return FollowerResult(after, saved, squares, {int(members[i]): float(peaks[i]) for i in worst})


class _Group:
    def __init__(self, members: Members, values: Values, reads: bool) -> None:
        self._probed, self.readings = Probed(values) if reads else None, list[np.ndarray]()
        self._members, self._values, self._parameters = members, values, by_member(values)
        self.saved: list[tuple[np.ndarray, np.ndarray]] = []
        self.squares: list[tuple[float, float]] = []
        self.peaks = np.zeros(len(members))

    def through(self, stretch: Stretch, carried: np.ndarray | None) -> np.ndarray:
        members, parameters = self._members, self._parameters
        if carried is not None:
            rank = stretch.windows[0].model.entry.shape[1]
            levels, errors = np.split(carried[:-1], (len(carried) - 1) // rank), carried[-1]
        for window in stretch.windows:
            model, checks = window.model, window.checks
            if window is stretch.windows[0] and stretch.start is not None:
                z, lost = stretch.start(members, self._values, parameters)
                levels, errors = [z], np.zeros(len(members))
                if stretch.at_start is not None:
                    self._save(stretch.at_start, model, z, np.fmin(lost / model.norms(z), 1))
            else:
                levels, lost = model.entered(levels)
            first = levels[0]
            levels, signs = model.advance(members, parameters, levels, lost)
            levels, marked = levels[: model.levels], levels[model.levels :]
            if self._probed is not None:
                states = {0: first} | dict(zip(model.marks, marked, strict=True))
                self.readings += [self._probed.rows(probe, states[k]) for k, probe in window.probes]
            added = window.estimator.added(signs)
            measures = checks.measures(members, parameters, (first, levels[0]), added)
            unusual = checks.unusual(np.vstack([measures, lost]) / checks.norms(model, levels[0]))
            errors = window.estimator(errors, signs) + unusual
            np.maximum(self.peaks, errors * (errors >= 1), out=self.peaks)
            errors = np.minimum(errors, 1)
            if window.snapshot is not None:
                self._save(window.snapshot, model, levels[0], errors)
        np.maximum(self.peaks, errors, out=self.peaks)
        return np.vstack([*levels, errors])

    def _save(
        self, snapshot: Snapshot, model: ReducedModel, z: np.ndarray, errors: np.ndarray
    ) -> None:
        norms = np.nan_to_num(model.norms(z), nan=model.size, posinf=model.size)
        dropped = lengths(abs(snapshot.dropped @ z)) / norms
        errors = np.fmin(np.sqrt(errors**2 + dropped**2 + snapshot.unexplained**2), 1)
        np.maximum(self.peaks, errors, out=self.peaks)
        self.saved.append((snapshot.kept @ z, errors))
        self.squares.append((np.sum((errors * norms) ** 2), np.sum(norms**2)))
