"""The pilots and validation members as one dense block, whose steps are recorded."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..caching import cached_property
from ..evaluation import Term
from ..graph.nodes import Node
from ..integrators import BlockFlow, Dynamics, March, Step, Timing, rms
from ..model import Values
from ..reduced.model import Inputs
from .policy import POLICY
from .recording import Recording, WatchedGraph


@dataclass(frozen=True)
class Tuning:
    """What the last window found to work.

    Attributes
    ----------
    accuracy
        What a basis may leave out, as a share of the error that a window may have.
    length, width
        The steps in a window, and the vectors in a sketch.
    recorded
        About this many of a window's stages go into the sketches.
    saturated
        Whether more pilots have been tried, and did not help.
    """

    accuracy: float = POLICY.first_accuracy
    length: int = POLICY.first_length
    width: int = POLICY.first_width
    recorded: int = POLICY.recorded
    saturated: bool = False


@dataclass(frozen=True)
class PilotBlock:
    """The first `pilots` of the `members` are recorded."""

    dynamics: Dynamics
    timing: Timing
    members: np.ndarray
    pilots: int
    values: Values
    parameters: Inputs

    @cached_property
    def flow(self) -> BlockFlow:
        """Their equation."""
        return self.dynamics.block(self.members, self.values)

    @cached_property
    def _few(self) -> BlockFlow:
        values = {name: v[: POLICY.rate_members] for name, v in self.values.items()}
        return self.dynamics.block(self.members[: POLICY.rate_members], values)

    def rates(self, t: float, X: np.ndarray) -> np.ndarray:
        """`BlockFlow.rates`, which a few of the members show."""
        self._few.bounds = self.flow.bounds
        return self._few.rates(t, np.ascontiguousarray(X[:, : POLICY.rate_members]))

    def usual_norms(self, X: np.ndarray) -> np.ndarray:
        """For each field, the root mean square of the norms of the ensemble, as far as is known."""
        norms, size = self.dynamics.meter.norms(X), self.dynamics.system.problem.shape[1]
        bulk = np.median(norms[:, self.pilots :] if len(self.members) > self.pilots else norms, 1)
        estimate = np.hypot(bulk, rms(norms) * (norms.shape[1] / size) ** 0.5)
        return np.minimum(rms(norms), POLICY.heavy_tail * estimate)

    @cached_property
    def _watched(self) -> dict[Node, WatchedGraph]:
        return {}

    def _watching(self, graph: Node) -> WatchedGraph:
        if graph not in self._watched:
            self._watched[graph] = WatchedGraph(
                graph, self.parameters, self.dynamics.system.partition
            )
        return self._watched[graph]

    def _seen(
        self,
        recording: Recording,
        term: Term,
        t: float,
        X: np.ndarray,
        dW: np.ndarray | None = None,
    ) -> None:
        graph, timed = term.at(t)
        watched = self._watching(graph)
        recording.hold(graph, watched.terms, X, watched.seen({"state": X, "dW": dW, **timed}))

    def record(
        self,
        march: March[np.ndarray],
        tuning: Tuning,
        due: int,
        limit: float,
        nodes: Sequence[float] = (),
    ) -> tuple[list[Step], Recording]:
        """Take a window's steps, not beyond the place `due` in the schedule, at time `limit`.

        An automatic step ends at each of the `nodes`.
        """
        flow, system, pace, X = self.flow, self.dynamics.system, march.pace, march.levels[0]
        recording = Recording(system, X.dtype, self.pilots, tuning.width, pace.steps)
        plain, noise, rest = flow.rest, flow.noise, system.rest

        def watch(t: float, X: np.ndarray) -> np.ndarray:
            assert plain is not None and rest is not None
            graph, timed = rest.at(t)
            if not recording.wants("rest", t, graph):
                return plain(t, X)
            value, seen = (watched := self._watching(graph))({"state": X, **timed})
            recording.hold(graph, watched.terms, X, seen)
            return value if value.shape == X.shape else np.array(np.broadcast_to(value, X.shape))

        def spy(t: float) -> Callable[[np.ndarray], None] | None:
            assert rest is not None
            wanted = recording.wants("rest", t, rest.at(t)[0])
            return partial(self._seen, recording, rest, t) if wanted else None

        def kicked(t: float, dt: float, X: np.ndarray) -> np.ndarray:
            assert noise is not None and system.noise is not None
            recording.note("noise", flow.clipped(t))
            dW = self.dynamics.increments(self.members, t, dt)
            self._seen(recording, system.noise, flow.clipped(t), X, dW)
            return noise(t, dt, X)

        steps, last = list[Step](), False
        for level in march.levels:
            # The initial state is saved, and is often rougher than all that follow.
            recording.add_state(level if pace.steps else 3 * level)
        flow.forget()
        flow.watch, flow.spy, flow.noise = rest and watch, spy, noise and kicked
        march.on_rejection = recording.reject
        try:
            while not last:
                taken = march.advance(
                    min([limit, *nodes[(i := bisect_right(nodes, pace.t)) : i + 1]])
                )
                steps += taken
                recording.accept()
                # A slope may have been left over from the step before, and so have gone unseen.
                recording.times |= {("rest", flow.clipped(step.t)): None for step in taken}
                recording.times["rest", flow.clipped(taken[-1].t + taken[-1].dt)] = None
                # No window of only a step or two is left before the limit.
                left = (limit - pace.t) / (self.timing.dt or pace.dt)
                last = len(steps) >= tuning.length and left > POLICY.remainder * tuning.length
                last = last or recording.stages > POLICY.most_stages
                stages = max(round(recording.stages / len(steps)), 1)
                recording.stride = _stride(
                    min(tuning.length, len(steps) + left), stages, tuning.recorded
                )
                last = last or march.reached(due, limit)
                t = flow.clipped(taken[-1].t + taken[-1].dt)
                if last or len(steps) % math.ceil(tuning.length / POLICY.recorded_states) == 0:
                    recording.add_state(march.levels[0])
                if rest is not None and (last or rest.at(t)[0] not in recording.records):
                    self._seen(recording, rest, t, march.levels[0])
                    recording.accept()
        finally:
            flow.watch, flow.spy, flow.noise = None, None, noise
            flow.forget()
        return steps, recording


def _stride(steps: float, stages: int, recorded: int) -> int:
    """Between the stages that are recorded, such that each stage of the scheme has its turn."""
    stride = int(max(steps * stages / recorded, 1))
    while math.gcd(stride, stages) > 1:
        stride += 1
    return stride
