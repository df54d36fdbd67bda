"""The panels into which a run's time is cut.

A *place* is a time, or with a fixed step the number of steps.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

DEGREE = 6
"""Of the polynomial on a panel, which then needs about as many nodes as a good scheme has steps."""


@dataclass(frozen=True)
class Panel:
    """Members land on the `places`, where the outputs are read at the `times`.

    Attributes
    ----------
    served
        The output times that it gives.
    exact
        Whether those are its first places. Otherwise the places are equally spaced, from where the
        members are.
    """

    places: tuple[float, ...]
    times: tuple[float, ...]
    served: range
    exact: bool


@dataclass(frozen=True)
class Panels:
    """Makes them.

    Attributes
    ----------
    served
        The places of the output times.
    between
        Whether an output needs all of time, and not only those.
    breaks, jumps
        The times at which a panel must end, and those of them at which an output's function jumps.
    edges
        The ends of all panels, for a route whose members cannot choose their own.
    """

    span: tuple[float, float]
    dt: float | None
    degree: int
    served: np.ndarray
    between: bool
    breaks: Sequence[float] = ()
    jumps: Sequence[float] = ()
    edges: Sequence[float] = ()

    @property
    def start(self) -> float:
        """The first place."""
        return self.span[0] if self.dt is None else 0.0

    @property
    def unshared(self) -> "Panels":
        """Without `edges`."""
        return replace(self, edges=())

    def place(self, step: int, t: float) -> float:
        """That of a place in a schedule."""
        return t if self.dt is None else float(step)

    def time(self, place: float) -> float:
        """The reverse."""
        return place if self.dt is None else min(self.span[0] + place * self.dt, self.span[1])

    def count_until(self, place: float) -> int:
        """Of the output times that are not after a place."""
        return int(np.searchsorted(self.served, place, "right"))

    def edge(self, place: float, limit: float, width: float = math.inf) -> float:
        """Where the panel from a place ends, if it should be about so wide."""
        ahead = self.served[self.count_until(place) :][: self.degree + 1]
        if self.dt is not None:
            if self.between or (len(ahead) and ahead[0] % 1 and ahead[0] < place + self.degree):
                return place + math.ceil((limit - place) / math.ceil((limit - place) / self.degree))
            off = ahead[ahead % 1 > 0]
            last = max(off[0] // 1 - self.degree // 2, place + 1) if len(off) else limit
            return float(min(last, limit, *ahead[self.degree - 1 : self.degree] // 1))
        for times in (self.breaks, self.edges):
            limit = min([limit, *times[(i := bisect_right(times, place)) : i + 1]])
        end = limit if limit - place < 1.2 * width else place + min(width, (limit - place) / 2)
        if self.between or self.edges:
            return end
        # Up to there it costs no more to land on each output time.
        return max(end, min([limit, *ahead[self.degree - 1 : self.degree].tolist()]))

    def first(self) -> list[Panel]:
        """What gives the output time at the very start, if there is one."""
        return self._at(self.start, range(self.count_until(self.start)))

    def _at(self, place: float, served: range) -> list[Panel]:
        return [Panel((place,), (self.time(place),), served, True)] if served else []

    def of(self, a: float, b: float) -> list[Panel]:
        """From one edge to the next."""
        served = range(self.count_until(a), self.count_until(b))
        own = self.served[served.start : served.stop].tolist()
        landable = len(own) <= self.degree and not (self.dt and any(place % 1 for place in own))
        if landable and not self.between:
            places = tuple(dict.fromkeys([*own, b]))
            return [Panel(places, tuple(map(self.time, places)), served, True)]
        count = self.degree if self.dt is None else round(b - a)
        places = tuple(np.linspace(a, b, count + 1).tolist())
        times = list(map(self.time, places))
        times[0] = math.nextafter(a, b) if a in self.jumps else times[0]
        if b not in self.jumps:
            return [Panel(places, tuple(times), served, False)]
        inside = served[: len(own) - (b in own)]
        before = Panel(places, (*times[:-1], math.nextafter(b, a)), inside, False)
        return [before, *self._at(b, served[len(inside) :])]

    def all_between(self, a: float, b: float) -> list[Panel]:
        """From one snapshot to the next, or to an edge, for a route that keeps to the `edges`."""
        panels = list[Panel]()
        while a < b:
            panels += self.of(a, a := self.edge(a, b))
        return panels
