"""The likelihood of observations, from a surrogate that is checked where the particles are."""

import math

import numpy as np
from distributed import Client

from ..integrators.members import FINER
from ..model import Ensemble
from ..run.plan.job import DEFAULT_TOL
from .evaluator import Evaluator, Models, with_values
from .full_order import Arrays, count_of, some
from .observed import Observed
from .prior import Prior

ALLOWED = 0.05
"""The norm of the surrogate's errors in all readings, each in units of its `sigma`. The posterior's
mean moves by at most so many of its standard deviations."""

_CHECKED = 32
"""The particles that also run at full order."""

_AIM, _FINEST_TOL = 0.3, 1e-10
"""A refit aims at this share of what is allowed, but asks for no more than the second."""

_STRAYED = 0.2
"""If this share of the members has run at full order, the particles have left the reduced model."""

_WORTH_A_TRY = 5e8
"""Work at full order after which a reduced model is built for them. That takes about as long."""

_AT_ONCE = 2**23
"""Outputs are held for so many entries at a time."""


class Likelihood:
    """Of the prior's normal numbers, for independent Gaussian errors.

    Attributes
    ----------
    error
        As `ALLOWED`, at the last check.
    failed
        How many members have failed so far.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        prior: Prior,
        outputs: dict,
        times: np.ndarray,
        observed: Observed,
        client: Client | None,
    ) -> None:
        self._ensemble, self._prior, self._outputs, self._times = ensemble, prior, outputs, times
        self._client, self._tol, self._patience = client, DEFAULT_TOL, _WORTH_A_TRY
        self._read = {name: ~np.isnan(A).ravel() for name, A in observed.values.items()}
        self._values, self._sigma = (
            self._entries({name: A[None] for name, A in arrays.items()})[0]
            for arrays in (observed.values, observed.sigma)
        )
        self.readings = len(self._values)
        self.constant = -float(np.log(self._sigma * math.sqrt(2 * math.pi)).sum())
        """The logarithm of the density's factor, which calls leave out."""
        self.error, self.failed = math.nan, 0
        self._fit(ensemble)

    def _fit(self, ensemble: Ensemble) -> None:
        models = Models.of(ensemble, self._outputs, self._times, self._tol)
        self.evaluator, self._recent, self._in_full = Evaluator(models, self._client), 0.0, 0

    def _entries(self, outputs: Arrays) -> np.ndarray:
        """Those that are observed, with a row for each member."""
        return np.hstack([A.reshape(len(A), -1)[:, self._read[n]] for n, A in outputs.items()])

    def __call__(self, normals: np.ndarray) -> np.ndarray:
        """Its logarithm, less the `constant`."""
        given, logs, slow = self._prior(normals), np.empty(len(normals)), 0
        width = max(_AT_ONCE // sum(map(len, self._read.values())), 1)
        for first in range(0, len(logs), width):
            found, suited = self.evaluator(some(given, own := slice(first, first + width)))
            with np.errstate(all="ignore"):
                misfits = (self._entries(found.outputs) - self._values) / self._sigma
                logs[own] = np.einsum("ij,ij->i", misfits, misfits) / -2
            logs[own][found.failed] = -np.inf
            self.failed += int(np.count_nonzero(found.failed))
            slow += int(np.count_nonzero(~suited))
        self._in_full += slow
        self._recent = slow / len(logs)
        return np.where(np.isnan(logs), -np.inf, logs)

    def refitted(self, normals: np.ndarray, power: float) -> bool:
        """Check the surrogate for these particles and a power, and say whether it had to change."""
        given, models = self._prior(normals), self.evaluator.models
        self.error = self._error(some(given, slice(None, None, -(-count_of(given) // _CHECKED))))
        excess = self.error * power**0.5 / ALLOWED
        finest = max(_FINEST_TOL, 100 * float(np.finfo(models.full.model.dtype).eps))
        if excess > 1 and self._tol > finest:
            self._tol = max(self._tol * max(_AIM / excess, 1e-3), finest)
        elif self._recent < _STRAYED or not self._may_gain(models):
            return False
        self._fit(with_values(self._ensemble, given))
        return True

    def _may_gain(self, models: Models) -> bool:
        """Each try waits twice as long as the last, so that vain ones take a small share."""
        if not models.reducible or self._in_full * models.full.work < self._patience:
            return False
        self._patience *= 2
        return True

    def _error(self, given: Arrays) -> float:
        found, truth = self.evaluator(given)[0], self.evaluator.in_full(given, FINER)
        with np.errstate(all="ignore"):
            gaps = (self._entries(found.outputs) - self._entries(truth.outputs)) / self._sigma
            squares = np.einsum("ij,ij->i", gaps, gaps)
        # At the edge of failing, or of a crossing, one of the two may have no value.
        return float(np.sqrt(squares[known].mean())) if (known := ~np.isnan(squares)).any() else 0.0
