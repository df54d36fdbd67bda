"""The times of a run's steps and snapshots."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate, pairwise

from ... import checks
from ...errors import DorkValueError
from ...model.step_times import is_whole, span_of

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
    if not is_whole(length, dt):
        raise DorkValueError(
            f"dt={dt!r} does not divide {what}; use one that does, such as "
            f"dt={length / math.ceil(length / dt)!r}"
        )
    return round(length / dt)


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
        cls,
        t_span: tuple[float, float],
        dt: float | None,
        save_every: float | None,
        save_at: Sequence[float] | None = None,
    ) -> "Schedule":
        """Refuses a step that would miss a time, and too many steps or snapshots."""
        start, end = t_span
        span = span_of(t_span)
        if save_at is not None and save_every is not None:
            raise DorkValueError("save_at takes the place of save_every; give one")
        if save_at is not None and (inner := [float(t) for t in save_at if start < t < end]):
            return _Listed.through(cls.of(t_span, dt, None), inner)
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

    @property
    def save_at(self) -> tuple[float, ...]:
        """The times between the ends that were asked for one by one."""
        return ()


@dataclass(frozen=True)
class _Listed(Schedule):
    """Snapshots at `times`, after so many steps as `places` says. Both include the ends.

    Automatic marks are equal only from one snapshot to the next.
    """

    times: tuple[float, ...] = ()
    places: tuple[int, ...] = ()

    @classmethod
    def through(cls, plain: Schedule, inner: list[float]) -> "_Listed":
        start, end, dt = plain.start, plain.end, plain.dt
        if len(inner) > MOST_SNAPSHOTS:
            raise DorkValueError(
                f"save_at has {len(inner):,} times, and a run can have {MOST_SNAPSHOTS:,} snapshots"
            )
        times = [start, *inner, end]
        if plain.automatic:
            places = [0, *accumulate(math.ceil((b - a) / dt) for a, b in pairwise(times))]
        else:
            lengths = [span_of((start, t)) for t in inner]
            for t, length in zip(inner, lengths, strict=True):
                if not is_whole(length, dt):
                    raise DorkValueError(
                        f"save_at has t = {t!r}, which is between two steps of dt={dt!r}; give "
                        f"times at steps, such as t = {plain.label(round(length / dt))!r}"
                    )
            steps = [round(length / dt) for length in lengths]
            at = {0: start} | dict(zip(steps, inner, strict=True)) | {plain.steps: end}
            places, times = list(at), list(at.values())
        last = places[-1]
        return cls(start, end, dt, None, last, last, plain.automatic, tuple(times), tuple(places))

    @property
    def save_at(self) -> tuple[float, ...]:
        return self.times[1:-1]

    def step_at(self, t: float) -> int:
        return bisect_right(range(self.steps + 1), t, key=self.label) - 1

    def time(self, step: int) -> float:
        return self.label(step) if self.automatic else super().time(step)

    def label(self, step: int) -> float:
        if step >= self.steps:
            return self.end
        places, times, i = self.places, self.times, bisect_left(self.places, step)
        if places[i] == step:
            return times[i]
        if not self.automatic:
            return super().label(step)
        share = (step - places[i - 1]) / (places[i] - places[i - 1])
        return times[i - 1] + share * (times[i] - times[i - 1])

    def next_snapshot(self, step: int) -> int:
        return self.places[min(bisect_right(self.places, step), len(self.places) - 1)]

    def snapshots_from(self, step: int) -> list[int]:
        return list(self.places[bisect_right(self.places, step) :]) or [self.steps]

    def snapshots_after(self, step: int) -> int:
        return len(self.places) - bisect_right(self.places, step)
