"""What a model's functions give at made-up states, and at many times.

This holds whether or not they can be traced, and whatever version traces them.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ....algebra import LowRank
from ....evaluation import System, by_member, compile
from ....graph.events.jumps import knots_of
from ....graph.nodes import TIME, Apply, Node, ordered
from ....integrators import dense_value, evaluated
from ....model import Ensemble, Layout, Problem, Program
from ....tall.axis import random_rows
from ..traced_model import TracedModel
from .patience import Overdue, limited_to

Digest = list[float] | None
"""A tolerance and a number, or None if the function had no value to give."""

Slope = Callable[[float, np.ndarray], np.ndarray]

_PERIODS = 32
"""The span is digested in so many parts, so that one can be compared without the next."""

_LEVELS = np.concatenate([2 ** np.arange(-4, 4.1, 1 / 3), -(2.0 ** np.arange(-3, 3))])
"""The made-up states, in units of each field's size. Across the points they fill the gaps."""

_FAR_LEVELS = (2.0, 0.25, 8.0, 1.3)
"""Of every other state that is tried over time, for a forcing that acts only beyond a threshold."""

_FEWEST_TIMES, _MOST_TIMES, _TIMES_FOR_A_ROW = 256, 4096, 8
_CALLS_FOR_A_MEMBER = 16
"""A run calls a function hundreds of times for each member, so these add a few percent."""

_ENTRIES, _MOST_ENTRIES, _ENTRIES_AT_ONCE = 2**20, 2**26, 2**18
"""Of all the states that are tried: as a rule, to meet each row of a table, and in one block."""

_MOST_JUMPS, _MOST_BRANCHES, _BESIDE = 48, 5, 1e-7
"""A jump is tried on both sides, at this share of the span."""

_TYPICAL_MEMBERS, _MOST_MEMBERS = 8, 24

_LEAST_PATIENCE, _SLOWER_ELSEWHERE = 1.0, 1000
"""At a made-up state a call may take these seconds, and so many times as long as at a real one."""

_ZERO = 1e-6
"""Of a field's size. Smaller entries do not tell its sign."""

_LEAST_RATE = 1e-3
"""Of a field's size over the span. A slope far below this is not told from its rounding."""


class Probes(NamedTuple):
    """Where a model is tried. A resumed run takes these from the store.

    Attributes
    ----------
    first
        The time at which the run has tried the model already.
    scales
        The size of each field.
    times, marks
        How many times are spread over the span, and further ones beside jumps and in pulses.
    all_marked
        Whether the marks are at all of those.
    branches
        Times at which the function may take another branch.
    """

    span: list[float]
    first: float
    members: list[int]
    scales: list[float]
    times: int
    marks: list[float]
    all_marked: bool
    branches: list[float]

    @property
    def edges(self) -> np.ndarray:
        """Of the periods."""
        return np.linspace(self.span[0], self.span[1], _PERIODS + 1)

    def periods_before(self, t: float) -> int:
        """How many begin before a time."""
        return int((self.edges[:-1] < t - _BESIDE * (self.span[1] - self.span[0])).sum())

    def periods(self, until: float = math.inf) -> list[np.ndarray]:
        """The times in each. They are irregular, so as not to meet a cycle in one phase."""
        (start, end), k = self.span, np.arange(self.times)
        shares = (k + 0.1 + 0.8 * (k * 0.618033988749895 % 1)) / self.times
        times = np.union1d(start + (end - start) * shares, self.marks)
        cuts = np.searchsorted(times, self.edges)[: self.periods_before(until) + 1]
        return [times[first:last] for first, last in pairwise(cuts)]


