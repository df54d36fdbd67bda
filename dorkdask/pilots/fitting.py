"""Find the smallest window that the members who are known at full order can follow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..evaluation import Reducer, by_member
from ..graph.nodes import Node
from ..integrators import March, Pace, Step, rms
from ..model import Ensemble, Values
from ..reduced.estimator import Checks, ErrorEstimator
from ..reduced.model import SMALL_MEMBER, ReducedModel, ReducedTerm, lengths
from ..reduced.modes import Modes
from ..reduced.start import ProjectedStart, SampledStart, Start
from .block import PilotBlock, Tuning
from .checking import Checker, Sample
from .costs import follower_costs, follower_work, full_work
from .policy import POLICY
from .recording import Recording
from .reduction import (
    Reduction,
    Target,
    Unfit,
    emphasis,
    needed_width,
    term_bases,
)
from .shortcuts import Retiming, cheapest, shortcuts, spectrum, with_error

# The share of tol that one window may lose: more while little is lost so far. It does not depend
# on the span, which may be extended.
_MOST, _LEAST = 0.16, 0.04

_FINEST, _THOROUGH, _LEAST_STAGES = 1e-14, 60, 30
_BUILDING = 3e7
"""What a window costs on any grid, in the units of `cost_of`."""

_WORTH = 0.7
"""Other steps for the followers may take this share of the work of the pilots' steps."""

_SPARE = 4
"""A sketch has at least this many vectors more than are taken from it."""


@dataclass(frozen=True)
class Fit:
    """A window, and how the members who go with the pilots fared in it.

    Attributes
    ----------
    tracked
        What scouts, pilots and validation members carry on, as followers with the pilots' steps.
    first
        Their coefficients at the window's start.
    lost, unseen
        The error that the window adds, in the pilots and in the validation members.
    error
        The error so far, in both.
    stages
        Those of a follower.
    full, following
        The work for one member, at full order and as a follower.
    own
        The error that the window adds to each of the pilots and validation members.
    cut_short
        Whether the `model` has other steps than the pilots took.
    """

    model: ReducedModel
    modes: Modes
    estimator: ErrorEstimator
    start: Start | None
    tracked: np.ndarray
    first: np.ndarray
    lost: float
    unseen: float
    error: float
    misfit: float
    tuning: Tuning
    stages: int
    full: float
    following: float
    sample: Sample
    own: np.ndarray
    cut_short: bool = False


@dataclass(frozen=True)
class Retry:
    """The window is to be taken again with this `tuning`, and perhaps with more pilots.

    Attributes
    ----------
    unseen
        If pilots are too few, the error of the validation members, and otherwise zero.
    outliers
        Validation members that are unlike all pilots.
    """

    tuning: Tuning
    unseen: float = 0.0
    outliers: Sequence[int] = ()


