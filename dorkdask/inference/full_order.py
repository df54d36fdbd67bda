"""The outputs for any values of the parameters, at full order."""

import math
import threading
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np

from ..errors import BlowUpError
from ..integrators import Collapse, NotFinite, Timing
from ..integrators.members import FINER, FINEST, Method, rehearsed
from ..integrators.members.solution import never
from ..model import Ensemble, Values
from ..outputs import Names, OutputPlan, Recorder, Tallied, with_scales
from ..outputs.plan import root_mean_square
from ..pilots.policy import POLICY
from ..run.plan.job import Job
from ..run.plan.traced_model import TracedModel

Arrays = dict[str, np.ndarray]
"""By name, with the members first."""

_MANY = 10**5
"""The members for which a method is chosen, so that compiling it counts for little."""

_ACCEPTED, _AIM = 0.6, 0.3
"""Shares of the error that an output may have."""

_TIGHTENINGS = 3
"""An output that is still not accurate then is a rounding error of the state, or jumps with it."""

_CHECKED_TIMES = 4
"""At about so many, the graph is compared with the user's function. That takes milliseconds."""

user_code = threading.Lock()
"""A function that is not traced need not be safe in threads."""


def count_of(arrays: Arrays) -> int:
    """The number of members."""
    return len(next(iter(arrays.values())))


def some(arrays: Arrays, members: slice | np.ndarray) -> Arrays:
    """Those of some members."""
    return {name: A[members] for name, A in arrays.items()}


def values_of(ensemble: Ensemble, given: Arrays) -> Values:
    """All inputs of the model for members with these parameters."""
    if not ensemble.drawn.derives:
        return given
    count = count_of(given)
    return ensemble.drawn.of_members(np.zeros(count, int), given).values(range(count))


def members_first(names: Names, found: Tallied) -> Arrays:
    """Each output, with the axes (member, time, ...)."""
    arrays = names.split(found)
    return {
        n: arrays[n].swapaxes(0, 1) if own[0] else arrays[n] for n, own in names.outputs.items()
    }


def relative_errors(plan: OutputPlan, found: Arrays, truth: Arrays) -> dict[str, np.ndarray]:
    """For each output, each member's error, relative to a typical member's output.

    A value that only one of the two has is at the edge of a failure, or of the end, and is skipped.
    """
    errors = {}
    for name, B in truth.items():
        size = max(root_mean_square(B), plan.wanted.scales[plan.readings.rows[name].start])
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(abs(found[name] - B) / (size or 1), posinf=0)
            errors[name] = np.sqrt(np.mean(gaps.reshape(len(B), -1) ** 2, axis=1))
    return errors


