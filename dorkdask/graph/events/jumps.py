"""Where functions jump: the times for one such as ``t % 24 < 12``, and the edges of stairs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from ..interpreter import value_at
from ..nodes import TIME, Apply, Call, Input, Node, ordered
from ..tables import Table, table_of
from ..tracing import Operand
from ..tracing.nonlinear import _place_in

_Along = Callable[[np.ndarray], np.ndarray]

_SAMPLES, _MOST = 4096, 1000

_MOST_KINKS = 10**6
"""With more, stopping at each would take longer than a run is allowed to."""

_LONGEST = 32
"""Of a vector that is taken for a timetable. On a grid, each point would ask for its own steps."""

TESTS = frozenset[object](
    [np.less, np.less_equal, np.greater, np.greater_equal, np.sign, np.heaviside]
)
_ROUNDINGS = frozenset[object]([np.rint, np.round, np.around])
_STAIRS = _ROUNDINGS | {np.floor, np.ceil, np.trunc, np.fix, np.floor_divide, np.remainder, np.fmod}
_BINS = frozenset[object]([np.digitize, _place_in])
STEPS = TESTS | _STAIRS | _BINS


def plain(node: Apply) -> object:
    """Its function, without any fixed arguments."""
    return getattr(node.function, "func", node.function)


def edge_of(node: Apply) -> Node | None:
    """For stairs or a table, a node that passes zero at each step or end of a flat piece."""
    function, call = plain(node), node.function
    fixed: Sequence[Operand] = getattr(call, "fixed", ())
    options = getattr(call, "options", {})
    if function in _STAIRS and node.dtype.kind != "c":
        scale = 10.0 ** (fixed[0] if fixed else options.get("decimals", 0))
        gap = Call(_from_whole, scale=scale, shift=0.5 * (function in _ROUNDINGS))
    elif function in _BINS or function is np.interp:
        knots = np.asarray(fixed[0] if fixed else options["bins"], float)
        if function is np.interp:
            flat = np.diff(np.pad(fixed[1], 1, "edge")) == 0
            knots = knots[flat[1:] != flat[:-1]]
        if not knots.size:
            return None
        gap = Call(_from_knots, np.sort(knots))
    else:
        return None
    return Apply(gap, node.inputs, np.dtype(float))


def knots_of(node: Apply) -> np.ndarray:
    """In order, the arguments at which a table has rows, or a density may be centred."""
    function, options = plain(node), getattr(node.function, "options", {})
    knots: Operand = []
    if isinstance(node.function, Table):
        knots = node.function.breaks
    elif function in _BINS or function is np.interp:
        knots = [*getattr(node.function, "fixed", ()), options.get("bins")][0]
    elif (call := options.get("call")) is not None:
        table, frozen = call.function, getattr(call.function, "__self__", None)
        given = [*call.fixed.values(), *getattr(frozen, "args", ())]
        given += getattr(frozen, "kwds", {}).values()
        knots = [value for value in given if isinstance(value, int | float)]
        if type(table).__module__.startswith("scipy.interpolate"):
            knots = getattr(table, "x", getattr(table, "t", []))
            knots = table.get_knots() if hasattr(table, "get_knots") else knots
    return np.unique(np.asarray(knots, float))


def _from_whole(
    x: np.ndarray, unit: np.ndarray | float = 1.0, *, scale: float, shift: float
) -> np.ndarray:
    x = x * scale / unit + shift
    return x - np.rint(x)


def _from_knots(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return x - knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, x)]


def _timetables(outputs: Iterable[Node]) -> Iterator[Apply]:
    """The functions whose first argument is a short vector that is computed from the time alone."""
    numbers = set[Node]()
    for node in ordered(outputs):
        given = not node.varies or (isinstance(node, Input) and node.varies == TIME)
        computed = isinstance(node, Apply) and numbers.issuperset(node.inputs)
        if 0 < node.size <= _LONGEST and (given or computed):
            numbers.add(node)
        if isinstance(node, Apply) and node.varies:
            gridded = isinstance(node.function, Table) and node.inputs[0] in numbers
            yield from [node] * (gridded or node in numbers)


def jumps_in(outputs: Iterable[Node], start: float, end: float) -> set[float]:
    """Each to the nearest floating-point number. Two within a 4000th of the span may be missed."""
    found = set[float]()
    for node in _timetables(outputs):
        if plain(node) in STEPS:
            saws = node.function in (np.remainder, np.fmod)
            function = np.floor_divide if saws else node.function
            found |= _changes(Apply(function, node.inputs, node.dtype), start, end)
    return found


@np.errstate(all="ignore")
def kinks_in(outputs: Iterable[Node], span: tuple[float, float], jumps: list[float]) -> set[float]:
    """The times at which a table comes to a row where it jumps or bends sharply."""
    kinks: dict[tuple[Node, float], list[np.ndarray]] = {}
    tables = {(node.function, node.inputs[0]): node for node in _timetables(outputs)}
    for node in tables.values():
        if node.inputs[0].dtype.kind == "f" and (table := table_of(node)) is not None:
            kinks.setdefault((node.inputs[0], table.period), []).append(table.kinks())
    around = np.nextafter(np.reshape(jumps, (-1, 1)), span)
    times, found = np.union1d(np.linspace(*span, _SAMPLES), around), set[float]()
    for (argument, period), rows in kinks.items():
        with suppress(Exception):  # the argument may be a table that refuses some of the times
            found |= _crossings(_of_times(argument), np.unique(np.concatenate(rows)), period, times)
    return found


def passages(levels: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each time that a sequence passes one of some sorted levels, the place before, and which."""
    row = np.searchsorted(levels, x, "right")
    counts = np.abs(np.diff(row)).astype(int)
    counts *= counts.sum() <= _MOST_KINKS
    cell = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
    return cell, levels[np.minimum(row[cell], row[cell + 1]) + within]


