"""The outputs of some members, from their readings on one panel after another."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from . import polynomials
from .panels import Panel

Some: TypeAlias = "np.ndarray | slice"
"""Columns of a block."""

_RESOLVED = 1e-3
"""Of the range of some readings. With a larger error, the nodes do not show all that happens."""

_NEAR = 1e-2
"""Of its largest size so far. A crossing's function may be zero but for the steps' error."""

_FEW_ROUGH_PANELS = 16
"""A short panel may have this share of an integral's error, since jumps and kinks are few."""


@dataclass(frozen=True)
class Wanted:
    """What is tallied of the rows of `Readings`. It is plain data.

    Attributes
    ----------
    series, peaks, integrals, crossings
        The rows of each kind.
    stops
        For each of the crossings, whether it ends the member.
    served
        The places of the output times.
    origin, unit, span
        The time of place 0, the time from one place to the next, and that of the whole run.
    stepwise
        Whether nothing happens between two nodes, as in a loop.
    tol, scales
        The error that interpolation may add, relative to the size of each row's output.
    """

    dtype: np.dtype
    series: np.ndarray
    peaks: np.ndarray
    integrals: np.ndarray
    crossings: np.ndarray
    stops: np.ndarray
    served: np.ndarray
    origin: float
    unit: float
    span: float
    stepwise: bool
    tol: float
    scales: np.ndarray

    def series_of(self, panel: Panel, Y: np.ndarray) -> np.ndarray:
        """From some readings at a panel's nodes to its output times, along the first axis."""
        if panel.exact:
            return Y[: len(panel.served)]
        a, b = panel.places[0], panel.places[-1]
        return polynomials.at(Y, 2 * (self.served[panel.served] - a) / (b - a) - 1)


@dataclass(frozen=True)
class Tallied:
    """The outputs of some members, who are the last axis of each array.

    Attributes
    ----------
    first, series
        The index of an output time, and the series' rows at that and the next ones.
    totals
        For each row of another kind, its value so far.
    """

    first: int
    series: np.ndarray
    totals: np.ndarray
    failed_at: np.ndarray

    def of(self, some: Some) -> "Tallied":
        """Those of some of the members."""
        arrays = self.series, self.totals, self.failed_at
        return Tallied(self.first, *(A[..., some] for A in arrays))

    @classmethod
    def joined(cls, blocks: list["Tallied"]) -> "Tallied":
        """Those of several blocks, side by side."""
        if len(blocks) == 1:
            return blocks[0]
        arrays = zip(*((one.series, one.totals, one.failed_at) for one in blocks), strict=True)
        return cls(blocks[0].first, *(np.concatenate(parts, axis=-1) for parts in arrays))

    def arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        return {prefix + name: np.asarray(A) for name, A in vars(self).items()}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> "Tallied":
        """The reverse."""
        own = (arrays[prefix + name] for name in ("series", "totals", "failed_at"))
        return cls(int(arrays[prefix + "first"]), *own)


