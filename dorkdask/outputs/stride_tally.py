"""The outputs on a *stride*, which is many equal panels of fixed steps, all at once."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from . import polynomials
from .tally import Tally, _may_peak


@dataclass(frozen=True)
class Stride:
    """Readings `Y` at each step from the place `a` on, with the axes (node, row, member)."""

    a: float
    degree: int
    Y: np.ndarray

    @property
    def count(self) -> int:
        """Of its panels."""
        return (len(self.Y) - 1) // self.degree

    def rows(self, rows: np.ndarray) -> np.ndarray:
        """Some of `Y`, in order. Neighbours, such as a whole field, are not copied."""
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1:
            return self.Y[:, rows[0] : rows[-1] + 1]
        return self.Y[:, rows]

    def by_panel(self, A: np.ndarray) -> np.ndarray:
        """A view of an array like `Y` whose first axes are the node in a panel, and the panel."""
        return np.moveaxis(sliding_window_view(A, self.degree + 1, axis=0)[:: self.degree], -1, 0)


@dataclass(frozen=True)
class Zeros:
    """Of each crossing and member in a stride.

    Attributes
    ----------
    panels, places
        The first panel that has one, or the number of panels, and its place in [-1, 1] there.
    signs, since
        The sign before it, and the node from which it has that.
    until
        For each member the panel in which it stops, or the number of panels.
    """

    panels: np.ndarray
    places: np.ndarray
    signs: np.ndarray
    since: np.ndarray
    until: np.ndarray


class StrideTally(Tally):
    """It gives for a stride what it would for one panel after another."""

    def zeros_in(self, stride: Stride, some: np.ndarray) -> Zeros:
        """Nothing is added yet."""
        degree, count = stride.degree, stride.count
        G = stride.rows(self.wanted.crossings).real
        signs, since, due = self._signed(G, some)
        panels, places = np.full(signs.shape, count), np.full(signs.shape, np.nan)
        G = G[:, due] * signs[due]
        nodes, after = np.arange(len(G))[:, None], since[due]
        below = (G <= 0) & (nodes > after)
        latest = np.where(below.any(axis=0), below.argmax(axis=0), len(G))
        W, starts = stride.by_panel(G), nodes[:-1:degree]
        near = below[1:] if degree == 1 else W.min(axis=0) <= polynomials.bulge(W)
        when, which = np.nonzero(near & (starts < latest) & (after < starts + degree))
        if len(when):
            local = np.maximum(after[which] - degree * when, 0)
            zeros = polynomials.first_zero(W[:, when, which], local)
            found = np.flatnonzero(~np.isnan(zeros))
            found = found[np.unique(which[found], return_index=True)[1]]
            at = tuple(index[which[found]] for index in np.nonzero(due))
            panels[at], places[at] = when[found], 1.0 if self.wanted.stepwise else zeros[found]
        until = panels[self.wanted.stops].min(axis=0, initial=count)
        return Zeros(panels, places, signs, since, until)

    def add_stride(self, stride: Stride, zeros: Zeros, some: np.ndarray) -> None:
        """The open panel, up to the panel in which each member stops. That is for `add`."""
        wanted, degree = self.wanted, stride.degree
        own = slice(None) if len(some) == len(self.failed_at) else some
        totals = self._totals[:, own]
        live = (np.arange(stride.count)[:, None] < zeros.until)[:, None]

        places = stride.a + degree * (zeros.panels + (zeros.places + 1) / 2)
        times = np.where(zeros.panels < zeros.until, wanted.origin + wanted.unit * places, np.nan)
        totals[wanted.crossings] = np.fmin(totals[wanted.crossings].real, times)
        self._signs[:, some] = zeros.signs * (zeros.since <= degree * zeros.until)

        W = stride.by_panel(stride.rows(wanted.integrals))
        weights = polynomials.mean(np.eye(degree + 1))
        areas = np.where(live, np.einsum("n,n...", wanted.unit * degree * weights, W), 0)
        areas[0] += totals[wanted.integrals]  # so that the order of the sum is that of the panels
        totals[wanted.integrals] = areas.sum(axis=0)

        W = stride.by_panel(P := stride.rows(wanted.peaks).real)
        tops, ends = P.max(axis=0), zeros.until < stride.count
        before = np.arange(len(P))[:, None, None] <= degree * zeros.until[ends]
        tops[:, ends] = P[..., ends].max(axis=0, where=before, initial=-np.inf)
        peaks = np.maximum(totals[wanted.peaks].real, tops)
        if degree > 1 and (inner := _may_peak(W, peaks, 0.0) & live).any():
            np.maximum.at(peaks, np.nonzero(inner)[1:], polynomials.largest(W[:, inner]))
        totals[wanted.peaks] = peaks
        self._totals[:, own] = totals
        self.add_exact(self._served_in(stride), some)

    def _served_in(self, stride: Stride) -> np.ndarray:
        """The readings at the output times of the open panel."""
        steps, degree = self.wanted.served[self._served] - stride.a, stride.degree
        found = stride.Y[steps.astype(int)]
        if len(off := np.flatnonzero(steps % 1)):
            panels, shares = np.divmod(steps[off] / degree, 1)
            W = stride.by_panel(stride.Y)[:, panels.astype(int)]
            found[off] = np.einsum(
                "tn,nt...->t...", polynomials.at(np.eye(degree + 1), 2 * shares - 1), W
            )
        return found
