"""Find pulses of a forcing that a step could pass over, and the times at which steps must end.

A pulse may be far narrower than any affordable sampling. But what it is computed from is smooth:
the argument of a Gaussian has its maximum at the peak. So the samples close in on each extremum
and zero of such arguments, and take in the rows of tables.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from ...parameters.parameters import Parameters
from ..nodes import Apply, Node, ordered
from .forcing import Extremes, Forcing, along, forcings, is_sharp
from .jumps import knots_of, passages

_ZOOMS = 5
_SHARES = np.union1d(np.linspace(0, 1, 4097), 0.5 ** np.arange(13, 44))
"""Of the span, for the first samples. They crowd at the start, where a pulse often begins."""
_FINER = np.linspace(0, 1, 65)

_REACH, _DUTY = 1 / 20, 1 / 8
"""A pulse is narrow if it fills less than `_DUTY` of the quiet time around it, which counts up to
`_REACH` of the span on each side. Alone, it is then shorter than half of the longest step."""

_LEVELS = 1e6
"""A signal is rounded to so many, lest rounding errors count as peaks."""

_MOST_ROWS, _MOST_MEMBERS, _MOST_STOPS = 256, 64, 20_000


class Pulse(NamedTuple):
    """The times at which it begins, has half its height, peaks, has half again, and ends."""

    begin: float
    rise: float
    peak: float
    fall: float
    end: float

    @property
    def width(self) -> float:
        return self.fall - self.rise

    def overlaps(self, other: "Pulse", share: float = 1.0) -> bool:
        """Whether they are about as wide, and their peaks within a `share` of that."""
        narrow, wide = sorted((self.width, other.width))
        return wide < 4 * narrow and abs(self.peak - other.peak) <= share * narrow


class Stops(NamedTuple):
    """Where steps must end, and the width of the shortest pulse that would need too many."""

    times: set[float]
    unmet: float = math.inf


@np.errstate(all="ignore")
def stops_for_pulses(
    outputs: Sequence[Node], drawn: Parameters, span: tuple[float, float], jumps: Sequence[float]
) -> Stops:
    """Times in and around each narrow pulse, unless one of the sorted `jumps` is in it already."""
    pulses, stops, extremes = list[Pulse](), set[float](), Extremes(drawn)
    unmet = math.inf
    for node in forcings(outputs):
        found, ranges = _of_term(Forcing(node, extremes), drawn.size, span)
        pulses += found
        stops |= ranges.times
        unmet = min(unmet, ranges.unmet)
    for pulse in _apart(pulses):
        i = bisect_left(jumps, pulse.rise)
        if i == len(jumps) or jumps[i] > pulse.fall:
            stops.update(pulse)
    return Stops(stops, unmet)


def _of_term(term: Forcing, size: int, span: tuple[float, float]) -> tuple[list[Pulse], Stops]:
    """The pulses that are the same for all members, and stops for those that are not."""
    rows = _spread(term.size, 3)
    count = range(max(len(rows), len(term.members)))
    for _, row, member in zip(count, cycle(rows), cycle(term.members)):
        if first := _of_entry(term.entry(row, member), span):
            break
    else:
        return [], Stops(set())

    def moves(others: list[list[Pulse]]) -> bool:
        return not all(_coincide(first, other) for other in others)

    by_row = [_of_entry(term.entry(i, member), span) for i in rows if i != row]
    if moves(by_row):
        rows = _spread(term.size, _MOST_ROWS if term.size <= _MOST_ROWS else 8)
        by_row = [_of_entry(term.entry(i, member), span) for i in rows]
    pulses = [pulse for some in (first, *by_row) for pulse in some]
    by_member = [_of_entry(term.entry(row, j), span) for j in term.members if j != member]
    if not moves(by_member):
        return pulses + [pulse for some in by_member for pulse in some], Stops(set())
    if size <= _MOST_MEMBERS and not moves(by_row):
        each = (_of_entry(term.entry(row, j), span) for j in range(size))
        return [], Stops({t for some in each for pulse in some for t in pulse})
    return [], _throughout([_apart(pulses), *by_member], span)


def _spread(size: int, most: int) -> list[int]:
    return np.linspace(0, size - 1, min(size, most)).astype(int).tolist()


def _coincide(some: list[Pulse], others: list[Pulse]) -> bool:
    """Whether the stops for the first would show the second too."""
    pairs = zip(some, others, strict=False)
    return len(some) == len(others) and all(a.rise <= b.peak <= a.fall for a, b in pairs)


def _throughout(by_member: list[list[Pulse]], span: tuple[float, float]) -> Stops:
    """Stops a pulse's width apart, wherever a member between or beyond these may have one."""
    matched = len({len(some) for some in by_member}) == 1
    groups = zip(*by_member, strict=True) if matched else [[p for some in by_member for p in some]]
    ranges = []
    for group in groups:
        low, high = min(p.rise for p in group), max(p.fall for p in group)
        margin = (high - low) / 2 if matched else math.inf
        low, high = max(low - margin, span[0]), min(high + margin, span[1])
        ranges.append((low, high, min(p.width for p in group)))
    if sum((high - low) / width for low, high, width in ranges) > _MOST_STOPS:
        return Stops(set(), min(width for _, _, width in ranges))
    return Stops({t for limits in ranges for t in np.arange(*limits).tolist()})


