"""Steps under error control with a time and a step in each lane, and lanes that are refilled.

So what a member gets depends on nothing but that member.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ...evaluation import System, as_real, compile
from ...evaluation.dense import Inputs
from ...evaluation.native.batch import WORK_BETWEEN_SIGNALS
from ...evaluation.native.ir import INTEGER, REAL, Function, Value, Variable
from ...evaluation.native.machine import Machine, Nested, Op, Operation, Tile, word
from ...evaluation.native.real_graph import real_size
from ...evaluation.out_of_range import Raised, on_trial
from .full_order import FullOrderFlow
from .plan import FIRST_RESULT, Plan
from .stages import stages

# What a member carries besides its state: these, then each field's norm, then each field's floor.
T, END, DT, RATIO, STATUS, TRIES, CHATTER, SIZES = range(8)

# Rows of a tile that stay when a lane is refilled. The fields of `Limits` come first.
(_LOW, _HIGH, _TOL, _LONGEST, _SPAN, _FLOOR, _TRIES) = range(7)
(_RETIRE, _MEMBER, _STEP, _WORST, _ACCEPTED, _STALE, _RAISED, _QUEUE, _TABLES) = range(7, 16)

# The step changes by _SAFETY (1 / error) ** (_NOW / power) * (error before) ** (_BEFORE / power),
# within these bounds. The second factor keeps a step that stability limits from swinging.
_SAFETY, _NOW, _BEFORE, _SHRINKS, _GROWS = 0.9, 0.85, 0.2, 0.1, 5.0

_JUMP = 30
"""Across a jump of the model a step errs about so many times more than its estimate says."""

_CHATTER = 8
"""After so many steps in a row with a jump, a member slides along it, and errors do not add up."""

# A step below these shares of the span may take a field away from zero, or a member across a jump,
# whatever its relative error. No step would do there.
_FROM_ZERO, _ACROSS = 1e-9, 1e-12

_LEAST_NORM, _UNIT = 1e-240, 1e100
"""A field is squared in units of its last norm, within this bound. That serves down to here."""

_ONE_BITS, _PER_OCTAVE = 0x3FF << 52, 2.0**52


class Status(IntEnum):
    """Of a member."""

    MOVING = 0
    NO_SLOPE = 1
    UNBOUNDED = 2


@dataclass(frozen=True)
class Limits:
    """Of one pass, which ends for a member at its own `END`, or when it has had so many `tries`.

    The model is evaluated between `low` and `high`. Errors are relative down to the share `floor`
    of the largest norm that a field has had.
    """

    low: float
    high: float
    tol: float
    longest: float
    span: float
    floor: float
    tries: float


class _Rows:
    """Some rows of the tile, from the place that an argument gives."""

    def __init__(self, f: Function, argument: int) -> None:
        self._f, self._first = f, f.place(argument)

    def at(self, row: int) -> Value:
        return self._first + 8 * self._f.lanes * row

    def __getitem__(self, row: int) -> Value:
        return self._f.load(self.at(row), wide=True)

    def __setitem__(self, row: int, value: Value) -> None:
        self._f.store(value.to(REAL).spread(), self.at(row))


def _larger(a: Value, b: Value | float) -> Value:
    return a.function.where(a > b, a, b)


def _smaller(a: Value, b: Value | float) -> Value:
    return a.function.where(a < b, a, b)


def _measure(f: Function) -> None:
    """The worst relative error of a field, and each field's new norm."""
    lane, member, stride = _Rows(f, 0), _Rows(f, 1), 8 * f.lanes
    result, error, afters, fields = f.place(2), f.place(3), f.place(4), f.argument(5)
    run, worst = Variable(f.argument(6)), Variable(f.constant(0, wide=True))
    with f.loop(0, fields, stride, run, worst) as field:
        before = f.load(member.at(SIZES) + field, wide=True)
        known = _larger(before, f.load(member.at(SIZES) + fields + field, wide=True))
        unit = _smaller(_larger(known, 1 / _UNIT), _UNIT)
        scale, sums = 1 / unit, [Variable(f.constant(0, wide=True)) for _ in range(2)]
        with f.repeat(run, *sums) as again:  # a complex field has two runs of rows
            start, stop, weights, more = (f.load(run.value + 8 * k, INTEGER) for k in range(4))
            weight = Variable(weights)
            with f.loop(start, stop, stride, weight, *sums) as i:
                factor = scale * f.load(weight.value)
                for total, buffer in zip(sums, (result, error), strict=True):
                    x = factor * f.load(buffer + i, wide=True)
                    total.value = f.muladd(x, x, total.value)
                weight.value = weight.value + 8
            run.value, again.value = run.value + 32, more > 0
        after, wrong = (unit * f.intrinsic("sqrt", total.value) for total in sums)
        f.store(after, afters + field)
        ratio = wrong / _larger(_larger(known, after), _LEAST_NORM)
        ratio = f.where(before.equals(0) & (lane[_STEP] < _FROM_ZERO * lane[_SPAN]), 0.0, ratio)
        worst.value = _larger(f.where(after + wrong < np.inf, ratio, np.inf), worst.value)
    # The NaN that stands for an exception may have been lost on the way, as in a comparison.
    lane[_WORST] = f.where(lane[_RAISED] > 0, np.inf, worst.value)
    lane[_RAISED] = f.constant(0, wide=True)