class WindowFitter:
    """Of one window, whose steps the pilots have taken."""

    def __init__(
        self,
        block: PilotBlock,
        target: Target,
        scouts: tuple[np.ndarray, Values],
        initial: Node | None,
        steps: Sequence[Step],
        recording: Recording,
        checker: Checker,
    ) -> None:
        self._checker = checker
        self._block, self._target, self._steps, self._recording = block, target, steps, recording
        self._system, self._meter = block.dynamics.system, block.dynamics.meter
        assert isinstance(self._system.problem, Ensemble)
        members, values = scouts
        self._ensemble, self._initial, self._scouts = self._system.problem, initial, len(members)
        # The known members go twice: on from where they were, and from their exact states.
        self._members = np.concatenate([members, block.members, block.members])
        self._values = {n: np.concatenate([values[n], v, v]) for n, v in block.values.items()}
        self._parameters = by_member(self._values)

    def fit(
        self,
        before: list[np.ndarray],
        march: March[np.ndarray],
        modes: np.ndarray | None,
        tracked: np.ndarray | None,
        tuning: Tuning,
        more_pilots: bool,
    ) -> Fit | Retry:
        """The fit, or another tuning to take the steps with, and whether to add pilots first."""
        target, meter, self._after = self._target, self._meter, march.levels[0]
        self._before, self._earlier, self._tracked = before, modes, tracked
        self._floors = np.array(march.pace.floors or 0.0)
        earlier, norms = (self._block.usual_norms(X) for X in (before[0], self._after))
        self._lasting = float(np.fmin(np.max(earlier / norms), 1))
        # The initial state is saved too, so a field counts by its size then if that is smaller.
        smaller = (tracked is None) & (1e-6 * norms < earlier) & (earlier < norms)
        norms = np.maximum(np.where(smaller | (norms == 0), earlier, norms), self._floors)
        self._reduction = reduction = Reduction(
            self._system, meter, self._recording, self._steps, march.timing.levels
        )
        duration = march.pace.t - self._steps[0].t
        rates = meter.rows.whole(self._block.rates(march.pace.t, self._after))
        reduction.set_scale(
            norms, meter.rows.own(emphasis(self._ensemble.layout, duration * rates))
        )
        if target.rank is None:
            tol, so_far = (
                target.tol or 0,
                0 if tracked is None else rms(tracked[-1, self._scouts :]),
            )
            # Frequent snapshots cut windows short, and then there are more of them to add up.
            share = min(len(self._steps) / 4, 1) / target.strictness
            allowed, least, most = share * max(_MOST * tol - so_far / 3, _LEAST * tol), 1, None
        else:
            if tuning.width < target.rank + 2 * _SPARE:
                return Retry(replace(tuning, width=target.rank + 3 * _SPARE))
            best_possible = reduction.left_out(self._after, target.rank)
            allowed, least, most = (
                min(best_possible / 10, 0.1),
                target.rank + 2,
                2 * target.rank + 12,
            )
        allowed, best, first = max(allowed, 30 * _FINEST), None, 0
        given = tuning
        while True:
            accuracy = max(tuning.accuracy * allowed, _FINEST)
            basis = reduction.modes(accuracy, least, most)
            model = reduction.model(basis, accuracy, modes)
            needed = needed_width(model)
            if tuning.width - _SPARE < needed < self._meter.rows.total + 1:
                self._check_rank(needed, march.pace.t)
                return Retry(replace(given, width=math.ceil(1.6 * tuning.width)))
            fit = self._tried(model, basis, accuracy, tuning)
            excess = max(fit.lost, fit.unseen / 3) / allowed
            if excess <= 1:
                if self._may_cut_short(fit, march.pace):
                    fit = self._cut_short(fit)
                return replace(fit, tuning=self._next(fit, excess))
            first = first or model.rank
            stuck = best is not None and not excess < 0.4 * best[0]
            best = best if best is not None and stuck else (excess, fit)
            if stuck or accuracy == _FINEST or model.rank > 3 * first + 10:
                return self._otherwise(*best, more_pilots)
            tuning = replace(tuning, accuracy=tuning.accuracy * max(min(0.4 / excess, 0.2), 0.02))

    def _may_cut_short(self, fit: Fit, pace: Pace) -> bool:
        """Whether the followers are free to take other steps, and a search for these may pay."""
        timing = self._block.timing
        if timing.dt is not None or timing.integrator is not None or self._target.tol is None:
            return False
        held_back = pace.method != "imex" and pace.radius * self._steps[-1].dt > 1.5
        work = fit.following * self._ensemble.shape[1]
        return work > (4 if held_back else 40) * self._building(fit.tuning)

    def _cut_short(self, fit: Fit) -> Fit:
        """With cheaper steps for the followers, if there are any that do as well."""
        plain, timing, replicated = fit.model, self._block.timing, self._meter.rows.replicated
        count, first, last = fit.first.shape[1], fit.first, fit.tracked[:-1]
        ends = [z[:, self._scouts :] for z in (first, last)]
        eigenvalues = replicated(spectrum, plain, self._block.parameters, ends)
        parameters = {name: values[:, :count] for name, values in self._parameters.items()}
        models, reached = list[ReducedModel](), list[np.ndarray]()

        def excess(shortcut: Retiming) -> float:
            if (model := self._reduction.retimed(plain, shortcut.steps)) is None:
                return math.inf
            models.append(model)
            z, error = with_error(model, parameters, first)
            reached.append(z)
            # They may differ from the pilots by what the steps of both were allowed.
            apart = (lengths(z - last) / plain.norms(last)).max() / (len(plain.steps) + 2)
            allowed = timing.allowance(model.steps[0].integrator) / 2
            both = np.array([error / allowed, apart / timing.tol])
            return replicated(float, np.nan_to_num(both, nan=math.inf).max())

        stage = replicated(follower_costs, plain).explicit
        candidates = shortcuts(plain, eigenvalues, _WORTH * fit.following / stage, timing)
        if (found := cheapest(candidates, excess)) is None:
            return fit
        work = found.stages * stage
        fit = replace(fit, model=models[-1], sample=replace(fit.sample, last=reached[-1]))
        return replace(fit, cut_short=True, stages=found.stages, following=work)

    def checks(self, fit: Fit, turn: int) -> tuple[Checks, float]:
        """Those of the followers, and the work that they add for each."""
        checks, work = self._checker.of_window(
            self._reduction, fit.model, fit.modes, fit.sample, turn
        )
        return checks, work + 2 * fit.following * (bool(checks.halved) and not checks.suspect)

    def _building(self, tuning: Tuning) -> float:
        return _BUILDING + 60 * self._meter.rows.total * tuning.width

    def _otherwise(self, excess: float, fit: Fit, more_pilots: bool) -> Fit | Retry:
        """What to do when more modes do not help."""
        tuning = replace(fit.tuning, accuracy=max(fit.tuning.accuracy, 0.02))
        if more_pilots and fit.unseen > 5 * fit.lost:
            pilots = self._block.pilots
            members, own = self._block.members[pilots:], fit.own[pilots:]
            outliers = np.setdiff1d(
                members[own > POLICY.outlier * np.median(own)], self._block.members[:pilots]
            )
            return Retry(tuning, fit.unseen, outliers.tolist())
        if self._recording.stride > 1 and tuning.recorded < _THOROUGH:
            return Retry(replace(tuning, recorded=_THOROUGH))
        if excess > 3 and (shorter := max(len(self._steps) // 3, 1)) < tuning.length:
            return Retry(replace(tuning, length=shorter))
        # Whether that is good enough shows in the error so far.
        return replace(fit, tuning=self._next(replace(fit, tuning=tuning), 1.0))

    def _check_rank(self, rank: int, t: float) -> None:
        """Give up early on a rank at which following cannot pay."""
        costs = self._block.dynamics.costs
        if self._target.frugal and rank**2 / 2 > costs.rest + costs.linear + 10 * costs.size:
            raise Unfit("cost", t, math.nan)

    def _next(self, fit: Fit, excess: float) -> Tuning:
        """Longer windows are fewer to build, and shorter ones need fewer modes."""
        tuning, taken, needed = fit.tuning, len(self._steps), needed_width(fit.model)
        change = self._meter.relative(self._after - self._before[0], self._after, self._floors)
        length = (2.0 if taken >= tuning.length else 1.0) * tuning.length
        length = min(length, taken / max(2 * change, 1e-3))
        building = self._building(tuning)
        following = fit.following * self._ensemble.shape[1] / taken
        # Entering a window and gauging its error cost each follower about three stages.
        least = _LEAST_STAGES * taken / max(fit.stages, len(fit.model.steps))
        length = min(length, max(8 * building / following, least), 48)
        accuracy = min(tuning.accuracy * min(max(0.4 / max(excess, 1e-3), 1), 8), 5)
        width = math.ceil(1.4 * needed) + 3 * _SPARE
        return replace(tuning, accuracy=accuracy, length=max(round(length), 3), width=width)

    def _begun(
        self, model: ReducedModel, modes: Modes, accuracy: float
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, Start | None]:
        """The time levels of all who are tracked, what they lost, and their errors so far."""
        exact, known = [modes.coefficients(X) for X in self._before], len(self._block.members)
        if self._tracked is None:
            scale = self._reduction.error_scale
            start: Start = ProjectedStart(self._ensemble, modes, scale)
            if self._initial is not None:
                block, partition = self._block, self._system.partition
                bases = term_bases(self._initial, block.parameters, block.pilots, partition)
                how = modes.vectors, modes.coefficients, bases, accuracy / 10
                reducer = Reducer(self._initial, *how, [{}], partition)
                error = self._checker.of_start(reducer, modes, scale)
                start = SampledStart(ReducedTerm([reducer.sampled], {}), model.rank, error)
            z, lost = start(self._members, self._values, self._parameters)
            return [z], lost, np.zeros(len(lost)), start
        carried, errors = self._tracked[:-1], self._tracked[-1]
        levels, lost = model.entered(np.split(carried, len(carried) // model.entry.shape[1]))
        # Pilots who have just joined have no past as followers.
        joined = self._scouts + known - len(errors)
        new = slice(self._block.pilots - joined, self._block.pilots)
        at = self._scouts + new.start

        def filled(old: np.ndarray, fresh: np.ndarray) -> np.ndarray:
            return np.concatenate([old[..., :at], fresh[..., new], old[..., at:], fresh], axis=-1)

        levels = [filled(*pair) for pair in zip(levels, exact, strict=True)]
        return levels, filled(lost, np.zeros(known)), filled(errors, np.zeros(known)), None

    def _tried(self, model: ReducedModel, modes: Modes, accuracy: float, tuning: Tuning) -> Fit:
        levels, lost, errors, start = self._begun(model, modes, accuracy)
        first, block, X = levels[0], self._block, self._after
        count = self._scouts + len(block.members)
        known, pilots = slice(self._scouts, count), slice(block.pilots)
        first, lost, (levels, signs) = self._meter.rows.replicated(
            lambda: (first, lost, model.advance(self._members, self._parameters, levels, lost))
        )
        so_far, own = (
            modes.vectors @ levels[0][:, part] - X for part in (known, slice(count, None))
        )
        sizes = np.maximum(self._meter.norms(X), self._floors.reshape(-1, 1))
        sizes = np.maximum(sizes, SMALL_MEMBER * block.usual_norms(X)[:, None])
        sizes[sizes == 0] = sizes.max() or 1
        so_far, own = (
            np.nan_to_num(self._meter.norms(E) / sizes, nan=1e3, posinf=1e3).max(axis=0)
            for E in (so_far, own)
        )
        # Where the known members show neither a sign nor an error, the two count alike.
        least = 0.1 * accuracy
        usual = np.maximum(rms(np.nan_to_num(signs[:, known], posinf=0)), least)
        estimator = ErrorEstimator(max(float(rms(own)), least) / usual / 2**0.5, 1.0)
        expected = max(float(rms(estimator(errors[known], signs[:, known]))), least)
        estimator = replace(estimator, growth=max(float(rms(so_far)), least) / expected)
        before, errors = errors, estimator(errors, signs)
        ceiling = POLICY.unusual * float(rms(before[known]))
        estimator = replace(estimator, ceiling=ceiling, lasting=self._lasting)
        sample = Sample(
            self._members[:count],
            {name: values[:, :count] for name, values in self._parameters.items()},
            slice(self._scouts, self._scouts + block.pilots),
            first[:, :count],
            levels[0][:, :count],
            lost[:count],
            estimator.added(signs)[:count],
            max(float(rms(own)), least),
        )
        return Fit(
            model,
            modes,
            estimator,
            start,
            np.vstack([*levels, errors])[:, :count],
            first[:, :count],
            float(rms(own[pilots])),
            float(rms(own[block.pilots :])) if len(own) > block.pilots else 0.0,
            float(rms(so_far)),
            float(rms(signs[0, known])),
            tuning,
            self._recording.stages,
            *self._meter.rows.replicated(self._work, model),
            sample,
            own,
        )

    def _work(self, model: ReducedModel) -> tuple[float, float]:
        dynamics, stages = self._block.dynamics, self._recording.stages
        full = full_work(dynamics, self._steps, stages, model.is_native)
        return full, follower_work(model, stages)