class Tally:
    """Of `count` members, from the start or from what another has `kept`.

    Readings ``Y`` have the axes (node, row, member). A panel's ends `a` and `b` are places, for all
    members or for each.

    Attributes
    ----------
    stopped_at, failed_at
        For each member a time, or NaN.
    """

    def __init__(
        self, wanted: Wanted, count: int, kept: Mapping[str, np.ndarray] | None = None
    ) -> None:
        self.wanted, kept = wanted, kept or {}
        # A series has here the value that it keeps once its member has ended.
        totals = np.full((len(wanted.scales), count), np.nan, wanted.dtype)
        totals[wanted.peaks], totals[wanted.integrals] = -np.inf, 0
        self._totals = np.array(kept.get("tally:totals", totals))
        self._signs = np.array(kept.get("tally:signs", np.zeros((len(wanted.crossings), count))))
        ends = np.array(kept.get("tally:ends", np.full((2, count), np.nan)))
        self.stopped_at, self.failed_at = ends
        self._first = int(kept.get("tally:first", 0))
        self._parts = [np.array(kept["tally:series"])] if "tally:series" in kept else []
        self._served = range(0)

    def kept(self) -> dict[str, np.ndarray]:
        """All that it holds."""
        return {
            "tally:totals": self._totals,
            "tally:signs": self._signs,
            "tally:ends": np.stack([self.stopped_at, self.failed_at]),
            "tally:first": np.array(self._first),
            "tally:series": self._series(),
        }

    @staticmethod
    def part_of(kept: Mapping[str, np.ndarray], some: Some) -> dict[str, np.ndarray]:
        """What is `kept` of some of the members."""
        return {k: A[..., some] if A.ndim else A for k, A in kept.items() if k.startswith("tally:")}

    @staticmethod
    def joined(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """The reverse."""
        return {
            key: np.concatenate([one[key] for one in parts], axis=-1) if A.ndim else A
            for key, A in parts[0].items()
        }

    def _series(self) -> np.ndarray:
        if len(self._parts) != 1:
            none = np.zeros((0, len(self.wanted.series), len(self.failed_at)), self.wanted.dtype)
            self._parts = [np.concatenate([none, *self._parts])]
        return self._parts[0]

    def taken(self) -> Tallied:
        """The outputs so far. The series are given only once."""
        totals = np.where(self._totals == -np.inf, np.nan, self._totals)  # before the first panel
        found = Tallied(self._first, self._series(), totals, self.failed_at.copy())
        self._first, self._parts = self._first + len(found.series), []
        return found

    @property
    def going(self) -> np.ndarray:
        """The members that have neither stopped nor failed."""
        return np.flatnonzero(np.isnan(self.stopped_at) & np.isnan(self.failed_at))

    def add_whole(self, panel: Panel, Y: np.ndarray) -> np.ndarray:
        """A panel of all members, none of whom ends. Gives their `ratios`."""
        self._parts.append(self.wanted.series_of(panel, Y[:, self.wanted.series]))
        return self.add_totals(panel, Y)

    def add_totals(self, panel: Panel, Y: np.ndarray) -> np.ndarray:
        """The same without its series."""
        if panel.exact:
            return np.zeros(Y.shape[-1])
        a, b = panel.places[0], panel.places[-1]
        ratios = self.ratios(a, b, Y, slice(None)).worst
        if len(self.wanted.series) < Y.shape[1]:
            self._add_totals(a, b, Y, slice(None))
        return ratios

    def open(self, panel: Panel) -> None:
        """Begin a panel that is added in pieces. Members that have ended need none."""
        held, self._served = self._totals[self.wanted.series], panel.served
        self._parts.append(np.repeat(held[None], len(panel.served), axis=0))

    def add_exact(self, Y: np.ndarray, some: Some) -> None:
        """Readings at the output times of the open panel."""
        self._parts[-1][..., some] = Y[: len(self._served), self.wanted.series]

    def add(self, a: np.ndarray, b: np.ndarray, Y: np.ndarray, some: np.ndarray) -> np.ndarray:
        """A piece of the open panel. Gives the place in [-1, 1] where each member stops, or NaN."""
        wanted, series = self.wanted, self._parts[-1]
        stops = self._add_totals(a, b, Y, some)
        Y, places = Y[:, wanted.series], wanted.served[self._served]
        if (a == a[0]).all() and (b == b[0]).all():
            inside = slice(*np.searchsorted(places, [a[0], b[0]], "right"))
            own = slice(None) if len(some) == len(self.failed_at) else some
            series[inside][..., own] = polynomials.at(
                Y, 2 * (places[inside] - a[0]) / (b[0] - a[0]) - 1
            )
        else:
            when, who = np.nonzero((a < places[:, None]) & (places[:, None] <= b))
            local = 2 * (places[when] - a[who]) / (b - a)[who] - 1
            series[when, :, some[who]] = polynomials.at_own(Y[..., who], local).T
        if len(ended := np.flatnonzero(~np.isnan(stops))):
            held, who = polynomials.at_own(Y[..., ended], stops[ended]), some[ended]
            last = (a + (stops + 1) / 2 * (b - a))[ended]
            self._totals[np.ix_(wanted.series, who)] = held
            series[..., who] = np.where(places[:, None, None] > last, held, series[..., who])
            self.stopped_at[who] = wanted.origin + wanted.unit * last
        return stops

    def fail(self, member: int, t: float) -> None:
        """Its peaks and integrals are lost. What it has crossed stays."""
        self.failed_at[member] = t
        self._totals[np.r_[self.wanted.peaks, self.wanted.integrals], member] = np.nan

    def roughness(self, Y: np.ndarray) -> np.ndarray:
        """Above 1 for a member whose readings could hide a spike, however far from its peak or zero
        they are."""
        Y = Y[:, np.r_[self.wanted.peaks, self.wanted.crossings, self.wanted.integrals]]
        sizes = _RESOLVED * np.ptp(abs(Y), axis=0) + self.wanted.tol * abs(Y).max(axis=0)
        return np.fmax.reduce(polynomials.error(Y) / sizes, axis=0, initial=0)

    def nearly_zero(self, Y: np.ndarray, some: np.ndarray) -> np.ndarray:
        """For each crossing and member, whether it is still to come and a piece ends near it."""
        rows, signed = self.wanted.crossings, self._signs[:, some]
        largest = np.maximum(abs(signed), abs(Y[:, rows]).max(axis=0))
        one_sign = (Y[:, rows].real * Y[-1, rows].real > 0).all(axis=0)
        shares = one_sign * abs(Y[-1, rows]) / largest
        return np.isnan(self._totals[rows][:, some]) & (shares > 0) & (shares < _NEAR)

    def nearest_stop(self, y: np.ndarray, member: int, crossed: bool) -> np.ndarray:
        """The row of one that a reading is all but at, or of any if it has `crossed` one."""
        rows, sizes = (
            self.wanted.crossings[self.wanted.stops],
            self._signs[self.wanted.stops, member],
        )
        shares = np.nan_to_num(abs(y[rows] / sizes), nan=np.inf, posinf=np.inf)
        best = np.argsort(shares)[:1]
        return rows[best[(shares[best] < self.wanted.tol) | crossed]]

    def waits(self, member: int) -> bool:
        """Whether one of its crossings is still to come."""
        return bool(np.isnan(self._totals[self.wanted.crossings, member]).any())

    def _add_totals(
        self, a: np.ndarray | float, b: np.ndarray | float, Y: np.ndarray, some: Some
    ) -> np.ndarray:
        wanted, totals = self.wanted, self._totals[:, some]
        zeros = self._zeros(Y[:, wanted.crossings].real, some)
        stops = np.fmin.reduce(zeros[wanted.stops], axis=0, initial=np.nan)
        zeros[zeros > stops] = np.nan
        times = wanted.origin + wanted.unit * (a + (zeros + 1) / 2 * (b - a))
        totals[wanted.crossings] = np.fmin(totals[wanted.crossings].real, times)
        share = (np.fmin(stops, 1) + 1) / 2
        if len(ended := np.flatnonzero(share < 1)):
            Y, local = Y.copy(), (polynomials.nodes(len(Y))[:, None] + 1) * share[ended] - 1
            Y[..., ended] = polynomials.at_own(Y[..., ended], local[:, None])
        length = wanted.unit * (b - a) * share
        totals[wanted.integrals] += length * polynomials.mean(Y[:, wanted.integrals])
        P = Y[:, wanted.peaks].real
        peaks = np.maximum(totals[wanted.peaks].real, P.max(axis=0))
        if (inner := _may_peak(P, peaks, 0.0)).any():
            peaks[inner] = np.maximum(peaks[inner], polynomials.largest(P[:, inner]))
        totals[wanted.peaks] = peaks
        self._totals[:, some] = totals
        return stops

    def _signed(self, G: np.ndarray, some: Some) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sign of each crossing so far, the node from which it has that, and if it is due."""
        signs, seen = np.sign(self._signs[:, some]), abs(G) > 0
        since = np.where(signs == 0, seen.argmax(axis=0), 0)
        first = np.nan_to_num(np.sign(np.take_along_axis(G, since[None], 0)[0]))
        signs = np.where(signs == 0, first, signs)
        return signs, since, np.isnan(self._totals[self.wanted.crossings][:, some]) & (signs != 0)

    def _zeros(self, G: np.ndarray, some: Some) -> np.ndarray:
        signs, since, due = self._signed(G, some)
        # Each sign is kept with the largest size so far.
        self._signs[:, some] = signs * np.fmax(abs(self._signs[:, some]), abs(G).max(axis=0))
        G, zeros = G * signs, np.full(signs.shape, np.nan)
        if (near := due & (G.min(axis=0) <= polynomials.bulge(G))).any():
            zeros[near] = polynomials.first_zero(G[:, near], since[near])
        return np.where(np.isnan(zeros), zeros, 1.0) if self.wanted.stepwise else zeros

    def ratios(
        self, a: np.ndarray | float, b: np.ndarray | float, Y: np.ndarray, some: Some
    ) -> "Ratios":
        """Of each member's errors on a piece to their allowance."""
        wanted, width = self.wanted, b - a
        error, scales = polynomials.error(Y), wanted.scales[:, None]
        own, share = abs(Y[:: len(Y) // 2]).max(axis=0), np.zeros(Y.shape[1:])
        allowed = wanted.tol * np.maximum(scales, own)

        G, wrong = Y[:, wanted.crossings].real, error[wanted.crossings]
        signs, _, due = self._signed(G, some)
        near = due & ~((G * signs).min(axis=0) > polynomials.bulge(G) + 10 * wrong)
        share[wanted.crossings] = near
        allowed[wanted.crossings] = wanted.tol * scales[wanted.crossings] * np.ptp(G, 0) / width
        may_stop = near[wanted.stops].any(axis=0)

        passed = np.searchsorted(wanted.served, b) - np.searchsorted(wanted.served, a, "right")
        share[wanted.series] = (passed > 0) | may_stop
        peaks = self._totals[wanted.peaks][:, some].real
        P = Y[:, wanted.peaks].real
        share[wanted.peaks] = _may_peak(P, peaks, 3 * error[wanted.peaks]) | may_stop
        share[wanted.integrals] = width / np.maximum(width, wanted.span / _FEW_ROUGH_PANELS) / 3
        typical = np.maximum(scales[wanted.integrals] / wanted.span, own[wanted.integrals] / 10)
        allowed[wanted.integrals] = wanted.tol * typical

        ratios = share * error / allowed
        if (gaps := ~np.isfinite(error)).any():
            # What has no value anywhere is NaN. Where it gets one, or loses it, must be found.
            partly = np.isfinite(Y[:, gaps]).any(axis=0) & (share[gaps] > 0)
            ratios[gaps] = np.where(partly, np.inf, 0)
        series = np.fmax.reduce(ratios[wanted.series], axis=0, initial=0)
        ratios[wanted.series] = 0
        return Ratios(series, np.fmax.reduce(ratios, axis=0, initial=0), may_stop)


class Ratios(NamedTuple):
    """For each member: those of its series and of its other outputs, and whether it may stop."""

    series: np.ndarray
    totals: np.ndarray
    may_stop: np.ndarray

    @property
    def worst(self) -> np.ndarray:
        """Of both."""
        return np.maximum(self.series, self.totals)


def _may_peak(P: np.ndarray, peaks: np.ndarray, error: np.ndarray | float) -> np.ndarray:
    """Whether each entry may rise above its peak between the nodes."""
    slack, rises = polynomials.bulge(P) + error, np.diff(P, axis=0)
    steady = (rises.min(axis=0) > 2 * slack) | (rises.max(axis=0) < -2 * slack)
    return ~steady & (slack > 0) & (P.max(axis=0) + slack >= peaks)