def _octaves(x: Value) -> Value:
    """Nearly ``log₂ x``, from its bits."""
    return (x.bits() - _ONE_BITS).to(REAL) * (1 / _PER_OCTAVE)


def _judge(f: Function) -> None:
    """Accept or reject the step, and propose the next."""
    lane, member, stride = _Rows(f, 0), _Rows(f, 1), 8 * f.lanes
    afters, fields, marks, end = f.place(2), f.argument(3), f.argument(4), f.argument(5)
    jumps, h, t, dt = Variable(f.constant(0, wide=True)), lane[_STEP], member[T], member[DT]
    with f.when(marks < end, jumps), f.loop(marks, end, 8, jumps) as at:
        first, other = (f.load(f.workspace + f.load(a, INTEGER), wide=True) for a in (marks, at))
        jumps.value = jumps.value + abs(first - other)
    jumped, finite = jumps.value > 0, lane[_WORST] < np.inf
    ratio = lane[_WORST] / lane[_TOL] * f.where(jumped & (member[CHATTER] < _CHATTER), _JUMP, 1.0)
    forced = jumped & finite & (h < _ACROSS * lane[_SPAN]) & (member[CHATTER] < _CHATTER)
    good, ratio = (ratio <= 1) | forced, _smaller(_larger(ratio, 1e-10), 1e10)
    earlier = f.where(good, _larger(abs(member[RATIO]), 1e-4), 1.0)
    octaves = (_BEFORE * _octaves(earlier) - _NOW * _octaves(ratio)) * f.argument(6, REAL)
    growth = _SAFETY * ((octaves * _PER_OCTAVE).to(INTEGER) + _ONE_BITS).bits()
    most = f.where(good, f.where(member[RATIO] < 0, 1.0, _GROWS), 0.75)
    wanted = h * f.where(forced, 1.0, _smaller(_larger(growth, _SHRINKS), most))
    # A step that was cut short to land says little about the next.
    member[DT] = wanted = f.where(good & (h < 0.7 * dt) & (growth > 1), _larger(wanted, dt), wanted)
    member[T] = f.where(good, f.where(h >= member[END] - t, member[END], t + h), t)
    member[RATIO] = f.where(good, _smaller(ratio, 1), -abs(member[RATIO]))
    member[CHATTER] = f.where(good, f.where(jumped, member[CHATTER] + 1, 0.0), member[CHATTER])
    member[TRIES] = member[TRIES] + 1
    collapsed = wanted < _larger(abs(t) * (8 * 2.0**-52), 1e-20 * lane[_SPAN])
    member[STATUS] = f.where(collapsed, f.where(finite, Status.UNBOUNDED, Status.NO_SLOPE), 0.0)
    lane[_ACCEPTED] = good = good & (h > 0)
    with f.loop(0, fields, stride) as field:
        size, after = member.at(SIZES) + field, f.load(afters + field, wide=True)
        f.store(f.where(good, after, f.load(size, wide=True)), size)
        floor = f.load(size + fields, wide=True)
        f.store(f.where(good, _larger(floor, lane[_FLOOR] * after), floor), size + fields)


def _accept(f: Function) -> None:
    target, source, good = f.place(0), f.place(1), f.load(f.place(2), wide=True) > 0
    with f.loop(0, f.argument(3), 8 * f.lanes) as i:
        new, old = (f.load(buffer + i, wide=True) for buffer in (source, target))
        f.store(f.where(good, new, old), target + i)


