"""The `Checks` of a window: how far to look for each member, and what counts as usual."""

from dataclasses import dataclass, replace

import numpy as np

from ..evaluation import Partition, Reducer, cost_of
from ..evaluation.sampled import time_dependent_part
from ..graph.affine import Affine
from ..graph.nodes import Node
from ..integrators import rms
from ..model import Ensemble
from ..reduced.estimator import Checks, Residual
from ..reduced.model import ReducedModel
from ..reduced.modes import Modes
from ..reduced.terms import Inputs, ReducedTerm
from ..tall import Rows
from .policy import POLICY
from .reduction import Reduction
from .regularity import Regularity

_USUAL_WINDOWS = 6
"""Of a run, among which the time of compiling a residual is shared."""

_GOLDEN = 0.618033988749895


@dataclass(frozen=True)
class Sample:
    """The members who went through a window with the pilots: scouts, pilots, and validation.

    Attributes
    ----------
    first, last, lost
        Their coefficients at its ends, and what they lost on entering it.
    added
        The estimate of the error that it adds to each.
    level
        The error that it truly adds to a typical one.
    """

    members: np.ndarray
    parameters: Inputs
    pilots: slice
    first: np.ndarray
    last: np.ndarray
    lost: np.ndarray
    added: np.ndarray
    level: float