def overall(errors: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Their root mean square over the members."""
    return {name: float(np.sqrt(np.mean(own**2))) for name, own in errors.items()}


@dataclass(frozen=True)
class Evaluated:
    """The outputs of some members. Those that have `failed` have NaN from then on."""

    outputs: Arrays
    failed: np.ndarray

    @classmethod
    def joined(cls, parts: list["Evaluated"]) -> "Evaluated":
        """One after the other."""
        if len(parts) == 1:
            return parts[0]
        outputs = {n: np.concatenate([one.outputs[n] for one in parts]) for n in parts[0].outputs}
        return cls(outputs, np.concatenate([one.failed for one in parts]))


@dataclass(frozen=True)
class Sample:
    """Some members, their outputs at full order, and those with finer steps."""

    members: np.ndarray
    given: Arrays
    plain: Evaluated
    truth: Evaluated


@dataclass(frozen=True)
class FullOrder:
    """How members are run.

    Attributes
    ----------
    work
        For one member, in the units of `cost_of`, if that is known.
    """

    model: TracedModel
    timing: Timing
    method: Method
    plan: OutputPlan
    work: float = math.inf

    @classmethod
    def of(cls, job: Job, plan: OutputPlan, tol: float) -> "FullOrder":
        """With the fastest method, and steps that give the states to `tol`."""
        full, members = cls(job.model, job.timing, Method(), plan), np.arange(POLICY.timed_members)
        if job.timing.dt is not None or full.end == job.schedule.start:
            steps = (full.end - job.schedule.start) / (job.timing.dt or 1)
            full = replace(full, work=steps * job.dynamics.costs.explicit)
        else:
            marks = [t for t in full.marks(POLICY.recorded_states) if t > job.schedule.start]
            with suppress(Exception):  # what fails is found, and told, member by member
                if run := rehearsed(job.dynamics, job.timing, members, marks, tol, _MANY):
                    full = replace(full, timing=run.timing, method=run.settled(), work=run.work)
        plan = with_scales(plan, job.dynamics, full.timing, full.method, members, never)
        return replace(full, plan=plan)

    @property
    def ensemble(self) -> Ensemble:
        """The members for which it was tuned."""
        return self.plan.readings.ensemble

    @property
    def end(self) -> float:
        """The last time that an output needs."""
        return self.timing.t_span[1] if self.plan.panels.between else float(self.plan.times[-1])

    def marks(self, most: int) -> list[float]:
        """Some of the output times, and the `end`."""
        times = np.union1d(self.plan.times, self.end)
        return times[:: -math.ceil(len(times) / most)][::-1].tolist()

    def finer(self, factor: float = FINER) -> "FullOrder":
        """With steps that err so many times less. Those of a loop have no error."""
        if self.timing.dt is not None or factor == 1:
            return self
        factor = min(factor, max(self.timing.tol / FINEST, 1))
        method = replace(self.method, patience=math.ceil(self.method.patience * factor ** (1 / 3)))
        timing = replace(self.timing, tol=self.timing.tol / factor)
        return replace(self, timing=timing, method=method, plan=self.plan.finer(factor))

    def tuned(self, members: np.ndarray, tol: float) -> tuple["FullOrder", Sample]:
        """With steps that give the outputs of these members to `tol`. Raises `TraceMismatch`."""
        given = self.ensemble.drawn.given(members)
        full, found, before = self, self(given), math.inf
        if found.failed.all():
            cause = self.cause(given, found)
            cause.add_note(f"All {len(members)} members that were tried have failed")
            raise cause
        self._compare(members[~found.failed][:2])
        for left in reversed(range(_TIGHTENINGS + 1)):
            truth = found if full.finer() is full else full.finer()(given)
            error = max(overall(relative_errors(self.plan, found.outputs, truth.outputs)).values())
            if error <= _ACCEPTED * tol or error > before / 2 or not left:
                break
            full, before = full.finer(min(error / (_AIM * tol), FINER)), error
            found = full(given)
        return full, Sample(members, given, found, truth)

    def _compare(self, members: np.ndarray) -> None:
        recorder = self._recorder(self.plan, self.ensemble.drawn.given(members))
        for t in self.marks(_CHECKED_TIMES):
            self._advance(recorder, t)
            if np.isfinite(X := recorder.levels[0]).all():
                self.model.check(t, members, X)

    def _start(self, given: Arrays) -> tuple[Values, np.ndarray]:
        with user_code, np.errstate(all="ignore"):
            values = values_of(self.ensemble, given)
            X = self.model.initial_states(range(count_of(given)), values)
        return values, np.array(X, self.model.dynamics.system.state.dtype)

    def _recorder(self, plan: OutputPlan, given: Arrays) -> Recorder:
        (values, X), members = self._start(given), range(count_of(given))
        return Recorder(plan, self.model.dynamics, self.timing, self.method, members, values, [X])

    def _advance(self, recorder: Recorder, t: float) -> None:
        dt, traced = self.timing.dt, self.model.runs_in_threads and not self.plan.readings.obstacle
        with nullcontext() if traced else user_code, np.errstate(all="ignore"):
            recorder.advance(0 if dt is None else round((t - self.timing.t_span[0]) / dt), t)

    def _starts(self, given: Arrays, member: int) -> bool:
        with suppress(Exception), user_code, np.errstate(all="ignore"):
            self.ensemble.start(
                range(1), values_of(self.ensemble, some(given, slice(member, member + 1)))
            )
            return True
        return False

    def __call__(self, given: Arrays) -> Evaluated:
        try:
            recorder = self._recorder(self.plan, given)
        except Exception:
            if (good := np.array([self._starts(given, i) for i in range(count_of(given))])).all():
                raise
            return self._only(given, good)
        self._advance(recorder, self.end)
        found = recorder.tally.taken()
        return Evaluated(members_first(self.plan.named, found), ~np.isnan(found.failed_at))

    def _only(self, given: Arrays, good: np.ndarray) -> Evaluated:
        """The others have no initial state."""
        plan, failed = self.plan, ~good
        Y = np.full((len(plan.times) + 1, plan.readings.size, len(good)), np.nan, plan.wanted.dtype)
        outputs = members_first(plan.named, Tallied(0, Y[1:], Y[0], failed))
        if good.any():
            found = self(some(given, good))
            failed[good] = found.failed
            for name, A in found.outputs.items():
                outputs[name][good] = A
        return Evaluated(outputs, failed)

    def cause(self, given: Arrays, found: Evaluated) -> Exception:
        """Why the first of those members failed that did."""
        one = some(given, np.flatnonzero(found.failed)[:1])
        try:
            self._advance(self._recorder(replace(self.plan, masks=False), one), self.end)
        except Collapse as collapse:
            if collapse.raised is not None:
                return collapse.raised
            when = self.ensemble.clock.shown(collapse.t)
            return BlowUpError(f"the state {collapse.cause} at t = {when}")
        except NotFinite as failure:
            return BlowUpError(f"the state is not finite after step {failure.step}")
        except Exception as error:
            return error
        return BlowUpError("the state stopped being finite")
