"""Where in the pilots' windows the followers are read, for their outputs."""

import math
from bisect import bisect_left
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..integrators import Pace, Schedule
from ..outputs import OutputPlan, Panel
from ..reduced.following import Window


class WindowReader:
    """A window may end anywhere in a panel, since readings do not depend on the modes."""

    def __init__(self, plan: OutputPlan, schedule: Schedule) -> None:
        self._plan, self._schedule = plan, schedule
        self._snapshots = [0, *schedule.snapshots_from(0)]
        self._panels = lru_cache(2)(self._panels_before)
        self.resumed_at = -math.inf
        """A place at which a panel must begin, since a store's run has ended one there."""

    def _panels_before(self, due: int) -> list[tuple[float, Panel]]:
        """Those since the snapshot before this one, each with the edge at which it begins."""
        panels, before = self._plan.panels, self._snapshots[bisect_left(self._snapshots, due) - 1]
        a, b = (panels.place(step, self._schedule.label(step)) for step in (before, due))
        a = max(a, self.resumed_at)
        found = (panels.first() if a == panels.start else []) + panels.all_between(a, b)
        return list(zip([a, *(one.places[-1] for one in found)], found, strict=False))

    def nodes(self, due: int) -> list[float]:
        """The times on which automatic steps must land, on their way to a snapshot."""
        if not self._schedule.automatic:
            return []
        return [place for _, panel in self._panels(due) for place in panel.places]

    def read(
        self, window: Window, modes: np.ndarray, start: Pace, end: Pace, due: int
    ) -> tuple[Window, list[Panel], bool]:
        """The window with its probes, the panels that end in it, and whether the last ends it."""
        panels, steps = self._plan.panels, window.model.steps
        a, b = (panels.place(pace.steps, pace.t) for pace in (start, end))
        marks, times, ended, at_edge = list[int](), list[float](), list[Panel](), True
        ends = np.array([start.t, *(step.t + step.dt for step in steps)])
        for edge, panel in self._panels(due):
            for place, t in zip(panel.places, panel.times, strict=True):
                # A panel's first node is read after its edge, and any other before it.
                opens = place == edge and (not panel.exact or place == panels.start)
                if (a <= place < b) if opens else (a < place <= b):
                    marks.append(int(abs(ends - panels.time(place)).argmin()))
                    times.append(t)
            last = panel.places[-1]
            ended += [panel] * (a < last <= b or last == a == panels.start)
            at_edge &= not edge < b < last
        probes = list(zip(marks, self._plan.readings.on_modes(modes, times), strict=True))
        model = replace(window.model, marks=sorted({*marks} - {0}))
        return replace(window, model=model, probes=probes), ended, at_edge
