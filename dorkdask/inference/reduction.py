"""Build a reduced model with pilots, measure it on the outputs, and keep it."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..caching import cached_property
from ..config import logger
from ..evaluation.native import jit
from ..evaluation.native.lowering import INSTRUCTIONS
from ..graph.events.jumps import distinct
from ..integrators.members.solution import never
from ..outputs import Names, OutputPlan, Panel, Tallied, Tally, with_edges
from ..pilots import POLICY, Pilots, Target, Unfit, WindowResult
from ..reduced.start import SampledStart, Start
from ..run.plan.job import Job
from ..run.plan.strategy import RouteName
from .chain import Chain, ReadWindow
from .full_order import (
    Arrays,
    FullOrder,
    Sample,
    count_of,
    members_first,
    overall,
    relative_errors,
    some,
    user_code,
    values_of,
)
from .region import Region

_CHEAP = 5e3
"""Work of a member at full order, about 3 µs, below which no reduced model is faster."""

_LANDED = 64
"""Steps end at so many output times. More are interpolated, since that takes fewer steps."""

_ROUGH = 10.0
"""A member whose interpolation errs so many times more than its share of `tol` is not suited."""

_BUILDS = 4
"""A model that misses the tolerance so often has no low rank, or outputs that it does not serve."""

_SUITED = 3.0
"""A member whose error is estimated at so many times the tolerance runs at full order."""

_TRUSTED = 2.0
"""Outputs may err less than the state's estimate says, but count as at most so many times less."""

_WORST = 10.0
"""No member that is measured, extremes included, may err by so many times the tolerance."""

_MOST_UNSUITED = 0.1
"""Of the members. Beyond this, they take most of the time, and more modes are cheaper."""


@dataclass(frozen=True)
class Reduced:
    """The reduced model of a whole run. It is pickled without its code.

    Attributes
    ----------
    panels
        The windows are read at their nodes.
    limit
        The largest estimate of a member's error in the state with which its outputs are taken.
    cost
        For one member, in the units of `cost_of`.
    """

    start: Start
    windows: list[ReadWindow]
    plan: OutputPlan
    panels: list[Panel]
    region: Region
    limit: float = 0.0
    cost: float = 0.0

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "chain"}

    @property
    def rank(self) -> int:
        """The most modes that a window has."""
        return max(one.window.model.rank for one in self.windows)

    @cached_property
    def chain(self) -> Chain:
        """Raises `NotCompiled`."""
        return Chain(self.start, self.windows, self.plan.readings.ensemble.drawn.values(range(1)))

    @cached_property
    def _names(self) -> Names:
        return self.plan.named

    @cached_property
    def entries(self) -> int:
        """Of the readings of one member."""
        return self.plan.readings.size * sum(len(panel.places) for panel in self.panels)

    def estimated(self, given: Arrays) -> tuple[Arrays, np.ndarray]:
        """The outputs, and the estimate of each member's error, which is NaN if it is not known."""
        values, count = values_of(self.plan.readings.ensemble, given), count_of(given)
        traced = isinstance(self.start, SampledStart) and not self.plan.readings.obstacle
        with nullcontext() if traced else user_code:
            Y, estimates = self.chain(values, count)
        if len(self.panels) == 1 and self.panels[0].exact:
            return members_first(self._names, Tallied(0, Y, Y[0], estimates)), estimates
        tally, first = Tally(self.plan.wanted, count), 0
        with np.errstate(all="ignore"):
            for panel in self.panels:
                ratios = tally.add_whole(panel, Y[first : (first := first + len(panel.places))])
                if self.plan.panels.dt is None:
                    estimates[ratios > _ROUGH] = np.nan
        return members_first(self._names, tally.taken()), estimates

    def __call__(self, given: Arrays) -> tuple[Arrays, np.ndarray]:
        """The outputs of members in its region, and which of them it suits."""
        outputs, estimates = self.estimated(given)
        return outputs, estimates <= self.limit

    def with_limit(self, limit: float) -> "Reduced":
        """The same code."""
        twin = replace(self, limit=limit, cost=self.chain.cost / INSTRUCTIONS)
        vars(twin)["chain"] = self.chain
        return twin


class _Missed(Unfit):
    """The outputs are not accurate enough, for want of modes or of steps."""


def is_reducible(job: Job, full: FullOrder) -> bool:
    """Whether a reduced model may pay, for some range of the parameters."""
    followed = job.strategy.route is RouteName.PILOTS and not full.plan.stops
    return followed and not jit.obstacle() and full.work >= _CHEAP


