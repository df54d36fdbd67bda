"""One pass over the rows of each forcing, to refuse gaps and to know later if its past changed."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ...evaluation.readings import Readings
from ...graph.series import SeriesError
from ...model import Ensemble, Problem
from ...model.clock import Clock
from ...model.forcing import Placed
from ...tall.axis import random_rows
from .trial import tried

_MODEL, _OUTPUTS = "(forcings)", "(forcings of outputs)"

_PERIODS = 32
"""The span is digested in so many parts, so that what a stopped run has not reached may change."""

_ROUNDING = 8
"""Units in the last place by which data may differ, if another machine has computed it."""


def surveyed(problem: Problem | Ensemble, low_rank: bool) -> dict[str, object]:
    """Refuse a forcing that lacks what the run needs. Gives a part of the fingerprint."""
    return _surveyed(
        _MODEL, problem.forcings, problem.t_span, partial(tried, problem, low_rank=low_rank)
    )


def surveyed_outputs(readings: Readings) -> dict[str, object]:
    """The same for those that outputs read."""
    ensemble, one = readings.ensemble, range(1)

    def call(t: float) -> None:
        values = ensemble.drawn.values(one)
        readings.called(t, values, np.array(ensemble.start(one, values)))

    return _surveyed(_OUTPUTS, readings.forcings, ensemble.t_span, call)


def _surveyed(
    key: str, forcings: list[Placed], span: tuple[float, float], call: Callable[[float], object]
) -> dict[str, object]:
    (start, end), digests = span, []
    for forcing in forcings:
        digest, gaps = _digest(forcing, start, end)
        first, last = forcing.table.breaks[[0, -1]]
        beyond = [start, (start + first) / 2] * bool(start < first)
        beyond += [end, (end + last) / 2] * bool(end > last)
        # The model may read it at other times than its own, as with t % year, or only for a while.
        for t in np.clip([*gaps[:1], *gaps[-1:], *beyond], start, end).tolist():
            try:
                call(t)
            except SeriesError:
                raise
            except Exception:  # any other is for the run to meet, with a real state
                pass
        digests.append({"name": forcing.table.name, "periods": digest.tolist()})
    return {key: {"span": [start, end], "digests": digests}} if digests else {}


def changed_past(
    problem: Problem | Ensemble,
    saved: Mapping[str, Any],
    until: float,
    readings: Readings | None = None,
) -> list[str]:
    """In words, the forcings of a `saved` fingerprint that now have other rows before a time."""
    both = {_MODEL: problem.forcings, _OUTPUTS: readings.forcings if readings else []}
    found = (_changed(both[key], saved[key], until, problem.clock) for key in both if key in saved)
    return list(dict.fromkeys(chain(*found)))


def _changed(
    forcings: list[Placed], saved: Mapping[str, Any], until: float, clock: Clock
) -> list[str]:
    start, end = saved["span"]
    edges = np.linspace(start, end, _PERIODS + 1)
    passed, found = int((edges[:-1] < until).sum()), []
    now = [_digest(forcing, start, end)[0][:passed] for forcing in forcings]
    for one in saved["digests"]:
        slack, before = np.array(one["periods"])[:passed].reshape(-1, 2).T
        alike = [abs(other[:, 1] - before) <= np.maximum(slack, other[:, 0]) for other in now]
        # Whichever forcing agrees for longest is taken for the same one.
        period = max((int(np.append(same, False).argmin()) for same in alike), default=0)
        if period < passed:
            between = "between {} and {}".format(*map(clock.shown, edges[period:][:2]))
            found.append(f"{one['name']} has changed at times that the run has passed, {between}")
    return found


def _digest(forcing: Placed, start: float, end: float) -> tuple[np.ndarray, list[float]]:
    """For each period a tolerance and a number, and the times of the rows that have gaps."""
    table, edges = forcing.table, np.linspace(start, end, _PERIODS + 1)
    first = np.maximum(np.searchsorted(table.breaks, edges[:-1] + table.slack, "right") - 1, 0)
    stop = np.searchsorted(table.breaks, edges[1:] - table.slack) + 1
    # Rows that are all outside a period have no say in it.
    stop *= (edges[:-1] < table.breaks[-1]) & (edges[1:] > table.breaks[0])
    rows = range(first[0], min(stop.max(), len(table.breaks)))
    numbers, sizes, whole = np.hstack([np.zeros((3, 0)), *_projected(forcing, rows)])
    times, kind = table.breaks[rows.start : rows.stop], table.series.dtype
    numbers *= 2 + np.cos(1e3 * (times - start) / (end - start))
    eps = max(float(np.finfo(kind if kind.kind in "fc" else float).eps), 1e-12)
    periods = [
        slice(a - rows.start, max(b - rows.start, 0)) for a, b in zip(first, stop, strict=True)
    ]
    digest = [[3 * _ROUNDING * eps * np.linalg.norm(sizes[p]), numbers[p].sum()] for p in periods]
    return np.array(digest), times[whole == 0].tolist()


def _projected(forcing: Placed, rows: range) -> Iterator[np.ndarray]:
    """For each block, and each row in it: a random sum, the norm, and whether it is whole."""
    series, stride = forcing.table.series, forcing.table.series.stride
    weights = np.empty(series.size)
    weights[forcing.columns.ravel()] = random_rows((14,), 0, series.size, 1, float)[:, 0]
    for number in range(rows.start // stride, (rows.stop - 1) // stride + 1):
        own = slice(max(rows.start - number * stride, 0), min(rows.stop - number * stride, stride))
        A, whole = (part[own] for part in series.block(number))
        A = A if whole.all() else np.where(np.isfinite(A), A, 0)
        sums = A @ weights
        yield np.array([sums.real + 0.7 * sums.imag, np.linalg.norm(A, axis=1), whole])