def _apart(pulses: list[Pulse]) -> list[Pulse]:
    """Without repeats, and without the inner ones of a chain, as of a source that moves."""
    kept = list[Pulse]()
    for pulse in sorted(pulses, key=lambda pulse: pulse.peak):
        if not any(pulse.overlaps(other, 0.25) for other in kept[-3:]):
            kept.append(pulse)
    inner = {
        pulse
        for before, pulse, after in zip(kept, kept[1:], kept[2:], strict=False)
        if pulse.overlaps(before) and pulse.overlaps(after)
    }
    return [pulse for pulse in kept if pulse not in inner]


def _of_entry(output: Node, span: tuple[float, float]) -> list[Pulse]:
    nodes, times = ordered([output]), np.unique(np.interp(_SHARES, (0, 1), span))
    sharp = [node for node in nodes if isinstance(node, Apply) and is_sharp(node)]
    try:
        known = along(nodes, times)
        if len(closer := _closing_in(nodes, sharp, times, known)):
            known = along(nodes, times := np.union1d(times, closer))
        if rows := [t for node in sharp for t in _at_knots(node, times, known)]:
            known = along(nodes, times := np.union1d(times, np.concatenate(rows)))
    except Exception:  # a table may refuse the times at which the model does not read it
        return []
    signals = (_signal(node, known) for node in dict.fromkeys([*sharp, output]))
    return _apart([pulse for y in signals for pulse in _narrow(times, y)])


def _real(values: np.ndarray) -> np.ndarray:
    values = values.real.astype(float, copy=False)
    return (
        values if np.isfinite(values).all() else np.nan_to_num(values, posinf=1e300, neginf=-1e300)
    )


def _signal(node: Node, known: dict[Node, np.ndarray]) -> np.ndarray:
    if getattr(node, "function", None) is np.exp:
        # At a point far from a source, the pulse itself underflows.
        exponent = _real(known[node.inputs[0]])
        return np.exp(np.maximum(exponent - exponent.max(), -50))
    return _real(known[node])


def _clues(sharp: list[Apply], known: dict[Node, np.ndarray]) -> Iterator[np.ndarray]:
    """Functions of the time that may have a maximum in a pulse."""
    for node in sharp:
        arguments = [_real(known[source]) for source in node.inputs]
        timed = [v for v, source in zip(arguments, node.inputs, strict=True) if source.varies]
        for v in (*timed, _real(known[node])):
            yield from (v, -v)
        # A test, a maximum and the like change where their arguments meet.
        for v in (*timed, *(arguments[0] - other for other in arguments[1:])):
            yield -abs(v)


