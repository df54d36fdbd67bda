"""One fused loop over rows: its form, which is compiled, and its numbers, which are arguments.

The rows are cut into *runs*, within which every operand moves on by one row or stays, and every
weight stays or comes from a table. A stencil has a few runs, and an unstructured mesh one a row.
"""

from collections.abc import Hashable

import numpy as np

from . import entrywise
from .ir import INTEGER, REAL, Function, Value, Variable
from .machine import Op, Tile, word

Form = tuple[tuple[Hashable, ...], ...]
"""Instructions, each a key and the places of its operands. The last one gives the result."""

_ROW, _SAME_ROW, _NUMBER, _TABLE, _MULADD = "row", "same row", "number", "table", "muladd"
_OPERANDS = (_ROW, _SAME_ROW, _NUMBER, _TABLE)

_SHORTEST_RUN = 8
"""Numbers that change more often than once in so many rows come from a table."""


def _loop(f: Function, form: Form) -> None:
    operands = [place for place, (key, *_) in enumerate(form) if key in _OPERANDS]
    target, stride = f.place(2), 8 * f.lanes
    with f.loop(f.argument(0), f.argument(1), 8 * (2 + len(operands))) as run:
        size, first = f.load(run, INTEGER), target + f.load(run + 8, INTEGER)
        values = dict[int, Value]()
        for k, place in enumerate(operands):
            key, at = form[place][0], run + 8 * (2 + k)
            value = f.load(at).spread() if key == _NUMBER else f.load(at, INTEGER)
            value = f.workspace + value if key in (_ROW, _SAME_ROW) else value
            values[place] = f.load(value, wide=True) if key == _SAME_ROW else value
        entry = Variable(f.constant(0, INTEGER))
        with f.loop(0, size, stride, entry) as i:
            for place, (key, *inputs) in enumerate(form):
                given = [values[source] for source in inputs]  # type: ignore[index]
                if key == _ROW:
                    values[place] = f.load(values[place] + i, wide=True)
                elif key == _TABLE:
                    values[place] = f.load(values[place] + entry.value).spread()
                elif key == _MULADD:
                    values[place] = f.muladd(*(value.to(REAL) for value in given))
                elif key not in _OPERANDS:
                    values[place] = entrywise.written(key, *given)
            f.store(values[len(form) - 1].to(REAL), first + i)
            entry.value = entry.value + 8


class Loop:
    """Computes the rows `targets` of a buffer. Methods add an instruction, and give its place."""

    def __init__(self, tile: Tile, targets: np.ndarray) -> None:
        self._tile, self._targets = tile, targets
        self._form: list[tuple[Hashable, ...]] = []
        self._operands: list[tuple[str, np.ndarray]] = []
        self._ends = np.diff(targets) != 1
        self._cost = 2.0

    def _add(self, key: Hashable, *inputs: int) -> int:
        self._form.append((key, *inputs))
        return len(self._form) - 1

    def rows(self, rows: np.ndarray) -> int:
        """For each target, a row of the tile."""
        steps = rows[1:] - rows[:-1]
        still = steps == 0
        key = _SAME_ROW if 2 * np.count_nonzero(still) > len(steps) else _ROW
        self._ends |= ~still if key == _SAME_ROW else steps != 1
        self._operands.append((key, self._tile.each(rows)))
        self._cost += key == _ROW
        return self._add(key)

    def numbers(self, numbers: np.ndarray) -> int:
        """For each target, a number that is the same for all members."""
        bits = np.ascontiguousarray(numbers, float).view(np.int64)
        changes = bits[1:] != bits[:-1]
        if _SHORTEST_RUN * np.count_nonzero(changes) > len(bits):
            self._operands.append((_TABLE, bits))
            return self._add(_TABLE)
        self._ends |= changes
        self._operands.append((_NUMBER, bits))
        return self._add(_NUMBER)

    def apply(self, key: Hashable, *inputs: int) -> int:
        """A rule of `entrywise`."""
        self._cost += entrywise.cost(key)
        return self._add(key, *inputs)

    def add(self, total: int | None, weights: np.ndarray, x: int) -> int:
        """``total + weights · x``."""
        if abs(weights[0]) == 1 and (weights == weights[0]).all():
            if total is None:
                return x if weights[0] > 0 else self.apply(np.negative, x)
            return self.apply(np.add if weights[0] > 0 else np.subtract, total, x)
        factor, self._cost = self.numbers(weights), self._cost + 1
        return (
            self._add(np.multiply, factor, x)
            if total is None
            else self._add(_MULADD, factor, x, total)
        )

    def finish(self, result: int) -> None:
        """Say which instruction gives the result, and make the table of runs."""
        if result != len(self._form) - 1:
            self._add(np.positive, result)
        starts = np.flatnonzero(np.append(True, self._ends))
        sizes = np.diff(starts, append=len(self._targets))
        columns = [sizes * self._tile.stride, self._targets[starts] * self._tile.stride]
        for key, values in self._operands:
            columns.append(word(values) + 8 * starts if key == _TABLE else values[starts])
        self._runs = np.ascontiguousarray(np.array(columns, np.int64).T)
        self._operands = [pair for pair in self._operands if pair[0] == _TABLE]
        self._cost = self._cost * len(self._targets) + 0.5 * self._runs.size + 10
        self._recipe, self._height = (_loop, tuple(self._form)), int(self._targets[-1]) + 1

    def into(self, buffer: int) -> Op:
        """The operation that writes this buffer."""
        runs, tables = self._runs, (values for _, values in self._operands)
        target = self._tile.at(buffer, self._height)
        return Op(self._recipe, self._cost, runs, word(runs) + runs.nbytes, target, *tables)
