"""The outputs of one block of followers in one stretch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ....caching import cached_property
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

    Series stay at the panels' few nodes until they are written.

    Attributes
    ----------
    ratios
        For each member, the largest error of interpolation over its allowance.
    """

    def __init__(self, told: Tallying, block: range, kept: Mapping[str, np.ndarray]) -> None:
        self._told, self._block, self._before = told, block, kept
        self._kept, rows = list[dict[str, np.ndarray]](), len(told.wanted.series)
        shapes = ((len(one.places) * bool(one.served), rows, len(block)) for one in told.panels)
        self._nodes = [np.empty(shape, told.wanted.dtype) for shape in shapes]
        self.ratios = np.zeros(len(block))

    def __call__(self, own: slice, readings: list[np.ndarray]) -> None:
        wanted, rest = self._told.wanted, iter(readings)
        tally = Tally(wanted, len(self._block[own]), Tally.part_of(self._before, own))
        for panel, nodes in zip(self._told.panels, self._nodes, strict=True):
            Y = np.stack(list(islice(rest, len(panel.places))))
            self.ratios[own] = np.fmax(self.ratios[own], tally.add_totals(panel, Y))
            nodes[..., own] = Y[
                : len(nodes), slice(None) if nodes.shape[1] == Y.shape[1] else wanted.series
            ]
        self._kept.append(tally.kept())

    @cached_property
    def kept(self) -> dict[str, np.ndarray]:
        """For the next stretch."""
        return Tally.joined(self._kept)

    def _series(self, rows: slice, members: np.ndarray | slice) -> np.ndarray:
        told, count = self._told, len(np.arange(len(self._block))[members])
        none = np.zeros((0, len(told.wanted.series[rows]), count), told.wanted.dtype)
        pairs = (pair for pair in zip(told.panels, self._nodes, strict=True) if pair[0].served)
        parts = [told.wanted.series_of(panel, Y[:, rows][..., members]) for panel, Y in pairs]
        return np.concatenate([none, *parts])

    def write(self, sink: Sink) -> Tallied:
        """Those of the whole block, one after another. Gives those of its watched members."""
        told, block = self._told, self._block
        found = Tally(told.wanted, len(block), self.kept).taken()
        first = told.panels[0].served.start if told.panels else 0
        for name, values in told.names.split(found).items():
            if name in told.names.outputs and (own := told.names.outputs[name])[0]:
                values = told.names.shaped(name, self._series(own[1], slice(None)))
            sink.write_outputs({name: values}, block.start, first)
        watched = (
            told.watched[(block.start <= told.watched) & (told.watched < block.stop)] - block.start
        )
        return replace(found.of(watched), first=first, series=self._series(slice(None), watched))
