"""A follower's first coefficients."""

from dataclasses import dataclass

import numpy as np

from ..caching import cached_property
from ..evaluation import Members
from ..model import Ensemble, Values
from .estimator import Residual
from .model import lengths
from .modes import Modes
from .single_pass import SinglePass
from .terms import Inputs, ReducedTerm


@dataclass(frozen=True)
class SampledStart:
    """From the traced `initial`, at a few points."""

    term: ReducedTerm
    rank: int
    error: Residual

    @cached_property
    def _native(self) -> SinglePass:
        return SinglePass(self.term.graphs[0].output, self.error.members)

    def __call__(
        self, members: Members, values: Values, parameters: Inputs
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and what each member has lost."""
        if (z := self._native(parameters, len(members))) is None:
            z = self.term.bound(parameters)(0, np.empty((self.rank, len(members))))
        return z, self.error(parameters, z)


@dataclass(frozen=True)
class ProjectedStart:
    """From each member's whole initial state, which costs in proportion to the points."""

    ensemble: Ensemble
    modes: Modes
    scale: np.ndarray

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
            parts.append(
                np.vstack([z, lengths(abs((X - modes.vectors @ z) * self.scale[:, None]))])
            )
        both = np.hstack(parts)
        return both[:-1], both[-1]


Start = SampledStart | ProjectedStart