def _closing_in(
    nodes: list[Node], sharp: list[Apply], times: np.ndarray, known: dict[Node, np.ndarray]
) -> np.ndarray:
    """Times that lie ever closer around each maximum of a clue."""
    which, places = list[int](), list[int]()
    for i, v in enumerate(_clues(sharp, known)):
        rises = v[1:] > v[:-1]
        tops = np.flatnonzero(rises[:-1] & ~rises[1:]) + 1
        # The top may be level with one neighbour. On a plateau there is nothing to find.
        tops = tops[v[np.minimum(tops + 2, len(v) - 1)] < v[tops]].tolist()
        tops += [end for end, inner in ((0, 1), (len(v) - 1, -2)) if v[end] > v[inner]]
        which += [i] * len(tops)
        places += tops
    clue, at = np.array(which, int), np.array(places, int)
    low, high = times[np.maximum(at - 1, 0)], times[np.minimum(at + 1, len(times) - 1)]
    found = [np.zeros(0)]
    for _ in range(_ZOOMS):
        if not len(clue):
            break
        grid = np.minimum(low[:, None] + (high - low)[:, None] * _FINER, high[:, None])
        values = np.empty(grid.shape)
        for i, v in enumerate(_clues(sharp, along(nodes, grid.ravel()))):
            values[clue == i] = v.reshape(grid.shape)[clue == i]
        best = values.argmax(axis=1)
        inside = np.flatnonzero((best > 0) & (best < len(_FINER) - 1))
        found.append(grid[inside].ravel())
        clue, low, high = clue[inside], *(grid[inside, best[inside] + k] for k in (-1, 1))
    return np.concatenate(found)


def _at_knots(node: Apply, times: np.ndarray, known: dict[Node, np.ndarray]) -> list[np.ndarray]:
    """If the node reads a table, the times at which it comes to each row, and those between."""
    if not len(knots := knots_of(node)):
        return []
    x = _real(known[node.inputs[0]])
    cell, knot = passages(knots, x)
    share = (knot - x[cell]) / (x[cell + 1] - x[cell])
    at = np.sort(np.minimum(times[cell] + share * np.diff(times)[cell], times[-1]))
    return [at, (at[1:] + at[:-1]) / 2]


def _narrow(times: np.ndarray, y: np.ndarray) -> Iterator[Pulse]:
    """The narrow peaks and dips of a signal."""
    low, high = y.min(), y.max()
    y = np.rint((y - low) / (max((high - low) / _LEVELS, 1e-12 * max(high, -low)) or 1))
    moves = np.flatnonzero(y[1:] != y[:-1])
    up = y[moves + 1] > y[moves]
    if not len(turns := np.flatnonzero(up[1:] != up[:-1])):
        return
    # Each extremum is level from `first` to `last`, and the signal is monotone between two.
    first, last, reach = moves[turns] + 1, moves[turns + 1], _REACH * (times[-1] - times[0])
    left = np.maximum(np.append(0, first[:-1]), np.searchsorted(times, times[first] - reach))
    right = np.append(last[1:], len(y) - 1)
    right = np.minimum(right, np.searchsorted(times, times[last] + reach))
    widest = _DUTY * (times[right] - times[left])
    steep = (left < first) & (times[last] - times[first] < widest)
    for side, t in ((left, times[first] - widest), (right, times[last] + widest)):
        t = np.clip(t, times[left], times[right])
        steep &= 2 * abs(np.interp(t, times, y) - y[first]) >= abs(y[side] - y[first])
    for k in np.flatnonzero(steep):
        before, after = np.arange(first[k], left[k] - 1, -1), np.arange(last[k], right[k] + 1)
        (rise, begin), (fall, end) = (_flank(times[side], y[side]) for side in (before, after))
        if fall - rise < widest[k]:
            yield Pulse(begin, rise, float(times[first[k]] + times[last[k]]) / 2, fall, end)


def _flank(times: np.ndarray, y: np.ndarray) -> list[float]:
    """The first times, going away from a peak, at which half and nearly all of it is gone."""
    drop = abs(y - y[0])
    return times[np.searchsorted(drop, [drop[-1] / 2, drop[-1] * (1 - 1e-4)])].tolist()
