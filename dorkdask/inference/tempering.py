"""Sequential Monte Carlo from a standard normal prior, with a likelihood that is raised in stages.

In each stage the particles are weighed by a further power of the likelihood, resampled, and moved
until they have forgotten their ancestors. The mean weights multiply to the evidence.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from .proposal import Mixture

LogLikelihood = Callable[[np.ndarray], np.ndarray]
"""For each row of normal numbers. It is minus infinity for a member that fails."""

_KEPT = 0.5
"""The share of the particles that stay effective under a stage's weights."""

_ON_THE_WAY, _AT_THE_END = 1.25, 1.05
"""Moves go on until means vary only so many times more than those of independent particles."""

_MOST_SWEEPS = 200
"""In a stage. What they have not achieved shows in the effective number."""

_REFIT = 8
"""The mixture is fitted again after so many sweeps."""

_WIDE = 50
"""For each so many dimensions, a sweep passes between looks at the correlations, which are dear."""

_ACCEPTANCE = 0.3
"""Of short moves. It is about the best for random walks in any dimension."""

_SHARES = 0.1, 0.8
"""Bounds for the share of new draws. Only they pass between modes, and only short moves reach what
the mixture lacks."""


class Particles:
    """A sample of the prior times the likelihood to the `power`.

    Attributes
    ----------
    inflation
        How many times more its means vary than those of independent particles. It is estimated from
        the weights, and from how much of its position each particle keeps through the moves.
    """

    def __init__(self, likelihood: LogLikelihood, count: int, width: int, seed: int) -> None:
        self._likelihood, self._random = likelihood, np.random.default_rng([seed, 22])
        self.normals = self._random.standard_normal((count, width))
        self.logs = likelihood(self.normals)
        self.power, self.log_evidence, self.inflation = 0.0, 0.0, 1.0
        self._reach, self._new = 0.5, _SHARES[1]

    def next_power(self) -> float:
        """The highest that leaves enough particles effective."""
        logs, left = self.logs[np.isfinite(self.logs)], 1 - self.power
        logs = logs - logs.max()

        def excess(exponent: float) -> float:
            return _effective_share(math.exp(exponent) * logs) - _KEPT

        if excess(math.log(left)) >= 0:
            return 1.0
        least = -math.log(-logs.min()) - 3
        return self.power + math.exp(optimize.brentq(excess, least, math.log(left), xtol=1e-3))

    def raise_to(self, power: float) -> None:
        """Weigh and resample."""
        gain, self.power = power - self.power, power
        self._resample(np.where(np.isfinite(self.logs), gain * self.logs, -np.inf))

    def reweigh(self) -> None:
        """After the likelihood has changed a little."""
        before, self.logs = self.logs, self._likelihood(self.normals)
        if self.power:
            self._resample(self.power * (self.logs - before))

    def _resample(self, logs: np.ndarray) -> None:
        """Systematically, which keeps relatives side by side."""
        count, total = len(logs), special.logsumexp(logs)
        self.log_evidence += float(total) - math.log(count)
        edges = np.exp(logs - total).cumsum()
        chosen = np.searchsorted(
            edges, (np.arange(count) + self._random.random()) / count * edges[-1]
        )
        self.normals, self.logs = self.normals[chosen], self.logs[chosen]
        copies = float(np.bincount(chosen)[chosen].mean())
        self.inflation = min(self.inflation * copies, count)

    def move(self, tick: Callable[[], None]) -> None:
        """Metropolis-Hastings steps for all particles. `tick` is called after each."""
        goal, before = _AT_THE_END if self.power == 1 else _ON_THE_WAY, self.inflation
        count, first = len(self.logs), None
        halves = slice(count // 2), slice(count // 2, None)
        for sweep in range(_MOST_SWEEPS):
            if sweep % _REFIT == 0:
                # A fit to the particles that it moves would draw them together.
                pairs = [(halves[i], Mixture.of(self.normals[halves[1 - i]])) for i in range(2)]
            if first is None:
                axes = np.linalg.eigh(np.atleast_2d(np.cov(self.normals.T)))[1]
                first = self._features(axes)
            self._sweep(pairs)
            tick()
            if (sweep + 1) % -(-len(axes) // _WIDE) and sweep + 1 < _MOST_SWEEPS:
                continue
            # The largest of many correlations is this large by chance.
            chance = (2 * math.log(len(first.T)) / count) ** 0.5
            kept = np.einsum("ij,ij->j", first, self._features(axes)).max() / count
            self.inflation = 1 + (before - 1) * max(float(kept) - chance, 0) / (1 - chance)
            if self.inflation <= goal:
                break

    def _features(self, axes: np.ndarray) -> np.ndarray:
        """Standardised. One that is the same for all particles has nothing to forget."""
        F = np.column_stack([self.normals @ axes, self.logs])
        F = F - F.mean(axis=0)
        return F / np.maximum(F.std(axis=0), 1e-300)

    def _sweep(self, pairs: list[tuple[slice, Mixture]]) -> None:
        X, random, count = self.normals, self._random, len(self.logs)
        new = random.random(count) < self._new
        reach = np.where(new, 1, np.minimum(self._reach * 2 ** random.uniform(-1, 1, count), 0.99))
        Y, ratios = np.empty_like(X), np.empty(count)
        for own, mixture in pairs:
            Y[own] = mixture.moved(X[own], reach[own], random)
            ratios[own] = mixture.log_density(X[own]) - mixture.log_density(Y[own])
        logs = self._likelihood(Y)
        ratios += self.power * (logs - self.logs) + np.einsum("ij,ij->i", X - Y, X + Y) / 2
        taken = ratios > -random.exponential(size=count)
        X[taken], self.logs[taken] = Y[taken], logs[taken]
        short = taken[~new].sum() / max((~new).sum(), 1)
        self._reach = min(self._reach * math.exp(2 * (short - _ACCEPTANCE)), 1)
        # Each kind of move gets its share by how much of its position a particle forgets in it.
        forgotten = taken * (1 - np.sqrt(1 - reach**2))
        far, near = (forgotten[own].sum() / max(own.sum(), 1) + 1e-12 for own in (new, ~new))
        self._new = float(np.clip(far**2 / (far**2 + near**2), *_SHARES))

    def shuffled(self, count: int) -> np.ndarray:
        """The indices of so many particles, in no order."""
        return self._random.permutation(len(self.logs))[:count]


def _effective_share(logs: np.ndarray) -> float:
    weights = np.exp(logs - logs.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))
