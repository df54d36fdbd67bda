"""Moves for particles, from a mixture that is fitted to other particles.

A move is reversible for the mixture, so it is accepted by the ratio of the target to that. A short
one is a preconditioned Crank-Nicolson step within a component (Cotter, Roberts, Stuart and White
2013), and the longest is a new draw from any component, which passes between modes.
"""

from dataclasses import dataclass

import numpy as np

from ..caching import cached_property

_MOST_POINTS = 1500
"""Of a fit, or 40 for each dimension. More cost as much as the model, and fit no better."""

_LEVELS = 4
"""How often a component may be halved. Sixteen follow a ring, or a bent ridge."""

_ROUNDS = 3
"""Of expectation and maximisation, after a cut."""

_NOISE = 2.0
"""The spreads of a sample of the prior are within (sqrt(dimensions) + this) / sqrt(points) of 1."""


@dataclass(frozen=True)
class _Component:
    """Its covariance is ``axes diag(scales²) axesᵀ``."""

    weight: float
    center: np.ndarray
    axes: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray, shares: np.ndarray, distinct: float) -> "_Component":
        """For points that have these `shares` in it, and of which a part is `distinct`."""
        total, width = max(shares.sum(), 1e-300), X.shape[1]
        center, count = shares @ X / total, max(distinct * total, 1)
        offsets = (X - center) * np.sqrt(shares / total)[:, None]
        if count < 2 * width + 2:  # too few to tell directions apart
            axes, scales = np.eye(width), np.linalg.norm(offsets, axis=0)
            scales[scales < 1e-12] = 1
        else:
            squares, axes = np.linalg.eigh(offsets.T @ offsets)
            scales = np.sqrt(np.maximum(squares, 1e-15 * squares[-1] + 1e-24))
        # Where the data say nothing, the prior is a better fit than the sample.
        plain = abs(scales - 1) < min((width**0.5 + _NOISE) / count**0.5, 0.9)
        scales[plain], shift = 1, center @ axes[:, plain]
        noise = min(np.count_nonzero(plain) / count / max(shift @ shift, 1e-300), 1)
        return cls(total / len(X), center - noise * axes[:, plain] @ shift, axes, scales)

    @cached_property
    def _informed(self) -> tuple[np.ndarray, np.ndarray]:
        """The axes whose scales are not the prior's, of which a long field has few."""
        return self.axes[:, self.scales != 1], self.scales[self.scales != 1]

    def squares(self, X: np.ndarray) -> np.ndarray:
        """Of the distances from the center, in its own units."""
        (axes, scales), offsets = self._informed, X - self.center
        return np.einsum("ij,ij->i", offsets, offsets) + (offsets @ axes) ** 2 @ (scales**-2 - 1)

    def coloured(self, normals: np.ndarray) -> np.ndarray:
        """With its covariance."""
        axes, scales = self._informed
        return normals + normals @ axes * (scales - 1) @ axes.T