def probes_for(model: TracedModel, span: Sequence[float], first: float) -> Probes:
    """As many as are cheap beside a run of this model."""
    problem, (start, end) = model.problem, span
    if not isinstance(problem, Ensemble):
        times = np.clip(_MOST_ENTRIES // 4 // math.prod(problem.shape), _PERIODS, _FEWEST_TIMES)
        return Probes([start, end], first, [], [1.0], int(times), [], False, [])
    programs, gap = [one for one in model.programs if one], _BESIDE * (end - start)
    jumps = _jumps(model)
    sides = (t + side for t in _some(jumps, _MOST_JUMPS) for side in (-gap, gap))
    marks = [t for t in sides if start < t < end]
    all_marked = len(jumps) <= _MOST_JUMPS and _is_searched(programs)
    switches = _some([t + gap for one in programs for t in one.switches], _MOST_BRANCHES)
    typical = range(min(problem.shape[1], _TYPICAL_MEMBERS))
    members = list(dict.fromkeys([*typical, *problem.drawn.extremes()]))[:_MOST_MEMBERS]
    branches = [first, *(t for t in switches if t < end)]
    scales, times = _scales(model, problem, typical, first), _time_count(problem, programs)
    return Probes([start, end], first, members, scales, times, marks, all_marked, branches)


def _jumps(model: TracedModel) -> list[float]:
    return sorted(t for one in model.programs if one for t in one.jumps)


def _is_searched(programs: list[Program]) -> bool:
    """Whether the time is an input of the graphs, which then show their pulses and tables."""
    return bool(programs) and not any(one.needs_time for one in programs)


def new_pulse(model: TracedModel, probes: Probes, until: float) -> float | None:
    """The time of one that the probes have no mark for, and is too short for the other times."""
    start, end = probes.span
    gap = 2 * (end - start) / probes.times

    def unmarked(model: TracedModel) -> float | None:
        short = (a for a, b in pairwise(_jumps(model)) if b - a < gap and b < min(until, end) - gap)
        return next((t for t in short if all(abs(t - mark) > gap for mark in probes.marks)), None)

    if not probes.all_marked or unmarked(model) is None:
        return None
    # What counts as a pulse depends on the span.
    return unmarked(replace(model, problem=replace(model.problem, t_span=(start, end))))


def _some(times: list[float], most: int) -> list[float]:
    return times[:: -(-len(times) // most) or 1]


def _time_count(ensemble: Ensemble, programs: list[Program]) -> int:
    (points, members), start = ensemble.shape, ensemble.t_span[0]
    usual = min(_MOST_TIMES, _ENTRIES // points)
    if not _is_searched(programs):
        usual = min(usual, _CALLS_FOR_A_MEMBER * members)
    nodes = ordered(node for one in programs for node in one.unfolded(start))
    tables = [knots_of(n) for n in nodes if isinstance(n, Apply) and n.varies & TIME]
    rows = max([0, *map(len, tables), *(len(one.switches) for one in programs)])
    return max(_FEWEST_TIMES, usual, min(_TIMES_FOR_A_ROW * rows, _MOST_ENTRIES // points))


def _scales(model: TracedModel, ensemble: Ensemble, members: range, t: float) -> list[float]:
    """The largest entry of each field at the start, or else how far its slope would take it."""
    (start, end), values = ensemble.t_span, ensemble.drawn.values(members)
    X = np.array(ensemble.start(members, values), np.result_type(model.dtype, float))
    scales = _largest(X, ensemble.layout).max(axis=1)
    if not scales.all():
        with suppress(Exception):
            F = dense_value(_own_system(model).on_blocks(values, len(members)), t, X)
            scales = np.where(scales, scales, (end - start) * _largest(F, ensemble.layout).max(1))
    return np.where(scales, scales, 1.0).tolist()


def _own_system(model: TracedModel) -> System:
    """That which calls the user's functions."""
    return System(
        model.problem, model.dtype, processes=model.processes, takes_arrays=model.takes_arrays
    )


def _largest(F: np.ndarray, layout: Layout) -> np.ndarray:
    """A row for each field."""
    sizes = np.nan_to_num(abs(F), posinf=0)
    return np.maximum.reduceat(sizes, [one.rows.start for one in layout.fields])


class _Condenser:
    """Turns slopes into numbers in which each field counts alike, however small it is."""

    def __init__(self, model: TracedModel, probes: Probes) -> None:
        self._layout = layout = model.problem.layout
        self._floors = _LEAST_RATE * np.array(probes.scales)[:, None] / np.ptp(probes.span)
        self._weights = random_rows((11,), 0, layout.size, 1, float)
        precisions = [one.precision for one in model.programs if one]
        self._slack = max(1e-9, 100 * max([float(np.finfo(model.dtype).eps), *precisions]))

    def __call__(self, F: np.ndarray, noise: np.ndarray | float) -> np.ndarray:
        """A tolerance and a number for each column, whose fields have so much rounding."""
        F = np.nan_to_num(F, posinf=0, neginf=0)
        sizes = _largest(F, self._layout) + self._floors
        numbers = np.zeros(F.shape[1])
        for k, (one, size) in enumerate(zip(self._layout.fields, sizes, strict=True)):
            weights = self._weights[one.rows, 0]
            mixed = weights @ (F[one.rows] / size) / len(weights) ** 0.5
            numbers += (2 + np.cos(k)) * (np.log(size) + mixed.real + 0.7 * mixed.imag)
        return np.array([np.minimum(self._slack + 30 * noise / sizes, 1).sum(axis=0), numbers])


def _digest(tolerances: np.ndarray, numbers: np.ndarray) -> Digest:
    weights = np.cos(np.arange(len(numbers)) ** 2.0)
    total = (weights + np.sign(weights)) @ numbers
    return [float(f"{2 * np.linalg.norm(tolerances):.0e}"), float(total)]


def differing(before: Sequence[Digest], now: Sequence[Digest]) -> list[int]:
    """The places at which two lists of digests differ by more than rounding."""
    pairs = enumerate(zip(before, now, strict=False))
    return [i for i, (a, b) in pairs if a and b and not abs(a[1] - b[1]) <= max(a[0], b[0])]


class _Term:
    """An ensemble's `rhs` or `noise`, for the members that are tried."""

    def __init__(self, model: TracedModel, probes: Probes, name: str) -> None:
        ensemble = model.problem
        assert isinstance(ensemble, Ensemble)
        members, layout = np.array(probes.members), ensemble.layout
        self._layout, self._start = layout, probes.first
        self._values = ensemble.drawn.values(members)
        self._dW = np.cos(np.arange(1.0, 1 + model.processes))[:, None]
        self._slopes = [self._bound(_own_system(model), name, j) for j in range(len(members))]
        self._program, self._kernel = model.programs[name == "noise"], cache(lambda g: compile([g]))
        self._initial = ensemble.start(members, self._values)
        self._dtype = np.result_type(model.dtype, float)
        self._shakes = 1 + 8 * np.finfo(float).eps * random_rows((12,), 0, layout.size, 1, float)
        ramps, signed = [], []
        for one, scale in zip(layout.fields, probes.scales, strict=True):
            low, high = (f(self._initial[one.rows].real) / scale for f in (np.min, np.max))
            size = math.prod(one.shape)
            # Smooth, or a stiff term would drown the others.
            ramps.append(
                np.linspace(1, 1.26, size) * (-scale if low < -_ZERO and high < _ZERO else scale)
            )
            signed.append(np.full(size, low < -_ZERO and high > _ZERO))
        self._ramp, self._signed = (np.concatenate(parts)[:, None] for parts in (ramps, signed))
        began = time.thread_time()
        with suppress(Exception):
            self._slope(0, self._start, self._initial[:, :1])
        self._patience = _LEAST_PATIENCE + _SLOWER_ELSEWHERE * (time.thread_time() - began)

    def _bound(self, system: System, name: str, j: int) -> Slope:
        values = {key: v[j : j + 1] for key, v in self._values.items()}
        kick = system.kick(values, 1, lazy=False) if name == "noise" else None
        function = (lambda t, X: kick(t, X, self._dW)) if kick else system.on_blocks(values, 1)
        return lambda t, X: dense_value(function, t, X.astype(self._dtype))

    def _slope(self, probe: int, t: float, X: np.ndarray) -> np.ndarray:
        return self._slopes[probe % len(self._slopes)](t, X)

    def _made_up_slope(self, probe: int, t: float, X: np.ndarray) -> np.ndarray | None:
        """The model need not accept any state but its own, and an iteration may not end there."""
        if not self._patience:
            return None
        try:
            with limited_to(self._patience):
                return self._slope(probe, t, X)
        except Overdue:
            self._patience = 0
        except Exception:
            pass
        return None

    def _with_noise(self, probe: int, X: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The slope at the start, and how much of each field's comes from rounding."""
        F = self._made_up_slope(probe, self._start, X)
        shaken = None if F is None else self._made_up_slope(probe, self._start, X * self._shakes)
        return None if F is None or shaken is None else (F, _largest(F - shaken, self._layout))

    def at_other_states(self, condense: _Condenser) -> list[Digest]:
        """At the start: the members' own initial states, as one, and then each made-up one."""
        own = [self._with_noise(j, X[:, None]) for j, X in enumerate(self._initial.T)]
        # A field keeps its sign, since compiled code may crash at a negative density.
        levels = _LEVELS if self._signed.any() else _LEVELS[_LEVELS > 0]
        states = (np.where(self._signed, level, abs(level)) * self._ramp for level in levels)
        made_up = [self._with_noise(j, X) for j, X in enumerate(states)]
        groups = [[one for one in own if one], *([one] if one else [] for one in made_up)]
        condensed = ([condense(*one) for one in group] for group in groups)
        return [_digest(*np.hstack(group)) if group else None for group in condensed]

    def over_time(self, condense: _Condenser, periods: list[np.ndarray]) -> list[Digest]:
        """Each time has the next of a few members, at a state that the function accepts."""
        count = max(len(self._slopes), 2 * len(_FAR_LEVELS))
        states, noise = (
            np.hstack(part) for part in zip(*map(self._state, range(count)), strict=True)
        )
        step, digests = max(_ENTRIES_AT_ONCE // len(states), 1), list[Digest]()
        for times in periods:
            probes, parts = np.arange(len(times)) % count, []
            try:
                for own in (slice(i, i + step) for i in range(0, len(times), step)):
                    F = self._slopes_at(times[own], probes[own], states[:, probes[own]])
                    parts.append(condense(F, noise[:, probes[own]]))
                digests.append(_digest(*np.hstack(parts)))
            except Exception:  # such as a table that ends too soon, which the run will meet
                digests.append(None)
        return digests

    def _state(self, probe: int) -> tuple[np.ndarray, np.ndarray]:
        X, ramp = self._initial[:, probe % len(self._slopes), None], self._ramp
        far = [_FAR_LEVELS[probe // 2 % len(_FAR_LEVELS)] * ramp] * (probe % 2)
        for state in (*far, X + 0.03 * ramp, 0.97 * X, X):
            if (found := self._with_noise(probe, state)) and np.isfinite(found[0]).all():
                return state, found[1]
        return X, np.zeros((len(self._layout.fields), 1))

    def _slopes_at(self, times: np.ndarray, probes: np.ndarray, X: np.ndarray) -> np.ndarray:
        if self._program is not None and not self._program.needs_time:
            with suppress(Exception):
                return self._of_graphs(self._program, times, probes, X)
        columns = []
        for t, probe, state in zip(times.tolist(), probes.tolist(), X.T, strict=True):
            slope = self._made_up_slope if probe % 2 else self._slope
            F = slope(probe, t, state[:, None])
            columns.append(np.zeros((len(X), 1)) if F is None else F)
        return np.hstack(columns)

    def _of_graphs(
        self, program: Program, times: np.ndarray, probes: np.ndarray, X: np.ndarray
    ) -> np.ndarray:
        """All times of a branch at once, each in a column."""

        def graph_at(i: int) -> Node:
            return program.at(float(times[i]))[0]

        blocks = []
        for graph, group in groupby(range(len(times)), graph_at):
            own = np.array(list(group))
            values = {name: v[probes[own] % len(v)] for name, v in self._values.items()}
            inputs = {"state": X[:, own].astype(self._dtype, order="C"), "t": times[None, own]}
            inputs["dW"] = self._dW.repeat(len(own), axis=1)
            (F,) = self._kernel(graph).bind(by_member(values))(dict(inputs.items()))
            blocks.append(np.broadcast_to(F, (len(X), len(own))))
        return np.hstack(blocks)


def _names(model: TracedModel) -> list[str]:
    return [name for name in ("rhs", "noise") if getattr(model.problem, name, None) is not None]


def unsteady(model: TracedModel) -> list[str]:
    """The names of the functions that may depend on the time."""
    rhs, noise = model.programs
    uses_time = {
        "rhs": (rhs or _own_system(model)).uses_time,
        "noise": not noise or noise.uses_time,
    }
    return [name for name in _names(model) if uses_time[name]]


def at_other_states(model: TracedModel, probes: Probes) -> dict[str, list[Digest]]:
    """For each function of an ensemble, a digest for each of some states, small and large."""
    if not isinstance(model.problem, Ensemble):
        return {}
    condense, members = _Condenser(model, probes), np.array(probes.members)
    X = model.problem.start(members, model.problem.drawn.values(members))
    found = {name: _Term(model, probes, name).at_other_states(condense) for name in _names(model)}
    return {"initial": [_digest(*condense(X, 0.0))]} | found


def over_time(
    model: TracedModel, probes: Probes, name: str, periods: list[np.ndarray], factored: bool
) -> list[Digest]:
    """A function's digest for the times of each period. A `Problem` may get a `factored` state."""
    problem = model.problem
    if isinstance(problem, Ensemble):
        return _Term(model, probes, name).over_time(_Condenser(model, probes), periods)
    if problem.operator.rows.chunks or problem.operator.columns.chunks:
        return []  # each time would be a pass over data on disk
    condense = _Condenser(model, probes)
    return [_of_problem(problem, times, factored, condense) for times in periods]


def _of_problem(
    problem: Problem, times: np.ndarray, factored: bool, condense: _Condenser
) -> Digest:
    U, Z = (0.72 + 0.1 * random_rows((9,), 0, size, 1, float) for size in problem.shape)
    V = random_rows((13,), 0, problem.shape[1], 1, float)

    def product(t: float) -> np.ndarray:
        if factored:
            return np.asarray(evaluated(problem.rhs, t, LowRank(U, Z)).local_apply(V))
        return dense_value(problem.rhs, t, U @ Z.T) @ V

    try:
        return _digest(*condense(np.hstack([product(t) for t in times.tolist()]), 0.0))
    except Exception:  # the model need not accept a made-up state
        return None
