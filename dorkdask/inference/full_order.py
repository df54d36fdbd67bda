"""The outputs for any values of the parameters, at full order."""

import math
import threading
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np

from ..evaluation.readings import Readings
from ..integrators import Timing
from ..integrators.members import FINER, FINEST, Method, rehearsed, started
from ..model import Ensemble, Values
from ..pilots.policy import POLICY
from ..run.plan.job import Job
from ..run.plan.traced_model import TracedModel, TraceMismatch

Arrays = dict[str, np.ndarray]
"""By name, with the members first."""

_MANY = 10**5
"""The members for which a method is chosen, so that compiling it counts for little."""

_ACCEPTED, _AIM = 0.6, 0.3
"""Shares of the error that an output may have."""

_TIGHTENINGS = 3
"""An output that is still not accurate then is a rounding error of the state, or jumps with it."""

_CHECKED_TIMES = 4
"""At about so many, the graphs are compared with the user's functions. That takes milliseconds."""

_user_code = threading.Lock()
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


def relative_errors(found: Arrays, truth: Arrays) -> dict[str, np.ndarray]:
    """For each output, each member's error, relative to a typical member's output.

    Two NaN agree, and a single one counts as an error as large as the output.
    """
    errors = {}
    for name, B in truth.items():
        A, B = (C.reshape(len(C), -1) for C in (found[name], B))
        size = np.sqrt(np.mean(abs(B[known]) ** 2)) if (known := np.isfinite(B)).any() else 0.0
        with np.errstate(invalid="ignore"):
            gaps = np.where(
                np.isfinite(A) & known, abs(A - B) / (size or 1), np.isfinite(A) ^ known
            )
        errors[name] = np.sqrt(np.mean(gaps**2, axis=1))
    return errors


def overall(errors: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Their root mean square over the members."""
    return {name: float(np.sqrt(np.mean(own**2))) for name, own in errors.items()}


@dataclass(frozen=True)
class Evaluated:
    """The outputs of some members. Those that `failed` have NaN, and one had the `cause`."""

    outputs: Arrays
    failed: np.ndarray
    cause: Exception | None = None

    @classmethod
    def joined(cls, parts: list["Evaluated"]) -> "Evaluated":
        """One after the other."""
        if len(parts) == 1:
            return parts[0]
        outputs = {n: np.concatenate([one.outputs[n] for one in parts]) for n in parts[0].outputs}
        causes = (one.cause for one in parts if one.cause is not None)
        return cls(outputs, np.concatenate([one.failed for one in parts]), next(causes, None))


@dataclass(frozen=True)
class Sample:
    """Some members, their outputs at full order, and those with finer steps."""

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
    readings: Readings
    times: np.ndarray
    work: float = math.inf

    @classmethod
    def of(cls, job: Job, readings: Readings, times: np.ndarray, tol: float) -> "FullOrder":
        """With the fastest method, and steps that give the states to `tol`."""
        plain = cls(job.model, job.timing, Method(), readings, times)
        later = [t for t in times.tolist() if t > job.schedule.start]
        if (dt := job.timing.dt) is not None or not later:
            steps = (times[-1] - job.schedule.start) / (dt or 1)
            return replace(plain, work=steps * job.dynamics.costs.explicit)
        members = np.arange(POLICY.timed_members)
        marks = [*later[:: math.ceil(len(later) / POLICY.recorded_states)][:-1], later[-1]]
        with suppress(Exception):  # what fails is found, and told, member by member
            if found := rehearsed(job.dynamics, job.timing, members, marks, tol, _MANY):
                return replace(plain, timing=found.timing, method=found.settled(), work=found.work)
        return plain

    def finer(self, factor: float = FINER) -> "FullOrder":
        """With steps that err so many times less. Those of a loop have no error."""
        if self.timing.dt is not None or factor == 1:
            return self
        patience = math.ceil(self.method.patience * factor ** (1 / 3))
        timing = replace(self.timing, tol=max(self.timing.tol / factor, FINEST))
        return replace(self, timing=timing, method=replace(self.method, patience=patience))

    def tuned(self, members: list[int], tol: float) -> tuple["FullOrder", Sample]:
        """With steps that give the outputs of these members to `tol`. Raises `TraceMismatch`."""
        sample = self.readings.ensemble.drawn.given(np.array(members))
        full, found, before = self, self(sample, np.array(members)), math.inf
        if found.failed.all():
            assert found.cause is not None
            found.cause.add_note(f"All {len(found.failed)} members that were tried have failed")
            raise found.cause
        for left in reversed(range(_TIGHTENINGS + 1)):
            truth = found if full.finer() is full else full.finer()(sample)
            error = max(overall(relative_errors(found.outputs, truth.outputs)).values())
            if error <= _ACCEPTED * tol or error > before / 2 or not left:
                break
            full, before = full.finer(min(error / (_AIM * tol), FINER)), error
            found = full(sample)
        return full, Sample(sample, found, truth)

    def __call__(self, given: Arrays, check: np.ndarray | None = None) -> Evaluated:
        """If they are the members `check`, it raises `TraceMismatch` for a graph that is wrong."""
        alone = nullcontext() if self.model.runs_in_threads else _user_code
        with alone, np.errstate(all="ignore"):
            return self._masked(given, check)

    def _masked(self, given: Arrays, check: np.ndarray | None) -> Evaluated:
        count = count_of(given)
        try:
            return Evaluated(self._outputs(given, check), np.zeros(count, bool))
        except (MemoryError, TraceMismatch):
            raise
        except Exception as error:
            if count > 1:
                halves = slice(count // 2), slice(count // 2, None)
                checked = [None if check is None else check[own] for own in halves]
                parts = map(self._masked, (some(given, own) for own in halves), checked)
                return Evaluated.joined(list(parts))
            Y = np.full((len(self.times), self.readings.size, 1), np.nan, self.readings.dtype)
            return Evaluated(series(self.readings, Y), np.ones(1, bool), error)

    def _outputs(self, given: Arrays, check: np.ndarray | None) -> Arrays:
        model, timing, readings = self.model, self.timing, self.readings
        members, values = range(count_of(given)), values_of(readings.ensemble, given)
        X = np.array(model.initial_states(members, values), model.dynamics.system.state.dtype)
        solution = started(model.dynamics, timing, self.method, members, values, [X])
        bound, start = readings.bind(values), timing.t_span[0]
        Y = np.empty((len(self.times), readings.size, len(members)), readings.dtype)
        for i, t in enumerate(self.times.tolist()):
            if t > start:
                solution.advance(0 if timing.dt is None else round((t - start) / timing.dt), t)
            X = solution.levels[0]
            if check is not None and (len(Y) - 1 - i) % math.ceil(len(Y) / _CHECKED_TIMES) == 0:
                model.check(t, check[:2], X[:, :2])
                readings.check(t, some(values, slice(2)), X[:, :2])
            Y[i] = bound.rows(t, X)
        return series(readings, Y)


def series(readings: Readings, Y: np.ndarray) -> Arrays:
    """From rows of shape (times, rows, members) to outputs of shape (members, times, ...)."""
    Y, found = Y.transpose(2, 0, 1), {}
    for name, rows in readings.rows.items():
        own = Y[..., rows] if name in readings.complex else Y[..., rows].real
        found[name] = own.reshape(*Y.shape[:2], *readings.shapes[name])
    return found
