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
from ..reduced.model import GUARDS, SMALL_MEMBER, ReducedModel, ReducedTerm, lengths
from ..reduced.modes import Modes
from ..reduced.start import ProjectedStart, SampledStart, Start
from .block import PilotBlock, Tuning
from .budget import building
from .checking import Checker, Sample
from .costs import follower_costs, follower_work
from .policy import POLICY
from .recording import Recording
from .reduction import (
    Reduction,
    emphasis,
    needed_width,
    term_bases,
)
from .shortcuts import Retiming, cheapest, shortcuts, spectrum, with_error
from .target import Target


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
    following
        The work of its steps for one follower.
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
        self._checker, self.models = checker, 0
        """How many reduced models have been built."""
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
        """With as few modes as will do, from the last window's `modes` and what was `tracked`."""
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
        if target.rank is not None and tuning.width < target.rank + 2 * POLICY.spare:
            return Retry(replace(tuning, width=target.rank + 3 * POLICY.spare))
        allowed, least, most = self._allowance()
        best = None
        given = tuning
        while True:
            accuracy = max(tuning.accuracy * allowed, POLICY.finest_accuracy)
            basis = reduction.modes(accuracy, least, most)
            model = reduction.model(basis, accuracy, modes)
            needed, self.models = needed_width(model), self.models + 1
            if tuning.width - POLICY.spare < needed < self._meter.rows.total + 1:
                return Retry(replace(given, width=math.ceil(POLICY.widening * tuning.width)))
            fit = self._tried(model, basis, accuracy, tuning)
            excess = max(fit.lost, fit.unseen / POLICY.unseen_slack) / allowed
            if excess <= 1:
                if self._may_cut_short(fit, march.pace):
                    fit = self._cut_short(fit)
                return replace(fit, tuning=self._next(fit, excess))
            stuck = best is not None and not excess < POLICY.aim * best[0]
            best = best if best is not None and stuck else (excess, fit)
            if stuck or accuracy == POLICY.finest_accuracy:
                return self._otherwise(*best, more_pilots)
            tuning = replace(
                tuning,
                accuracy=tuning.accuracy * float(np.clip(POLICY.aim / excess, *POLICY.tightening)),
            )

    def _allowance(self) -> tuple[float, int, int | None]:
        """The error that the window may add, and the least and the most modes that it may have."""
        target, tracked, finest = self._target, self._tracked, POLICY.finest_error
        if target.rank is not None:
            best = self._reduction.left_out(self._after, target.rank)
            allowed = max(POLICY.share_of_rank * min(best, 1), finest)
            return allowed, target.rank + GUARDS, 2 * target.rank + 3 * POLICY.spare
        tol, so_far = target.tol or 0, 0 if tracked is None else rms(tracked[-1, self._scouts :])
        allowed = max(POLICY.most_loss * tol - POLICY.payback * so_far, POLICY.least_loss * tol)
        share = min(len(self._steps) / POLICY.whole_window, 1) / target.strictness
        return max(share * allowed, finest), 1, None

    def _may_cut_short(self, fit: Fit, pace: Pace) -> bool:
        """Whether the followers are free to take other steps, and a search for these may pay."""
        timing = self._block.timing
        if timing.dt is not None or timing.integrator is not None or self._target.tol is None:
            return False
        held_back = pace.method != "imex" and pace.radius * self._steps[-1].dt > 1.5
        work = fit.following * self._ensemble.shape[1]
        return work > POLICY.shortcut_worth[not held_back] * self._building()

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
        candidates = shortcuts(
            plain, eigenvalues, POLICY.shortcut_share * fit.following / stage, timing
        )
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

    def _building(self) -> float:
        return building(self._recording)

    def _otherwise(self, excess: float, fit: Fit, more_pilots: bool) -> Fit | Retry:
        """What to do when more modes do not help."""
        tuning = replace(fit.tuning, accuracy=max(fit.tuning.accuracy, POLICY.tightening[0]))
        if more_pilots and fit.unseen > POLICY.too_few_pilots * fit.lost:
            pilots = self._block.pilots
            members, own = self._block.members[pilots:], fit.own[pilots:]
            outliers = np.setdiff1d(
                members[own > POLICY.outlier * np.median(own)], self._block.members[:pilots]
            )
            return Retry(tuning, fit.unseen, outliers.tolist())
        if self._recording.stride > 1 and tuning.recorded < POLICY.thoroughly_recorded:
            return Retry(replace(tuning, recorded=POLICY.thoroughly_recorded))
        if (
            excess > POLICY.shortening
            and (shorter := max(len(self._steps) // POLICY.shortening, 1)) < tuning.length
        ):
            return Retry(replace(tuning, length=shorter))
        # Whether that is good enough shows in the error so far.
        return replace(fit, tuning=self._next(replace(fit, tuning=tuning), 1.0))

    def _next(self, fit: Fit, excess: float) -> Tuning:
        """Longer windows are fewer to build, and shorter ones need fewer modes."""
        tuning, taken, needed = fit.tuning, len(self._steps), needed_width(fit.model)
        change = self._meter.relative(self._after - self._before[0], self._after, self._floors)
        length = (2.0 if taken >= tuning.length else 1.0) * tuning.length
        most = POLICY.most_change_in_a_loop if self._ensemble.loop_dt else POLICY.most_change
        length = min(length, taken * most / max(change, 1e-300))
        following = fit.following * self._ensemble.shape[1] / taken
        least = POLICY.least_stages * taken / max(fit.stages, len(fit.model.steps))
        length = min(
            length,
            max(POLICY.following_per_building * self._building() / following, least),
            POLICY.most_steps,
        )
        accuracy = min(
            tuning.accuracy * float(np.clip(POLICY.aim / max(excess, 1e-300), 1, POLICY.loosening)),
            POLICY.loosest_accuracy,
        )
        width = math.ceil(POLICY.widening_ahead * needed) + 3 * POLICY.spare
        return replace(
            tuning, accuracy=accuracy, length=max(round(length), POLICY.least_steps), width=width
        )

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
                finer = POLICY.start_accuracy * accuracy
                reducer = Reducer(
                    self._initial, modes.vectors, modes.coefficients, bases, finer, [{}], partition
                )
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
            self._meter.rows.replicated(follower_work, model, self._recording.stages),
            sample,
            own,
        )