def _exchange(
    f: Function, lane: _Rows, own: Value, member: Value, end: Value, inward: bool
) -> None:
    """Copy a member between one lane and its rows of the tables."""
    with f.loop(f.argument(2), end, 24) as part:
        first, size, slot = (f.load(part + 8 * k, INTEGER) for k in range(3))
        row = Variable(f.workspace + first + own)
        outside = f.load(lane.at(_TABLES) + slot, INTEGER) + member * size
        with f.loop(outside, outside + size, 8, row) as entry:
            source, target = (entry, row.value) if inward else (row.value, entry)
            f.store(f.load(source), target)
            row.value = row.value + 8 * f.lanes


def _refill(f: Function) -> Value:
    """Replace the members that are through, and choose each lane's step. Zero if all are idle."""
    lane, member = _Rows(f, 0), _Rows(f, 1)
    through = (member[T] >= member[END]) | (member[TRIES] >= lane[_TRIES]) | (member[STATUS] > 0)
    lane[_ACCEPTED] = leaves = through | (lane[_RETIRE] > 0) | (lane[_MEMBER] < 0)
    f.store(f.constant(0, INTEGER), lane.at(_STALE))
    with f.when(leaves.any()), f.loop(0, 8 * f.lanes, 8) as own:
        leaving = f.load(lane.at(_ACCEPTED) + own) > 0
        with f.when(leaving):
            old = f.load(lane.at(_MEMBER) + own).to(INTEGER)
            with f.when(old >= 0):
                _exchange(f, lane, own, old, f.argument(3), inward=False)
            # The queue holds the address of its next member, and ends with -1.
            queue = f.load(lane.at(_QUEUE), INTEGER)
            new = f.load(head := f.load(queue, INTEGER), INTEGER)
            f.store(new.to(REAL), lane.at(_MEMBER) + own)
            with f.when(new >= 0):
                f.store(head + 8, queue)
                f.store(f.constant(1, INTEGER), lane.at(_STALE))
                _exchange(f, lane, own, new, f.argument(4), inward=True)
    dt, left = _smaller(member[DT], lane[_LONGEST]), member[END] - member[T]
    step = f.where(left <= dt * (1 + 1e-9), left, f.where(left < 1.4 * dt, 0.5 * left, dt))
    busy = lane[_MEMBER] >= 0
    lane[_STEP] = f.where(busy, step, 0.0)
    return busy.any().to(INTEGER)


