"""The outputs of one process's members, where every member takes part in each retraction."""

from collections import deque
from collections.abc import Callable

import numpy as np

from ...model import Values
from ...outputs import OutputPlan, Panel, Tallied, Tally
from ...store import Sink, Writer
from ...tall import Axis
from .in_blocks import cut

Factors = Callable[[], tuple[np.ndarray, np.ndarray]]
"""Gives the modes, and the coefficients with a column for each member."""


class FactorOutputs:
    """The march asks where to land `next`, and says when it has `arrived`."""

    def __init__(self, plan: OutputPlan, columns: Axis, values: Values) -> None:
        self._plan, self._columns, self._values = plan, columns, values
        self._tally, self._place = Tally(plan.wanted, columns.size), plan.panels.start
        self._panels, self._read = deque[Panel](plan.panels.first()), list[np.ndarray]()
        self._ratios = np.zeros(columns.size)

    @property
    def is_at_edge(self) -> bool:
        """Whether a checkpoint can be written."""
        return not self._panels

    def next(self, limit: float) -> float:
        """The place of the next node, on the way to the snapshot at the place `limit`."""
        panels = self._plan.panels
        if not self._panels:
            self._panels += panels.of(self._place, panels.edge(self._place, limit))
        return self._panels[0].places[len(self._read)]

    def arrived(self, place: float, factors: Factors) -> None:
        """Read all nodes that are at this place."""
        while self._panels and (panel := self._panels[0]).places[len(self._read)] <= place:
            U, z = factors()
            (probe,) = self._plan.readings.on_modes(U, [panel.times[len(self._read)]])
            self._read.append(probe.rows(self._values, z))
            if len(self._read) == len(panel.places):
                ratios = self._tally.add_whole(self._panels.popleft(), np.stack(self._read))
                self._ratios, self._read, self._place = np.fmax(self._ratios, ratios), [], place

    def write(self, sink: Sink, watched: np.ndarray) -> tuple[Tallied, float, float]:
        """At a snapshot. Gives those of some members, and the typical and largest ratio of an
        error of interpolation to its allowance."""
        found, columns = self._tally.taken(), self._columns
        sink.write_outputs(self._plan.named.split(found), columns.start, found.first)

        def gathered(A: np.ndarray) -> np.ndarray:
            rows = columns.take(A.reshape(-1 if A.size else 0, columns.size).T, watched)
            return rows.T.reshape(*A.shape[:-1], len(watched))

        own = Tallied(found.first, *map(gathered, (found.series, found.totals, found.failed_at)))
        powers = np.minimum(self._ratios, 1e9)[:, None] ** np.array([2, 16])
        squares, peaked = columns.group.sum(powers.sum(axis=0))
        return own, (squares / columns.total) ** 0.5, peaked ** (1 / 16)

    def _chunks(self, writer: Writer) -> list[range]:
        return cut(
            range(self._columns.start, self._columns.start + self._columns.size), writer.width
        )

    def keep(self, writer: Writer, checkpoint: str) -> None:
        """By chunks, so that any number of workers can go on."""
        kept, start = self._tally.kept(), self._columns.start
        for chunk in self._chunks(writer):
            own = Tally.part_of(kept, slice(chunk.start - start, chunk.stop - start))
            writer.keep(checkpoint, f"outputs-{chunk.start}", own)

    def restore(self, writer: Writer, checkpoint: str, place: float) -> None:
        """The reverse."""
        parts = [writer.kept(checkpoint, f"outputs-{own.start}") for own in self._chunks(writer)]
        self._tally = Tally(self._plan.wanted, self._columns.size, Tally.joined(parts))
        self._place, self._panels = place, deque()
