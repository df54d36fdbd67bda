"""From a recording of the pilots to a reduced model of the same steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..evaluation import Partition, Reducer, System, Term, TermBasis, as_real
from ..graph.affine import Affine
from ..graph.nodes import TIME, Node
from ..integrators import Meter, Step
from ..model import Layout, Timed
from ..reduced.model import GUARDS, Inputs, ReducedModel, ReducedNoise, ReducedTerm
from ..reduced.modes import Modes, tails
from ..tall import dense
from .policy import POLICY
from .recording import Recording, TermRecord, WatchedGraph
from .shortcuts import times_of

Projection = Callable[[np.ndarray], np.ndarray]


def emphasis(layout: Layout, stiffness: np.ndarray) -> np.ndarray:
    """More weight for the few rows of a stiff field that are not stiff themselves.

    Such rows hold boundary values. Their neighbours answer an error in them fast, so without this
    weight the equation on the modes has errors far beyond what the modes leave out.
    """
    weights = np.ones(layout.size)
    for field in layout.fields:
        usual = stiffness[field.rows].mean()
        held = stiffness[field.rows] < POLICY.held_row * usual
        if usual > 1 and held.mean() < POLICY.held_share:
            weights[field.rows][held] = min(usual, 1e6) ** 0.5
    return weights


class Reduction:
    """Makes windows of any accuracy from one recording."""

    def __init__(
        self, system: System, meter: Meter, recording: Recording, steps: Sequence[Step], levels: int
    ) -> None:
        self._system, self._meter, self._recording = system, meter, recording
        self._steps, self._levels = tuple(steps), levels
        self._reducers: dict[Node, Reducer] = {}
        self._fits: dict[Node, tuple[Modes, float]] = {}

    def set_scale(self, norms: np.ndarray, emphasis: np.ndarray) -> None:
        """Find the modes in which fields of these norms count alike."""
        self._fields = len(norms)
        self._scale = emphasis * self._meter.scale(norms)
        self._plain_scale = emphasis * self._meter.scale(norms, weighted=False)
        empty = np.where(norms > 0, norms, (norms.max() or 1) / POLICY.empty_field)
        self.error_scale = self._meter.scale(empty)
        self._vectors, sizes = self._recording.states.basis(self._scale)
        self.tails = tails(sizes)

    def left_out(self, X: np.ndarray, rank: int) -> float:
        """The least error that a typical one of these states has at a rank."""
        sizes = self._meter.rows.svd(X * self._scale[:, None])[1]
        return dense.norm(sizes[rank:]) / X.shape[1] ** 0.5

    def modes(self, accuracy: float, least: int = 1, most: int | None = None) -> Modes:
        """Those that leave out at most `accuracy` of a typical state, and the guards."""
        rank = int(np.count_nonzero(self.tails > accuracy)) + GUARDS
        rank = min(max(rank, least), most or rank)
        return Modes(np.ascontiguousarray(self._vectors[:, :rank]), self._scale, self._meter.rows)

    def _projection(self, modes: Modes) -> Projection:
        """From the right-hand side to the slope of the coefficients."""
        system, vectors, rows = self._system, modes.vectors, self._meter.rows
        if system.mass is None:
            return modes.coefficients
        # Cell sizes are in the mass matrix already.
        tests = as_real(vectors * self._plain_scale[:, None] ** 2)
        unmass = np.linalg.inv(
            rows.inner(tests, as_real(system.partition.times(system.mass, vectors)))
        )
        return lambda X: unmass @ rows.inner(tests, as_real(X.astype(vectors.dtype, copy=False)))

    def _reduced(
        self, term: Term, times: list[float], modes: Modes, project: Projection, accuracy: float
    ) -> ReducedTerm:
        forms: dict[Node, dict[float, Timed]] = {}
        for t in times if term.program.uses_time else times[:1]:
            graph, timed = term.at(t)
            forms.setdefault(graph, {})[t] = timed
        graphs, clocks = [], dict[float, tuple[int, int, int]]()
        for which, (graph, own) in enumerate(forms.items()):
            inputs = list(own.values())[: None if graph.varies & TIME else 1]
            bases, partition = self._recording.records[graph].bases, self._system.partition
            reducer = Reducer(graph, modes.vectors, project, bases, accuracy, inputs, partition)
            graphs.append(reducer.sampled)
            self._reducers[reducer.sampled.output] = reducer
            self._fits[reducer.sampled.output] = modes, accuracy
            clocks |= {t: (which, i % len(inputs), len(inputs)) for i, t in enumerate(own)}
        return ReducedTerm(graphs, clocks if term.program.uses_time else {})

    def field_maps(self, modes: Modes) -> list[np.ndarray]:
        """If there are several fields, for each a matrix that gives its norm from coefficients."""
        fields, rows, maps = self._system.problem.layout.fields, self._meter.rows, []
        for field in fields if len(fields) > 1 else ():
            own = rows.within(field.rows)
            part = as_real(modes.vectors[own] * self.error_scale[own, None])
            squares, directions = rows.replicated(np.linalg.eigh, rows.inner(part, part))
            maps.append((directions * np.sqrt(abs(squares))).T)
        return maps

    def reducers_of(self, term: ReducedTerm | None) -> list[Reducer]:
        """Those that made the graphs of a term."""
        return [self._reducers[graph.output] for graph in term.graphs] if term else []

    def residual(
        self, reducer: Reducer, modes: Modes, linear: np.ndarray | None, rows: np.ndarray
    ) -> Affine:
        """At some rows, the slope at full order less the followers', perhaps with `linear`."""
        system, held, vectors = self._system, self._meter.rows, modes.vectors
        gap, slope = reducer.exact_rows(rows), reducer.slope
        if linear is not None:
            product = held.take(system.linear_term(vectors), rows)
            gap += Affine(len(rows), {reducer.state: product}, np.zeros(1))
            slope += Affine(len(linear), {reducer.state: linear}, np.zeros(1))
        scale = held.take(self.error_scale, rows)
        if system.mass is not None:
            vectors = system.partition.times(system.mass, vectors)
            scale = scale / np.ravel(abs(system.mass).sum(axis=1))[rows]
        return (gap + slope.through(-held.take(vectors, rows))).scaled(scale)

    def retimed(self, model: ReducedModel, steps: Sequence[Step]) -> ReducedModel | None:
        """With other steps, unless these meet a form of the model that the pilots did not."""
        term, rest = self._system.rest, model.rest
        if term is not None and rest is not None and rest.clocks:
            times, (modes, accuracy) = times_of(model, steps), self._fits[rest.graphs[0].output]
            if any(term.at(t)[0] not in self._recording.records for t in times):
                return None
            rest = self._reduced(term, times, modes, self._projection(modes), accuracy)
        return replace(model, steps=steps, rest=rest)

    def model(self, modes: Modes, accuracy: float, before: np.ndarray | None) -> ReducedModel:
        """Galerkin's model on `modes`, which follow the modes `before`."""
        system, vectors, project = self._system, modes.vectors, self._projection(modes)
        rank = vectors.shape[1]

        def reduce(kind: str, term: Term) -> ReducedTerm:
            times = [t for other, t in self._recording.times if other == kind]
            return self._reduced(term, times, modes, project, accuracy)

        noise = None
        if system.noise is not None:
            problem = system.problem
            seed, start = getattr(problem, "noise_seed", 0), problem.t_span[0]
            noise = ReducedNoise(reduce("noise", system.noise), seed, system.processes, start)
        records = self._recording.records.values()
        entry, lost = (
            (np.eye(rank), np.zeros((1, rank))) if before is None else modes.transfer(before)
        )
        return ReducedModel(
            rank,
            entry,
            lost,
            self._steps,
            project(system.linear_term(vectors)) if system.matrices else None,
            None if system.rest is None else reduce("rest", system.rest),
            noise,
            self._levels,
            min(float(self.tails[0]), self._fields**0.5) or 1.0,
            any(len(basis.edges) for record in records for basis in record.bases.values()),
            system.problem.shape[1] * self._recording.stages * rank > POLICY.worth_compiling,
        )


def needed_width(model: ReducedModel) -> int:
    """The most vectors that the window took from one sketch."""
    terms = [term for term in (model.rest, model.noise and model.noise.term) if term]
    return max([model.rank, *(graph.needed for term in terms for graph in term.graphs)])


def term_bases(
    graph: Node, parameters: Inputs, pilots: int, partition: Partition
) -> dict[Node, TermBasis]:
    """Of the nonlinear terms of `initial`, from the first `pilots` members."""
    watched = WatchedGraph(graph, parameters, partition)
    record = TermRecord(watched.terms, pilots, partition)
    record.add(watched({})[1], np.eye(pilots))
    return record.bases
