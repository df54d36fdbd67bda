"""What is learnt of a model before a run: the type of its state, and its graph if it has one."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np

from ...caching import cached_property
from ...errors import DorkValueError
from ...evaluation import Kernel, System, by_member
from ...evaluation.dense import Inputs
from ...graph.nodes import Node
from ...integrators import Dynamics, dense_value
from ...model import Ensemble, Layout, NotTraced, Problem, Program, Values
from .trial import Trial, agree, first_members

_Compiler = Callable[[Node], Kernel]


class TraceMismatch(DorkValueError):
    """The graph does not give what the user's function does, so the run must use the function."""


def _kernel(graph: Node) -> Kernel:
    return Kernel([graph])


@dataclass(frozen=True)
class TracedModel:
    """Only these fields travel. Each process traces the model for itself.

    Attributes
    ----------
    takes_arrays, processes, horizon
        As for `System`.
    obstacle
        Why the model is not `traced`, if that was tried.
    """

    problem: Problem | Ensemble
    dtype: np.dtype
    takes_arrays: bool = True
    processes: int = 0
    traced: bool = False
    horizon: float | None = None
    obstacle: str = ""

    def __getstate__(self) -> dict[str, object]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @cached_property
    def programs(self) -> tuple[Program | None, Program | None]:
        """Of `rhs` and of the noise."""
        problem, dtype = self.problem, np.result_type(self.dtype, float)
        if not self.traced or not isinstance(problem, Ensemble):
            return None, None
        rhs = None if problem.rhs is None else problem.traced_rhs(dtype)
        return rhs, problem.traced_rhs(dtype, self.processes) if self.processes else None

    @cached_property
    def dynamics(self) -> Dynamics:
        """The model's flows."""
        rhs, noise = self.programs
        how = self.horizon, self.processes, self.takes_arrays
        return Dynamics(System(self.problem, self.dtype, rhs, noise, *how))

    def untraced(self, reason: str) -> "TracedModel":
        """The same model, run through the user's own functions for this reason."""
        return replace(self, traced=False, horizon=None, obstacle=reason)

    def with_graph(self, trial: Trial, horizon: float | None) -> "TracedModel":
        """The same, traced if that can be done and the graph agrees with the user's function."""
        if not trial.states:
            return self.untraced("rhs fails in this process")
        model, kernel = replace(self, traced=True, horizon=horizon), cache(_kernel)
        try:
            for t, X in trial.states:
                if (fault := model.disagreement(t, trial.members, X, kernel)) is not None:
                    raise NotTraced(f"{fault}, so it does something that cannot be followed")
        except NotTraced as obstacle:
            return self.untraced(str(obstacle))
        return model

    def disagreement(
        self, t: float, members: range | np.ndarray, X: np.ndarray, kernel: _Compiler = _kernel
    ) -> str | None:
        """How the graphs differ from the user's own functions at these states, if they do."""
        problem, (rhs, noise) = self.problem, self.programs
        if not self.traced or not isinstance(problem, Ensemble):
            return None
        values, count = problem.drawn.values(members), len(members)
        X = np.array(X, np.result_type(X, float), order="C")
        dW = np.cos(np.arange(1.0, 1 + self.processes * count)).reshape(-1, count)
        own = System(problem, self.dtype, processes=self.processes, takes_arrays=self.takes_arrays)
        kick = own.kick(values, count, lazy=False)
        functions = own.on_blocks(values, count), kick and (lambda t, X: kick(t, X, dW))
        for name, program, function in zip(("rhs", "noise"), (rhs, noise), functions, strict=True):
            if program is None:
                continue
            theirs = dense_value(function, t, X.copy())
            given: Inputs = {"state": X, "dW": dW}
            if not _gives(theirs, program, t, by_member(values), given, problem.layout, kernel):
                return f"the traced {name} differs from the function itself at t = {t:.6g}"
        return None

    def check(self, t: float, members: np.ndarray, X: np.ndarray) -> None:
        """Refuse to go on with a graph that no longer gives what the user's function does."""
        t = min(t, self.problem.t_span[1])  # a sum of steps may be a rounding error past the end
        if (fault := self.disagreement(t, members, X)) is not None:
            raise TraceMismatch(
                f"{fault}; it must give the same for the same arguments, so it cannot keep a "
                "state of its own, and pointwise and linear_map must be true of what they wrap"
            )

    def initial_graph(self) -> Node | None:
        """The graph of `initial`, if there is one that agrees with the function."""
        problem = self.problem
        if not isinstance(problem, Ensemble) or problem.operator is not None:
            return None
        try:
            graph = problem.traced_initial()
        except NotTraced:
            return None
        members = first_members(problem)
        values: Values = problem.drawn.values(members)
        theirs = problem.start(members, values)
        ours = np.broadcast_to(Kernel([graph]).bind(by_member(values))({})[0], theirs.shape)
        return graph if agree(ours, theirs, problem.layout, np.finfo(theirs.dtype).eps) else None


def _gives(
    theirs: np.ndarray,
    program: Program,
    t: float,
    fixed: Inputs,
    given: Inputs,
    layout: Layout,
    kernel: _Compiler,
) -> bool:
    """Whether a graph gives these values, but for what rounding the state would change."""
    (graph, timed), X, precision = program.at(t), given["state"], program.precision
    try:
        evaluate = kernel(graph).bind(fixed)
        ours = np.broadcast_to(evaluate({**given, **timed})[0], X.shape)
        if agree(ours, theirs, layout, precision):
            return True
        shakes = 1 + 8 * precision * np.random.default_rng(0).standard_normal((len(X), 1))
        shaken = evaluate({**given, **timed, "state": X * shakes})[0]
    except Exception:  # the function itself took these states, so a declaration in it is untrue
        return False
    return agree(ours, theirs, layout, precision, shaken - ours)