def _crossings(along: _Along, levels: np.ndarray, period: float, times: np.ndarray) -> set[float]:
    """When a function that is monotone between the `times` passes any of the levels."""
    values = along(times)
    if period and np.ptp(values) / period * len(levels) <= _MOST_KINKS:
        turns = np.arange(*(np.array([values.min(), values.max()]) - levels[0]) // period + [0, 1])
        levels = np.unique(levels + period * turns[:, None])
    passes = [passages(levels, row) for row in values]
    rows = np.repeat(np.arange(len(values)), [len(cells) for cells, _ in passes])
    places, level = map(np.concatenate, zip(*passes, strict=True))
    below = values[rows, places] < level
    return _bisected(along, rows, lambda x: (x < level) == below, times[places], times[places + 1])


def _of_times(output: Node) -> _Along:
    """A function that gives the node, with a column for each time."""
    nodes = [node for node in ordered([output]) if node.varies]
    fixed = {s: value_at(s, np.nan)[:, None] for node in nodes for s in node.inputs if not s.varies}

    def evaluate(times: np.ndarray) -> np.ndarray:
        known = dict(fixed)
        for node in nodes:
            values = (known[source] for source in node.inputs)
            known[node] = node.function(*values) if isinstance(node, Apply) else times[None]
        return np.nan_to_num(known[output])

    return evaluate


@np.errstate(all="ignore")
def _changes(step: Node, start: float, end: float) -> set[float]:
    along, times = _of_times(step), np.linspace(start, end, _SAMPLES)
    values = along(times)
    rows, places = np.nonzero(values[:, 1:] != values[:, :-1])
    if not 0 < len(places) <= _MOST:
        return set()
    first = values[rows, places]
    return _bisected(along, rows, lambda x: x == first, times[places], times[places + 1])


def _bisected(
    along: _Along, rows: np.ndarray, is_before: _Along, low: np.ndarray, high: np.ndarray
) -> set[float]:
    """For each of some rows of a function, the time between two at which a test of it turns."""
    for _ in range(60 if len(rows) else 0):
        middle = (low + high) / 2
        before = is_before(along(middle)[rows, np.arange(len(rows))])
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    pairs = zip(low.tolist(), high.tolist(), strict=True)
    return {min(pair, key=lambda t: len(repr(t))) for pair in pairs}


def distinct(jumps: Iterable[float], start: float, end: float) -> list[float]:
    """Those in the span, ends included, in order, and only one of any that differ by rounding."""
    kept, gap = list[float](), 16 * np.spacing(max(abs(start), abs(end)))
    for t in sorted(jumps):
        t = start if abs(t - start) <= gap else end if abs(t - end) <= gap else t
        if start <= t <= end and (not kept or t > kept[-1] + gap):
            kept.append(t)
    return kept