class Checker:
    """Makes the checks of each window of a run."""

    def __init__(self, ensemble: Ensemble, partition: Partition, automatic: bool) -> None:
        self._ensemble, self._partition, self._automatic = ensemble, partition, automatic
        self._rows: Rows = partition.rows(ensemble.shape[0])
        self._known: dict[Node, Regularity] = {}

    def _regularity(self, graph: Node) -> Regularity:
        if graph not in self._known:
            self._known[graph] = Regularity.of(graph, self._ensemble, self._partition)
        return self._known[graph]

    def _affordable(self, reducer: Reducer) -> int:
        """How many rows can be checked once for all members."""
        kind, (points, members) = self._regularity(reducer.graph), self._ensemble.shape
        work = POLICY.rare_check_work if kind.rare else POLICY.routine_check_work
        count = int(work / members / (kind.row_cost + reducer.rank / 2))
        return min(count, POLICY.most_checked_rows, points)

    def _chosen_rows(self, reducer: Reducer, count: int, turn: int) -> tuple[np.ndarray, ...]:
        """Rows in every field, others at each `turn`, and the root of how many each stands for."""
        layout, rows, roots = self._ensemble.layout, [], []
        count = max(count, POLICY.least_checked_rows)
        for field in layout.fields:
            size = field.rows.stop - field.rows.start
            share = min(max(count * size // layout.size, POLICY.least_checked_rows // 4), size)
            # One in each stratum, and not on a lattice, which a grid could fall in step with.
            edges = np.linspace(0, size, share + 1).astype(int)
            places = (turn + np.arange(share)) * _GOLDEN % 1
            rows.append(field.rows.start + edges[:-1] + (places * np.diff(edges)).astype(int))
            roots.append(np.diff(edges) ** 0.5)
        narrow = np.setdiff1d(self._regularity(reducer.graph).narrow_rows, np.concatenate(rows))
        return np.concatenate([*rows, narrow]), np.concatenate([*roots, np.ones(len(narrow))])

    def of_start(self, reducer: Reducer, modes: Modes, scale: np.ndarray) -> Residual:
        """The error of the initial state. `scale` is for the held rows."""
        rows, roots = self._chosen_rows(reducer, self._affordable(reducer), 0)
        lifted = self._rows.take(modes.vectors, rows)
        gap = reducer.exact_rows(rows) + Affine(len(rows), {reducer.state: -lifted}, np.zeros(1))
        gap = gap.scaled(roots * self._rows.take(scale, rows))
        return Residual(reducer.builder.whole(gap), [({}, 1.0)], members=self._ensemble.shape[1])

    def of_window(
        self, reduction: Reduction, model: ReducedModel, modes: Modes, sample: Sample, turn: int
    ) -> tuple[Checks, float]:
        """The checks, and the work of their residuals for one member."""
        residuals = self._residuals(reduction, model, modes, turn)
        terms = reduction.reducers_of(model.rest)
        kinds, halved = [self._regularity(reducer.graph) for reducer in terms], None
        if self._automatic and any(kind.rare or not kind.polynomial for kind in kinds):
            steps = [half for step in model.steps for half in step.halves()]
            halved = reduction.retimed(replace(model, wary=False), steps)
        small = self._ensemble.shape[1] <= POLICY.small_ensemble
        everyone = small or any(kind.eventful for kind in kinds)
        checks = Checks(residuals, 1.0, halved, 0.0, reduction.field_maps(modes), np.zeros(3))
        weight, harmless, strict, usual = self._rows.replicated(_calibrated, checks, model, sample)
        pairs = zip(residuals, harmless, strict, strict=True)
        checked = _USUAL_WINDOWS * self._ensemble.shape[1]
        residuals = [
            replace(one, harmless=rows, strict=flag, members=checked) for one, rows, flag in pairs
        ]
        suspect = 0.0 if everyone else POLICY.unusual * float(np.median(sample.added))
        work = sum(len(one.samples) * (cost_of(one.output) + one.output.size) for one in residuals)
        checks = Checks(residuals, weight, halved, suspect, checks.fields, usual)
        return checks, self._rows.replicated(float, work)

    def _residuals(
        self, reduction: Reduction, model: ReducedModel, modes: Modes, turn: int
    ) -> list[Residual]:
        """Each form of the equation at its last time, and what changes in it at all the others."""
        found, start = [], model.steps[0].t
        end = model.steps[-1].t + model.steps[-1].dt
        for term, noisy in ((model.rest, False), (model.noise.term if model.noise else None, True)):
            for which, reducer in enumerate(reduction.reducers_of(term)):
                assert term is not None
                kind, count = self._regularity(reducer.graph), self._affordable(reducer)
                if kind.polynomial and not kind.rare and count < self._rows.total:
                    continue  # the pilots have each of its terms, and the estimator sees the rest
                samples = _samples(term, which, start, end)
                if noisy:
                    assert model.noise is not None
                    # A random walk grows as the root of the time.
                    dW = np.cos(np.arange(model.noise.processes))[:, None] / (end - start) ** 0.5
                    samples = [(inputs | {"dW": dW}, duration) for inputs, duration in samples]
                elif dt := self._ensemble.loop_dt:  # a loop's residual is added once in a step
                    samples = [(inputs, duration / dt) for inputs, duration in samples]

                def gap(count: int, reducer: Reducer = reducer, noisy: bool = noisy) -> Affine:
                    rows, roots = self._chosen_rows(reducer, count, turn)
                    linear = None if noisy else model.linear
                    return reduction.residual(reducer, modes, linear, rows).scaled(roots)

                whole, duration = gap(count), sum(duration for _, duration in samples)
                found.append(Residual(reducer.builder.whole(whole), [(samples[-1][0], duration)]))
                if kind.rare and (changing := time_dependent_part(whole)).terms:
                    work = cost_of(reducer.builder.whole(changing)) * len(samples)
                    over = work * self._ensemble.shape[1] / POLICY.rare_check_work
                    if (over := self._rows.replicated(float, over)) > 1:
                        changing = time_dependent_part(gap(int(count / over)))
                    found.append(Residual(reducer.builder.whole(changing), samples))
        return found


def _samples(term: ReducedTerm, which: int, start: float, end: float) -> list[tuple[Inputs, float]]:
    """The inputs of one graph at each of its times, and the duration that lies nearest to that."""
    if not term.clocks:
        return [({}, end - start)]
    times = np.array(sorted(term.clocks))
    edges = np.clip([start, *(times[1:] + times[:-1]) / 2, end], start, end)
    durations: dict[tuple[int, int], float] = {}
    for t, duration in zip(times.tolist(), np.diff(edges).tolist(), strict=True):
        graph, place, count = term.clocks[t]
        if graph == which:
            durations[place, count] = durations.get((place, count), 0.0) + duration
    return [({"clock": np.eye(count, 1, -place)}, d) for (place, count), d in durations.items()]


def _calibrated(
    checks: Checks, model: ReducedModel, sample: Sample
) -> tuple[float, list[np.ndarray | None], list[bool], np.ndarray]:
    """The weight of the residuals, what is harmless in each, which are strict, and the usual."""
    norms, residuals = checks.norms(model, sample.last), []
    for residual in checks.residuals:
        errors = residual(sample.parameters, sample.last)
        residual = replace(residual, strict=bool(np.isfinite(errors[sample.pilots.start :]).all()))
        residuals.append(replace(residual, harmless=_harmless(residual, sample, norms)))
    checks, ends = replace(checks, residuals=residuals), (sample.first, sample.last)
    measures = checks.measures(sample.members, sample.parameters, ends, sample.added)
    measures = np.nan_to_num(np.vstack([measures, sample.lost]) / norms, posinf=0)
    # A quantile, because a few of the scouts may be just those who are sought.
    others = np.delete(measures[0], sample.pilots)
    weight = min(1.0, sample.level / max(np.median(others) if len(others) else 0.0, 1e-300))
    # The scouts had no say in the steps, so their errors in time are not usual ones.
    usual = np.array([sample.level, *rms(measures[1:, sample.pilots])]) * POLICY.unusual
    return weight, [r.harmless for r in residuals], [r.strict for r in residuals], usual


def _harmless(residual: Residual, sample: Sample, norms: np.ndarray) -> np.ndarray | None:
    """Bring each direction of the pilots' residuals down to the error that they truly have."""
    own, random = sample.pilots, np.random.default_rng(0)
    parameters = {name: values[:, own] for name, values in sample.parameters.items()}
    count, total = len(norms[own]), sum(duration for _, duration in residual.samples)
    width, sketch = min(count * len(residual.samples), POLICY.harmless_directions), 0.0
    for r, duration in residual.values(parameters, np.ascontiguousarray(sample.last[:, own])):
        mixing = random.standard_normal((count, width)) * (total * duration / count / width) ** 0.5
        sketch = sketch + np.nan_to_num(r / norms[own], posinf=0, neginf=0) @ mixing
    directions, sizes, _ = np.linalg.svd(sketch, full_matrices=False)
    if not (large := sizes > sample.level).any():
        return None
    # The discount is a difference of squares, which rounding would spoil beyond this.
    ratios = np.minimum(sizes[large] / sample.level, 1e6)
    return (directions[:, large] * np.sqrt(1 - ratios**-2)).T.copy()