@dataclass(frozen=True)
class Mixture:
    """Of Student's distributions, whose tails let no particle get stuck far out."""

    components: list[_Component]

    @classmethod
    def of(cls, X: np.ndarray) -> "Mixture":
        """With as many components as the points bear out, which may hold copies."""
        X = X[:: -(-len(X) // max(_MOST_POINTS, 40 * X.shape[1]))]
        distinct = len(np.unique(X.sum(axis=1))) / len(X)
        whole = _Component.of(X, np.ones(len(X)), distinct)
        mixture = cls(_halved(X, whole, distinct, _LEVELS))
        return mixture.refined(X, distinct) if len(mixture.components) > 1 else mixture

    @property
    def _freedom(self) -> float:
        """In many dimensions, heavy tails would put most draws at the wrong distance."""
        return 6.0 + 4 * len(self.components[0].center)

    def logs(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With a row for each component: its weighted log density, and the squared distances."""
        squares, nu = np.array([one.squares(X) for one in self.components]), self._freedom
        heights = [[np.log(one.weight) - np.log(one.scales).sum()] for one in self.components]
        return heights - (nu + X.shape[1]) / 2 * np.log1p(squares / nu), squares

    def log_density(self, X: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        return _normalised(self.logs(X)[0])[1]

    def refined(self, X: np.ndarray, distinct: float) -> "Mixture":
        mixture = self
        for _ in range(_ROUNDS):
            shares = _normalised(mixture.logs(X)[0])[0]
            mixture = Mixture([_Component.of(X, own, distinct) for own in shares])
        return mixture

    def moved(self, X: np.ndarray, reach: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A proposal for each point. With a `reach` of 1 it does not depend on the point."""
        (logs, squares), nu, new = self.logs(X), self._freedom, reach >= 1
        shares, weights = _normalised(logs)[0], np.array([one.weight for one in self.components])
        shares[:, new] = weights[:, None] / weights.sum()
        chosen = (shares.cumsum(axis=0)[:-1] < random.random(len(X))).sum(axis=0)
        # Student's distribution is a normal one of a random size, which is drawn given the point.
        rate = nu + np.where(new, 0, squares[chosen, np.arange(len(X))])
        size = reach * np.sqrt(rate / random.chisquare(nu + ~new * X.shape[1]))
        Y, kept = random.standard_normal(X.shape) * size[:, None], np.sqrt(1 - reach**2)[:, None]
        for i, one in enumerate(self.components):
            own = np.flatnonzero(chosen == i)
            Y[own] = one.center + kept[own] * (X[own] - one.center) + one.coloured(Y[own])
        return Y


def _normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the rows, and the logarithm of their sum."""
    shares = np.exp(logs - (top := logs.max(axis=0)))
    total = shares.sum(axis=0)
    return shares / total, top + np.log(total)


def _cut(projected: np.ndarray) -> tuple[float, np.ndarray]:
    """The best cut across any column: the share of the variance that it explains, and one side."""
    count, ordered = len(projected), np.sort(projected - projected.mean(axis=0), axis=0)
    before = np.arange(1, count)[:, None]
    between = ordered.cumsum(axis=0)[:-1] ** 2 / (before * (count - before))
    between /= ordered.var(axis=0) + 1e-300
    place, column = np.unravel_index(between.argmax(), between.shape)
    own = projected[:, column]
    return float(between[place, column]), own - own.mean() <= ordered[place, column]


def _halved(X: np.ndarray, whole: _Component, distinct: float, levels: int) -> list[_Component]:
    """The component, or its parts if they fit better by Schwarz's criterion."""
    count, width = distinct * len(X), X.shape[1]
    price, least = (width + 1) * (width + 2) / 4 * np.log(max(count, 2)), 2 * width + 2
    if not levels or count < 4 * least or price > 2 * count:
        return [whole]
    projected = X @ whole.axes
    # Across a gap between modes, or across the longest axis of a ridge.
    sides = _cut(np.hstack([X, projected]))[1], _cut(projected[:, -1:])[1]
    best = Mixture([_Component(1.0, whole.center, whole.axes, whole.scales)])
    score = distinct * best.log_density(X).sum() + price
    for side in sides[: 1 + (sides[0] != sides[1]).any()]:
        pair = Mixture([_Component.of(X, 1.0 * own, distinct) for own in (side, ~side)])
        pair = pair.refined(X, distinct)
        fits = min(one.weight for one in pair.components) * count >= least
        if fits and (own := distinct * pair.log_density(X).sum()) > score:
            best, score = pair, own
    if len(best.components) == 1:
        return [whole]
    nearest, found = best.logs(X)[0].argmax(axis=0), []
    for i, one in enumerate(best.components):
        part = _Component(whole.weight * one.weight, one.center, one.axes, one.scales)
        found += _halved(X[nearest == i], part, distinct, levels - 1)
    return found
