"""All the windows of a reduced model as one native program, from parameters to readings.

A run takes many followers through one window at a time. Here a tile of them goes through all, so a
call costs Python's time once, however few members it has.
"""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..evaluation import as_complex, as_real, by_member
from ..evaluation.native.batch import Batch, Buffer
from ..evaluation.native.jit import NotCompiled
from ..evaluation.native.linear import Product, combine, copy, fill, squares
from ..evaluation.native.lowering import Lowered
from ..evaluation.native.machine import Operation, padded
from ..evaluation.native.real_graph import real_graph, real_size
from ..evaluation.readings import Probe
from ..graph.nodes import Input, Node, ordered
from ..integrators.native.step_list import StepList, shared_tile
from ..model import Values
from ..reduced.estimator import Residual
from ..reduced.following import Window
from ..reduced.model import GUARDS, SMALL_MEMBER, ReducedModel
from ..reduced.single_pass import all_changing, zero_unless_finite
from ..reduced.start import SampledStart, Start
from ..reduced.stepping import flow_on

# The sums of squares that each window leaves. After them come the norms of the fields.
_MISFIT, _GUARD, _LOST, _HALVED, _NORM, _FIELDS = range(6)


@dataclass(frozen=True)
class ReadWindow:
    """A window, and its `probes`, each with the number of the window's steps that come before."""

    window: Window
    probes: Sequence[tuple[int, Probe]]


class _Graph:
    """A graph of the parameters, the coefficients and the time, with buffers for its inputs."""

    def __init__(self, chain: "Chain", node: Node, z: Buffer, strict: bool = True) -> None:
        self._tile, self.size, self._first = chain.tile, real_size(node), list[Operation]()
        (real,), _ = real_graph([all_changing(node)])
        real = real if strict else zero_unless_finite(real)
        self._buffers = {name: first for name, (first, _) in chain.parameters.items()}
        for one in ordered([real]):
            if not isinstance(one, Input) or one.name in self._buffers:
                continue
            coefficients = one.name in ("state", "z")
            if coefficients and one.size == z[1]:
                self._buffers[one.name] = z[0]
                continue
            self._buffers[one.name] = first = self._tile.allocate(one.size)
            if coefficients:  # of complex modes, and with no imaginary parts
                self._first.append(Product(self._tile, np.eye(one.size, z[1])).on(first, [z]))
        self._lowered = Lowered(self._tile, [real], self._buffers)

    def into(self, target: int, timed: Mapping[Hashable, np.ndarray]) -> list[Operation]:
        given = (
            (self._buffers[n], as_real(A)[:, 0]) for n, A in timed.items() if n in self._buffers
        )
        fills = [fill(self._tile, *pair) for pair in given]
        return [*self._first, *fills, *self._lowered.into(target)]


