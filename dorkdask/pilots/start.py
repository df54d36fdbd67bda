"""A follower's first coefficients."""

from dataclasses import dataclass

import numpy as np

from ..evaluation import Members, Partition, TermBasis, reduced
from ..graph.nodes import Node
from ..model import Ensemble, Values
from ..reduced.model import Inputs, Reduced, lengths
from .recording import Record, Watched
from .reduction import Modes


@dataclass(frozen=True)
class Sampling:
    """From the traced `initial`, at a few points."""

    term: Reduced
    rank: int

    def __call__(
        self, members: Members, values: Values, parameters: Inputs
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and a sign of what each member has lost."""
        misfits = np.zeros(len(members))
        z = self.term.bound(parameters, misfits)(0, np.empty((self.rank, len(members))))
        return z, np.sqrt(misfits)


@dataclass(frozen=True)
class Projecting:
    """From each member's whole initial state, which costs in proportion to the points."""

    ensemble: Ensemble
    modes: Modes

    def __call__(
        self, members: Members, values: Values, parameters: Inputs
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and what each member has lost."""
        parts, modes = [], self.modes
        step = max(2**18 // self.ensemble.shape[0], 2)
        for first in range(0, len(members), step):
            own = slice(first, first + step)
            X = self.ensemble.start(members[own], {name: v[own] for name, v in values.items()})
            z = modes.coefficients(X)
            parts.append(np.vstack([z, lengths(abs((X - modes.vectors @ z) * modes.scale))]))
        both = np.hstack(parts)
        return both[:-1], both[-1]


Start = Sampling | Projecting


def term_bases(
    graph: Node, parameters: Inputs, pilots: int, partition: Partition
) -> dict[Node, TermBasis]:
    """Of the nonlinear terms of `initial`, from the first `pilots` members."""
    watched = Watched(graph, parameters, partition)
    record = Record(watched.terms, pilots, partition)
    record.add(watched({})[1], np.eye(pilots))
    return record.bases


def sampling(
    graph: Node, bases: dict[Node, TermBasis], modes: Modes, accuracy: float, partition: Partition
) -> Sampling:
    """The reduced graph of `initial`."""
    sampled = reduced(graph, modes.vectors, modes.coefficients, bases, accuracy, [{}], partition)
    return Sampling(Reduced([sampled], {}), modes.vectors.shape[1])