def reduced(job: Job, full: FullOrder, sample: Sample, tol: float) -> tuple[Reduced | None, Arrays]:
    """The model if there is one that pays, and the outputs that the sample gets with it."""
    drawn, none = full.ensemble.drawn, (None, sample.plain.outputs)
    if not is_reducible(job, full) or sample.truth.failed.any():
        return none
    if (region := Region.of(drawn.given(range(drawn.size)))).is_discrete:
        return none
    plan = full.plan
    for _ in range(_BUILDS):
        try:
            model = _built(job, full, _panels(job, full, plan, sample.members), region)
            if model.chain.cost / INSTRUCTIONS > POLICY.worth_following * full.work:
                raise Unfit("cost", full.end, math.nan)
            return _measured(model, sample, tol)
        except Unfit as unfit:
            logger.info("the surrogate's reduced model was given up for its %s", unfit.cause)
            strategy = job.strategy.after(unfit, tol, False, True)
            if isinstance(unfit, _Missed) and job.schedule.automatic:
                strategy = strategy.after(Unfit("time", 0, unfit.error), tol, False, True)
                plan = plan.finer(job.strategy.time_tol / strategy.time_tol)
        except Exception as error:  # a pilot has failed, or there is no native code for the model
            logger.info("the surrogate runs at full order, because of %r", error)
            break
        if strategy.route is not RouteName.PILOTS or not strategy.insist:
            break
        job = job.on(strategy)
    return none


def _panels(job: Job, full: FullOrder, plan: OutputPlan, members: np.ndarray) -> list[Panel]:
    """One that has just the output times, unless these are many or all of time is needed."""
    if not plan.panels.between and (len(plan.times) <= _LANDED or not job.schedule.automatic):
        places, times = plan.wanted.served.tolist(), plan.times.tolist()
        return [Panel(tuple(places), tuple(times), range(len(times)), True)]
    marks = [t for t in (*job.schedule.save_at, job.schedule.end) if t <= full.end]
    panels = with_edges(plan, job.dynamics, job.timing, members, marks, never).panels
    places = [panels.place(round((t - panels.span[0]) / job.schedule.dt), t) for t in marks]
    pieces = (panels.all_between(*pair) for pair in pairwise([panels.start, *places]))
    return [*panels.first(), *(panel for piece in pieces for panel in piece)]


def _built(job: Job, full: FullOrder, panels: list[Panel], region: Region) -> Reduced:
    landings = np.array([full.plan.panels.time(at) for panel in panels for at in panel.places])
    times, windows, start = [t for panel in panels for t in panel.times], list[ReadWindow](), None
    for result in _advances(job, landings):
        if result.position.work.following > full.work:
            raise Unfit("cost", result.position.pace.t, math.nan)
        start, steps = start or result.start, result.window.model.steps
        ends = np.array([steps[0].t, *(step.t + step.dt for step in steps)])
        slack = 1e-6 * min(step.dt for step in steps) + 4 * math.ulp(abs(ends).max())
        due = np.count_nonzero(landings <= ends[-1] + slack)
        counts = abs(landings[:due, None] - ends).argmin(axis=1)
        assert result.position.modes is not None
        probes = full.plan.readings.on_modes(result.position.modes, times[:due])
        window = replace(result.window, snapshot=None)
        windows.append(ReadWindow(window, list(zip(counts.tolist(), probes, strict=True))))
        landings, times = landings[due:], times[due:]
        if not times:
            break
    assert start is not None
    return Reduced(start, windows, full.plan, panels, region)


def _advances(job: Job, times: np.ndarray) -> Iterator[WindowResult]:
    """Windows end at the job's snapshots, and steps at all the times."""
    timing, strategy, schedule = job.timing, job.strategy, job.schedule
    if schedule.automatic:
        stops = np.setdiff1d(times, schedule.save_at).tolist()
        timing = replace(timing, jumps=distinct([*timing.jumps, *stops], *timing.t_span))
    target = Target(job.tol, None, strategy.strictness, strategy.insist, strategy.frugal)
    initial = job.model.initial_graph()
    pilots = Pilots(job.dynamics, timing, schedule, target, job.witnesses, initial)
    position = pilots.first(job.pilots)
    while pilots.step(position) < schedule.steps:
        result = pilots.advance(position)
        position = result.position
        yield result


def _measured(model: Reduced, sample: Sample, tol: float) -> tuple[Reduced, Arrays]:
    """With the limit that the sample shows. Raises `Unfit`."""
    plain, (outputs, estimates) = sample.plain, model.estimated(sample.given)
    # No output can be more accurate than full order makes it.
    best = overall(relative_errors(model.plan, plain.outputs, sample.truth.outputs))
    allowed = {name: tol if error < tol else 2 * error for name, error in best.items()}
    errors = relative_errors(model.plan, outputs, sample.truth.outputs)
    excess = np.max([own / allowed[name] for name, own in errors.items()], axis=0)
    # An output may be a small part of the state, and so be less accurate.
    limit = _SUITED * min(
        _TRUSTED * tol, np.median(np.fmin(estimates, 1)) / max(np.median(excess), 1e-300)
    )
    suited = estimates <= limit
    usual = np.sqrt(np.mean(np.where(suited, excess, 0) ** 2))
    worst = max(usual, excess[suited].max(initial=0) / _WORST)
    if worst > 1 or np.mean(~suited) > _MOST_UNSUITED:
        error = np.fmin(max(worst, np.quantile(excess, 1 - _MOST_UNSUITED)) * tol, 1)
        raise _Missed("rank", 0.0, float(error))
    for name, A in some(plain.outputs, ~suited).items():
        outputs[name][~suited] = A
    return model.with_limit(float(limit)), outputs