class Chain:
    """Threads may share it. Raises `NotCompiled`.

    Parameters
    ----------
    sample
        The values of some members, for their shapes and types.
    """

    def __init__(self, start: Start, windows: Sequence[ReadWindow], sample: Values) -> None:
        self.tile = tile = shared_tile()
        sizes = {name: len(as_real(A)) for name, A in by_member(sample).items()}
        self.parameters = {name: (tile.allocate(size), size) for name, size in sizes.items()}
        self._start, self._spare = start, list[np.ndarray]()
        self._tabulate([one.window for one in windows], start)
        self._probes = [probe for one in windows for _, probe in one.probes]
        self._native: list[bool] = []
        """For each probe whether its rows are handed back, and not the coefficients."""
        self._graphs: dict[tuple[Node, Buffer], _Graph | None] = {}
        self._read: list[tuple[int, int]] = []
        heights = [
            max(real_size(probe.graph[0]) if probe.graph else 0, one.window.model.rank)
            for one in windows
            for _, probe in one.probes
        ]
        self._results = self._next = tile.allocate(sum(map(padded, heights)))
        self._sums = self._residual = tile.allocate(
            count := self._rows + 2 * len(self._durations.T)
        )
        self._residual += self._rows
        self._ops: list[Operation] = [fill(tile, self._sums, np.zeros(count))]

        z = tile.allocate(rank := windows[0].window.model.rank), rank
        inputs = list(self.parameters.values())
        if isinstance(start, SampledStart):
            self._ops += _Graph(self, start.term.graphs[0].output, z).into(z[0], {})
            self._check(start.error, z)
        else:
            inputs.append(z)
        for i, one in enumerate(windows):
            z = self._window(one, z, self._sums + i * self._each)
        outputs = [(self._results, self._next - self._results), (self._sums, count)]
        self._batch = Batch(tile, inputs, self._ops, outputs)
        self.cost = self._batch.machine.cost
        """In instructions for each member."""

    def _tabulate(self, windows: Sequence[Window], start: Start) -> None:
        """The numbers of all the windows' estimators, with a row for each."""
        self._each = _FIELDS + len(windows[0].checks.fields)
        self._rows = len(windows) * self._each
        self._weights = np.array([w.estimator.weights for w in windows])[..., None]
        self._usual = np.array([w.checks.usual for w in windows])[..., None]
        self._least = SMALL_MEMBER * np.array([[w.model.size] for w in windows])
        samples = [(0, 1.0)] if isinstance(start, SampledStart) else []
        for i, checks in enumerate((w.checks for w in windows), 1):
            samples += [(i, checks.weight * d) for r in checks.residuals for _, d in r.samples]
        self._durations = np.zeros((1 + len(windows), len(samples)))
        for column, (row, duration) in enumerate(samples):
            self._durations[row, column] = duration
        # What becomes of each window's error, and of its unusual part, by the end of each other.
        self._growth = np.zeros((len(windows), 2, len(windows)))
        for i, window in enumerate(windows):
            growth, lasting = window.estimator.growth, window.estimator.lasting
            self._growth[i] = self._growth[i - 1] * [[growth], [max(growth, lasting)]]
            self._growth[i, :, i] = growth, 1

    def _square(self, row: int, buffer: Buffer, matrix: np.ndarray | None = None) -> None:
        if matrix is not None:
            source, buffer = buffer, (self.tile.allocate(len(matrix)), len(matrix))
            self._ops.append(Product(self.tile, matrix).on(buffer[0], [source]))
        self._ops.append(squares(self.tile, row, [buffer]))

    def _check(self, residual: Residual, z: Buffer) -> None:
        graph = _Graph(self, residual.output, z, residual.strict)
        value = self.tile.allocate(graph.size), graph.size
        for inputs, _ in residual.samples:
            self._ops += graph.into(value[0], inputs)
            self._square(self._residual, value)
            if residual.harmless is not None:
                self._square(self._residual + 1, value, residual.harmless)
            self._residual += 2

    def _steps(
        self, model: ReducedModel, before: Buffer, probes: Sequence[tuple[int, Probe]]
    ) -> tuple[Buffer, int]:
        """It gives the buffer of the coefficients after them, and the row of the misfit."""
        if model.levels > 1 or model.noise is not None:
            raise NotCompiled("its steps need more than the state before")
        flow = flow_on(self.tile, model)
        steps, z = StepList(flow, model.steps, 1, 1).by_step(), (flow.outer[0], model.rank)
        for node, first in flow.inputs.items():
            self._ops += _Graph(self, node, z).into(first, {}) if isinstance(node, Node) else []
        self._ops.append(Product(self.tile, model.entry).on(z[0], [before]))
        for count, ops in enumerate([[], *steps]):
            due = [probe for after, probe in probes if after == count]
            self._ops += ops
            if count and (due or count == len(steps)):
                self._ops += flow.turning(1, False)
            for probe in due:
                self._probe(probe, z)
        return z, flow.worst

    def _probe(self, probe: Probe, z: Buffer) -> None:
        graph = None
        if probe.graph is not None:
            if (key := (probe.graph[0], z)) not in self._graphs:
                self._graphs[key] = None
                with suppress(NotCompiled):
                    self._graphs[key] = _Graph(self, *key)
            if (graph := self._graphs[key]) is not None:
                self._ops += graph.into(self._next, probe.graph[1])
        if graph is None:
            self._ops.append(copy(self.tile, self._next, *z))
        size = z[1] if graph is None else graph.size
        self._native.append(graph is not None)
        self._read.append((self._next - self._results, size))
        self._next += padded(size)

    def _window(self, read: ReadWindow, before: Buffer, sums: int) -> Buffer:
        model, checks = read.window.model, read.window.checks
        z, worst = self._steps(model, before, read.probes)
        guards = min(GUARDS, model.rank)
        self._square(sums + _MISFIT, (worst, 1))
        self._square(sums + _GUARD, (z[0] + model.rank - guards, guards))
        self._square(sums + _LOST, before, model.lost)
        self._square(sums + _NORM, z)
        for i, matrix in enumerate(checks.fields):
            self._square(sums + _FIELDS + i, z, matrix)
        if checks.halved is not None and not checks.suspect:
            finer, _ = self._steps(checks.halved, before, ())
            terms = [(finer[0], 1.0, 0.0), (z[0], -1.0, 0.0)]
            self._ops.append(combine(self.tile, *finer, terms))
            self._square(sums + _HALVED, finer)
        for residual in checks.residuals:
            self._check(residual, z)
        return z

    def __call__(self, values: Values, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The readings, as (times, rows, members), and the estimate of each member's error."""
        parameters, lost = by_member(values), None
        blocks = [as_real(parameters[name]) for name in self.parameters]
        if not isinstance(self._start, SampledStart):
            z, lost = self._start(range(count), values, parameters)
            blocks.append(z)
        try:
            tiles = self._spare.pop()
        except IndexError:
            tiles = None
        if tiles is None or self._batch.machine.calls_back:
            tiles = self._batch.machine.tiles(count)
        results, sums = self._batch(blocks, count, tiles)
        self._spare.append(tiles)
        with np.errstate(all="ignore"):
            return self._readings(values, results), self._estimate(sums, lost)

    def _readings(self, values: Values, results: np.ndarray) -> np.ndarray:
        if all(self._native):
            assert self._probes[0].graph is not None
            size, real = self._probes[0].graph[0].size, self._read[0][1]
            Y = results.reshape(len(self._read), -1, results.shape[1])[:, :real]
            return Y if real == size else Y[:, :size] + 1j * Y[:, size:]
        found = []
        for probe, native, (first, size) in zip(
            self._probes, self._native, self._read, strict=True
        ):
            read = partial(as_complex, size=probe.graph[0].size) if native and probe.graph else None
            A = results[first : first + size]
            found.append(read(A) if read else probe.rows(values, A))
        return np.stack(found)

    def _estimate(self, sums: np.ndarray, lost: np.ndarray | None) -> np.ndarray:
        """At the worst time, by the rules of `ErrorEstimator` and `Checks`."""
        roots = np.sqrt(sums[: self._rows]).reshape(-1, self._each, sums.shape[1])
        whole, harmless = sums[self._rows :: 2], sums[self._rows + 1 :: 2]
        residuals = self._durations @ np.sqrt(np.maximum(whole - harmless, 0))
        roots[0, _LOST] = residuals[0] if lost is None else lost
        norms = np.maximum(roots[:, _NORM], self._least)
        signs = roots[:, : _LOST + 1] / norms[:, None]
        signs[:, _MISFIT] = np.sqrt(roots[:, _MISFIT])
        signs *= self._weights
        added = np.sqrt(np.einsum("wsm,wsm->wm", signs, signs))
        if self._each > _FIELDS:
            norms = np.maximum(roots[:, _FIELDS:].min(axis=1), SMALL_MEMBER)
        measures = np.stack([residuals[1:], roots[:, _HALVED], roots[:, _LOST]], axis=1)
        unusual = np.maximum(measures / norms[:, None] - self._usual, 0).sum(axis=1)
        return (self._growth[:, 0] @ added + self._growth[:, 1] @ unusual).max(axis=0)
