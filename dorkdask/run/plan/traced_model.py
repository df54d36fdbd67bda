"""What is learnt of a model before a run: the type of its state, and its graph if it has one."""

from dataclasses import dataclass, fields, replace

import numpy as np

from ...caching import cached_property
from ...errors import warn
from ...evaluation import Kernel, System, by_member, compile
from ...graph.nodes import Node
from ...graph.tracing import origin_of
from ...integrators import Dynamics
from ...model import Ensemble, NotTraced, Problem, Program, Values
from ...model.forms import OneMember
from .comparison import Comparison, TraceMismatch, agree
from .trial import Trial, first_members

__all__ = ["TraceMismatch", "TracedModel"]

_FEW = 256
"""Calling `initial` for so many members takes about as long as tracing it."""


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
        return Dynamics(
            System(
                self.problem,
                self.dtype,
                rhs,
                noise,
                self.horizon,
                self.processes,
                self.takes_arrays,
            )
        )

    def untraced(self, reason: str) -> "TracedModel":
        """The same model, run through the user's own functions for this reason."""
        return replace(self, traced=False, horizon=None, obstacle=reason)

    def is_formula(self, t: float) -> bool:
        """Whether the functions cannot mind at which times, and how often, they are called.

        With a fixed step, a function of all members has always been called once for each stage.
        """
        problem, dtype = self.problem, np.result_type(self.dtype, float)
        assert isinstance(problem, Ensemble)
        kinds = [0] * (problem.rhs is not None) + [self.processes] * bool(self.processes)
        return all(problem.tracer(dtype, processes).is_formula(t) for processes in kinds)

    def with_graph(self, trial: Trial, horizon: float | None) -> "TracedModel":
        """The same, traced if that can be done and the graph agrees with the user's function."""
        model = replace(self, traced=True, horizon=horizon)
        if not trial.states:
            where = origin_of(self.problem.rhs)
            return self.untraced(f"{where}: rhs fails in this process; make it run here too")
        try:
            for comparison in model.comparisons():
                for t, X in trial.states:
                    comparison.check(t, trial.members, X)
                comparison.check_throughout(trial)
        except TraceMismatch as mismatch:
            if not isinstance(getattr(self.problem, "form", None), OneMember):
                warn(f"the function itself is run, and not its trace. In {mismatch}")
            return self.untraced(str(mismatch))
        except NotTraced as obstacle:
            return self.untraced(str(obstacle))
        return model

    def check(self, t: float, members: np.ndarray, X: np.ndarray) -> None:
        """Raise `TraceMismatch` if the graphs do not give what the user's functions do here."""
        t = min(t, self.problem.t_span[1])  # a sum of steps may be a rounding error past the end
        for comparison in self.comparisons():
            comparison.check(t, members, X)

    def comparisons(self) -> list[Comparison]:
        """One for each traced function."""
        own = System(
            self.problem, self.dtype, processes=self.processes, takes_arrays=self.takes_arrays
        )
        pairs = zip(("rhs", "noise"), self.programs, strict=True)
        return [Comparison(name, program, own) for name, program in pairs if program is not None]

    @property
    def runs_in_threads(self) -> bool:
        """Whether a step leaves the user's own `rhs` alone, which need not be safe in threads."""
        return self.traced and not any(program.needs_time for program in self.programs if program)

    @cached_property
    def _initial(self) -> Kernel | None:
        return (
            None if not self.traced or (graph := self.initial_graph()) is None else compile([graph])
        )

    def initial_states(self, members: range, values: Values) -> np.ndarray:
        """As `Ensemble.start`, but from the graph if there is one, and not member by member."""
        problem = self.problem
        assert isinstance(problem, Ensemble)
        if (
            isinstance(problem.form, OneMember)
            and problem.shape[1] > _FEW
            and self._initial is not None
        ):
            X = np.broadcast_to(
                self._initial.bind(by_member(values))({})[0], (problem.shape[0], len(members))
            )
            # Any member can be the one that shows a difference, so each block has a few compared.
            own = problem.start(members[:2], {name: v[:2] for name, v in values.items()})
            if np.isfinite(X).all() and agree(
                X[:, :2], own, problem.layout, np.finfo(own.dtype).eps
            ):
                return X
        return problem.start(members, values)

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
        ours = np.broadcast_to(compile([graph]).bind(by_member(values))({})[0], theirs.shape)
        return graph if agree(ours, theirs, problem.layout, np.finfo(theirs.dtype).eps) else None
