"""The outputs of one block of followers in one stretch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ....outputs import Names, Panel, Tallied, Tally, Wanted
from ....store import Sink


@dataclass(frozen=True)
class Tallying:
    """What each block is told. The client wants the outputs of the `watched` members."""

    wanted: Wanted
    names: Names
    panels: Sequence[Panel]
    watched: np.ndarray


class BlockTally:
    """It is the `Reader` of a block, which goes on from what an earlier one has `kept`.

    Attributes
    ----------
    ratios
        For each member, the largest error of interpolation over its allowance.
    """

    def __init__(self, told: Tallying, block: range, kept: Mapping[str, np.ndarray]) -> None:
        self._told, self._block, self._before = told, block, kept
        self._found, self._kept = list[Tallied](), list[dict[str, np.ndarray]]()
        times, rows = sum(len(panel.served) for panel in told.panels), len(told.wanted.series)
        self._series = np.empty((times, rows, len(block)), told.wanted.dtype)
        self.ratios = np.zeros(len(block))

    def __call__(self, own: slice, readings: list[np.ndarray]) -> None:
        tally = Tally(self._told.wanted, len(self._block[own]), Tally.part_of(self._before, own))
        rest, first, times = iter(readings), tally.taken().first, 0
        for panel in self._told.panels:
            ratios = tally.add_whole(panel, np.stack(list(islice(rest, len(panel.places)))))
            self.ratios[own] = np.fmax(self.ratios[own], ratios)
            self._series[times : (times := times + len(panel.served)), :, own] = (
                tally.taken().series
            )
        self._found.append(tally.taken())
        self._kept.append(tally.kept())
        self._first = first

    @property
    def kept(self) -> dict[str, np.ndarray]:
        """For the next stretch."""
        return Tally.joined(self._kept)

    def write(self, sink: Sink) -> Tallied:
        """Those of the whole block. Gives those of its watched members."""
        totals, block, watched = Tallied.joined(self._found), self._block, self._told.watched
        found = Tallied(self._first, self._series, totals.totals, totals.failed_at)
        sink.write_outputs(self._told.names.split(found), block.start, found.first)
        return found.of(watched[(block.start <= watched) & (watched < block.stop)] - block.start)
