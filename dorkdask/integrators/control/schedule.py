"""The times of a run's steps and snapshots."""

import math
from dataclasses import dataclass
from fractions import Fraction

from ... import checks
from ...errors import DorkValueError

_MARKS = 1000

MOST_STEPS, MOST_SNAPSHOTS = 10**9, 10**6
"""More would take days for the smallest model, and are likely a slip, such as a wrong unit."""


def checked_step(name: str, step: object, t_span: tuple[float, float]) -> float:
    """A `dt` or `max_dt` with which a run can end."""
    return _checked_interval(name, step, t_span[1] - t_span[0], MOST_STEPS, "steps")


def _checked_interval(name: str, given: object, span: float, most: int, of: str) -> float:
    interval = checks.positive(name, given)
    if span / interval > most + 0.5:
        raise DorkValueError(
            f"{name}={interval:g} gives {span / interval:.3g} {of} in the time span of {span:g}, "
            f"and a run can have {most:,}; use {name} >= {span / most:g}, in the units of t_span"
        )
    return interval


def _steps_in(what: str, length: float, dt: float) -> int:
    steps = round(length / dt)
    if abs(steps * dt - length) > min(1e-10 * length, 1e-3 * dt):
        raise DorkValueError(
            f"dt={dt!r} does not divide {what}; use one that does, such as "
            f"dt={length / math.ceil(length / dt)!r}"
        )
    return steps


@dataclass(frozen=True)
class Schedule:
    """Equal steps from `start` to `end`, with a snapshot after each `every` and at both ends.

    If the step is `automatic`, these are only marks by which to count progress.
    """

    start: float
    end: float
    dt: float
    save_every: float | None
    steps: int
    every: int
    automatic: bool = False

    @classmethod
    def of(
        cls, t_span: tuple[float, float], dt: float | None, save_every: float | None
    ) -> "Schedule":
        """Refuses a step that would miss a time, and too many steps or snapshots."""
        start, end = t_span
        # In decimal, so that (1000.1, 1000.2) is 0.1 long.
        span = float(Fraction(repr(end)) - Fraction(repr(start)))
        if save_every is not None:
            save_every = _checked_interval(
                "save_every", save_every, span, MOST_SNAPSHOTS, "snapshots"
            )
        if dt is None:
            interval = min(save_every or span, span)
            every = math.ceil(_MARKS * interval / span)
            steps = math.ceil(span / (interval / every) * (1 - 1e-12))
            return cls(start, end, interval / every, save_every, steps, every, True)
        dt = checked_step("dt", dt, t_span)
        every = steps = _steps_in(f"the time span of {span!r}", span, dt)
        if save_every is not None and save_every <= span:
            every = _steps_in(f"save_every={save_every!r}", save_every, dt)
        return cls(start, end, dt, save_every, steps, every)

    def step_at(self, t: float) -> int:
        """The last mark that is not after `t`."""
        near = min(round((t - self.start) / self.dt) + 1, self.steps)
        return next(step for step in range(near, -1, -1) if self.label(step) <= t)

    def time(self, step: int) -> float:
        """The time after this many steps."""
        return self.start + step * self.dt

    def label(self, step: int) -> float:
        """That time as a person would write it: 0.3, and not 0.30000000000000004."""
        if step == self.steps:
            return self.end
        if self.save_every is None or step % self.every:
            return float(Fraction(repr(self.start)) + step * Fraction(repr(self.dt)))
        saves = step // self.every
        return float(Fraction(repr(self.start)) + saves * Fraction(repr(self.save_every)))

    def next_snapshot(self, step: int) -> int:
        """The first step after this one that is saved."""
        return min((step // self.every + 1) * self.every, self.steps)

    def snapshots_from(self, step: int) -> list[int]:
        """All the steps after this one that are saved."""
        first = self.next_snapshot(step)
        return [*range(first, self.steps, self.every), self.steps]

    def snapshots_after(self, step: int) -> int:
        """How many are still to be saved. Before the first, `step` is -1."""
        return -(-self.steps // self.every) - step // self.every