class Controller:
    """One scheme on the graphs that hold at the time `when`. Raises `NotCompiled`.

    Attributes
    ----------
    cost
        Of one try at a step, in instructions for each member.
    """

    def __init__(self, system: System, when: float, plan: Plan, registers: int) -> None:
        fields, tile = system.problem.layout.fields, Tile(registers)
        self._carried, self._size = SIZES + 2 * len(fields), real_size(system.state)
        self._lane = lane = tile.allocate(_TABLES + 3)
        self._member = member = tile.allocate(self._carried)
        self._state, afters = tile.allocate(self._size), tile.allocate(len(fields))
        rows = member + T, lane + _STEP, lane + _LOW, member + SIZES
        self._flow = flow = FullOrderFlow(system, when, plan, tile, *rows)
        self._fixing = compile(list(flow.fixed))
        (first, *others), buffers, error = stages(plan, flow, self._state)
        ops: list[Operation] = [Nested(first, lane + _STALE)] if plan.carried else first
        ops += [op for own in others for op in own]

        places, result = (
            (tile.at(lane, _TABLES + 3), tile.at(member, self._carried)),
            buffers[plan.result],
        )
        per_field = tile.at(afters, len(fields)), len(fields) * tile.stride
        runs, weights = self._runs(system, tile)
        buffers_at = (tile.at(buffer, self._size) for buffer in (result, error))
        ops.append(
            Op(
                (_measure,),
                6 * self._size + 60 * len(fields),
                *places,
                *buffers_at,
                *per_field,
                runs,
                weights,
            )
        )
        marks = tile.each(np.array(flow.marks, int))
        ops.append(
            Op(
                (_judge,),
                150,
                *places,
                *per_field,
                marks,
                word(marks) + marks.nbytes,
                1 / plan.power,
            )
        )
        moves = [(self._state, result, self._size)]
        if plan.carried:
            moves.append((buffers[FIRST_RESULT], buffers[plan.carried], self._size))
            moves += [(flow.marks[0], flow.marks[-1], 1)] if flow.marks else []
        for target, source, size in moves:
            at = tile.at(target, size), tile.at(source, size), tile.at(lane + _ACCEPTED)
            ops.append(Op((_accept,), 3 * size, *at, size * tile.stride))
        self._parts = [(member, self._carried), (self._state, self._size)]
        self._fixed = (min(flow.fixed.values(), default=0), flow.fixed_rows)
        self._parts += [self._fixed] if flow.fixed else []
        parts = np.array(
            [[tile.at(at, n), 8 * n, k * tile.stride] for k, (at, n) in enumerate(self._parts)]
        )
        ops.append(Op((_refill,), 40, *places, parts, word(parts) + 48, word(parts) + parts.nbytes))
        self._machine = Machine(tile, ops)
        self._setup = Machine(tile, [*flow.setup, ops[-1]])
        self.cost, self.tile_bytes = self._machine.cost, tile.rows * tile.stride

    def _runs(self, system: System, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """For each run of a field's rows: its ends, its weights, and whether another follows."""
        size, roots = system.problem.shape[0], system.problem.root_weights
        weights = np.ones(size) if roots is None else np.ascontiguousarray(roots, float)
        runs = [
            [
                (part + one.rows.start) * tile.stride,
                (part + one.rows.stop) * tile.stride,
                word(weights) + 8 * one.rows.start,
                part + size < self._size,
            ]
            for one in system.problem.layout.fields
            for part in range(0, self._size, size)
        ]
        return np.array(runs, np.int64), weights

    def fixed(self, parameters: Inputs, members: int) -> np.ndarray:
        """What the graphs compute once for each member, with a row for each."""
        first, rows = self._fixed
        table = np.zeros((members, rows))
        for (node, at), A in zip(
            self._flow.fixed.items(), self._fixing.bind(parameters)({}), strict=True
        ):
            table[:, at - first :][:, : real_size(node)] = as_real(
                np.broadcast_to(A, (node.size, A.shape[1]))
            ).T
        return table

    def run(
        self,
        tables: Sequence[np.ndarray],
        members: np.ndarray,
        limits: Limits,
        pause: Callable[[float], bool],
    ) -> dict[int, Raised]:
        """Move some `members` on, in the `tables` of what they carry, their states and `fixed`.

        `pause` is told the instructions that have been spent, now and then, and may end the pass.
        Returns, by member, the last exception of the user's function that rejected a step.
        """
        count, parts = len(tables[0]), list(zip(self._parts, tables, strict=False))
        assert all(A.shape == (count, rows) and A.dtype == float for (_, rows), A in parts)
        assert len(parts) == len(self._parts) and 0 <= members.min() <= members.max() < count
        queue = np.array([0, *members.tolist(), -1], np.int64)
        queue[0] = word(queue) + 8
        tiles = self._machine.tiles(len(members))
        lane = tiles[:, self._lane : self._lane + _TABLES + 3]
        lane[:, :_RETIRE], lane[:, _MEMBER] = np.array([*vars(limits).values()])[:, None], -1
        lane.view(np.int64)[:, _QUEUE : _TABLES + len(parts), 0] = [
            word(queue),
            *(word(A) for _, A in parts),
        ]
        for (at, rows), A in parts:  # idle lanes hold a real member, which callbacks can take
            tiles[:, at : at + rows] = A[members[0], :, None]
        self._setup.run(tiles)
        spent = self.cost * min(tiles[:, 0].size, len(members))
        rounds, most = 8, int(WORK_BETWEEN_SIGNALS / (self.cost * tiles[:, 0].size)) + 1
        raised: dict[int, Raised] = {}

        def reject(column: int, error: Exception) -> None:
            tile, own = divmod(column, tiles.shape[2])
            member = int(lane[tile, _MEMBER, own])
            if not lane[tile, _RAISED, own]:  # later stages only meet the NaN of this one
                raised[member] = Raised(float(tiles[tile, self._member + T, own]), error)
            lane[tile, _RAISED, own] = 1

        def tried(rounds: int) -> bool:
            with on_trial(reject):
                return self._machine.run(tiles, rounds)

        while tried(rounds := min(2 * rounds, most)):
            if pause(spent * rounds):
                lane[:, _RETIRE], queue[0] = 1, word(queue) + queue.nbytes - 8
                tried(1)
                break
        return raised
