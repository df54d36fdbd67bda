"""An equation, ready to be evaluated in one process."""

import dis
from collections.abc import Callable
from copy import copy
from functools import partial
from types import FunctionType
from typing import TypeVar

import numpy as np
import scipy.sparse
from scipy.special import ndtri

from ..algebra import LowRank, Matrix, MemberVector, Operator
from ..caching import cached_property
from ..graph.events.jumps import distinct
from ..graph.nodes import STATE, Combination, Input, Node
from ..model import Ensemble, Problem, Program, Timed, Values
from ..model.forms import Given, OneMember
from ..parameters.uniforms import RandomStream
from .compiling import Kernel, compile
from .dense import by_member, cost_of
from .factors import OnFactors
from .lazy import LazyOrBlockwise
from .partition import WHOLE, Partition
from .splitting import Found, Split, pattern_of

Members = range | np.ndarray

T = TypeVar("T")

_KEPT = 32


class Term:
    """The traced `rhs` less its linear part, or the traced noise."""

    def __init__(self, program: Program, found: "Found | None", state: Node) -> None:
        self.partition: Partition = WHOLE
        self.program, self._found, self._state = program, found, state
        self._graphs: dict[Node, Node] = {}
        self._kernels: dict[Node, Kernel] = {}

    def at(self, t: float) -> tuple[Node, Timed]:
        """The graph at a time, and its inputs that depend on the time."""
        whole, timed = self.program.at(t)
        if self._found is None:
            return whole, timed
        return _once(self._graphs, whole, self._without), timed

    def on(self, partition: Partition) -> "Term":
        """The same graphs, for the rows that one worker holds."""
        twin = copy(self)
        vars(twin).update(partition=partition, _kernels={})
        return twin

    def _without(self, whole: Node) -> Node:
        assert self._found is not None
        return Split(whole).without(self._found, self._state)

    def on_blocks(self, values: Values) -> Callable[..., np.ndarray]:
        """A function of the time, a block of states and perhaps ``dW``, which gives a new array."""
        parameters, bound = by_member(values), dict[Node, tuple]()

        def bind(graph: Node) -> tuple:
            kernel = _once(self._kernels, graph, lambda graph: compile([graph], self.partition))
            return kernel.bind(parameters), kernel.owns_result

        def evaluate(t: float, X: np.ndarray, dW: np.ndarray | None = None) -> np.ndarray:
            graph, timed = self.at(t)
            function, owned = bound.get(graph) or _once(bound, graph, bind)
            X = X.astype(self._state.dtype, copy=False)
            (value,) = function({"state": X, "dW": dW, **timed})
            return value if owned else np.array(np.broadcast_to(value, X.shape), order="C")

        return evaluate

    def on_factors(self, values: Values) -> Callable[..., Operator]:
        """The same for a low-rank state."""
        parameters, bound = by_member(values), dict[Node, OnFactors]()

        def evaluate(t: float, X: Operator, dW: np.ndarray | None = None) -> Operator:
            graph, timed = self.at(t)
            function = _once(bound, graph, partial(OnFactors, parameters=parameters))
            return function(X, timed if dW is None else {"dW": dW, **timed})

        return evaluate


def _once(made: dict[Node, T], key: Node, make: Callable[[Node], T]) -> T:
    if key not in made:
        if len(made) >= _KEPT:
            made.clear()
        made[key] = make(key)
    return made[key]


class System:
    """``mass @ dX/dt = matrices(X) + rest(t, X)``.

    Parameters
    ----------
    program, noise_program
        The traced functions. Without them the user's own are called.
    horizon
        If given, linear terms of `rhs` that are stiff over this time are moved to `matrices`.
    processes
        The number of Wiener processes.
    takes_arrays
        False for an `rhs` that works only on a `LowRank`.
    """

    def __init__(
        self,
        problem: Problem | Ensemble,
        dtype: np.dtype,
        program: Program | None = None,
        noise_program: Program | None = None,
        horizon: float | None = None,
        processes: int = 0,
        takes_arrays: bool = True,
    ) -> None:
        self.problem, self.dtype, self.processes = problem, dtype, processes
        self.matrices, self.mass = problem.matrices, problem.mass_matrix
        self.partition: Partition = WHOLE
        self._takes_arrays, found = takes_arrays, None
        given = [A.A for A in self.matrices]
        if program is not None and horizon is not None and all(map(scipy.sparse.issparse, given)):
            mass = 1.0 if self.mass is None else float(abs(self.mass).sum(axis=1).min())
            split = Split(program.at(problem.t_span[0])[0])
            plain = bool(given) or self.mass is not None
            if (found := split.stiff_part(problem.layout, horizon / mass, plain)) is not None:
                whole = scipy.sparse.csr_array(found + given[0]) if given else found
                self.matrices = (Matrix(whole, whole.dtype),)
        self._for_one = isinstance(getattr(problem, "form", None), OneMember)
        self.state = state = Input("state", problem.shape[0], np.result_type(dtype, float), STATE)
        self.rest = None if program is None else Term(program, found, state)
        self.noise = None if noise_program is None else Term(noise_program, None, state)

    def on(self, partition: Partition) -> "System":
        """The same traced system, whose blocks have only the rows that one worker holds."""
        twin = copy(self)
        twin.partition = partition
        twin.rest, twin.noise = (term and term.on(partition) for term in (self.rest, self.noise))
        return twin

    def whole(self, t: float) -> Node:
        """The graph of ``mass @ dX/dt`` at a time, for a `linear` that is held as a matrix."""
        size, given = self.state.size, [A.A for A in self.problem.matrices]
        weights = [A if isinstance(A, np.ndarray) else scipy.sparse.csr_array(A) for A in given]
        rest = [] if self.rest is None else [self.rest.program.at(t)[0]]
        if rest and not given:
            return rest[0]
        inputs = [self.state] * len(given) + rest
        return Combination([*weights, *[1.0] * len(rest)], inputs, None, size)

    @property
    def uses_time(self) -> bool:
        """Whether the derivative may depend on the time."""
        if self.rest is not None:
            return self.rest.program.uses_time
        return self.problem.rhs is not None and _reads_first_argument(self.problem.rhs)

    @cached_property
    def jumps(self) -> list[float]:
        """Times at which the derivative may jump or bend."""
        traced = [] if self.rest is None else self.rest.program.jumps
        rows = [t for forcing in self.problem.forcings for t in forcing.table.breaks.tolist()]
        return distinct([*traced, *rows], *self.problem.t_span) if rows else traced

    @cached_property
    def cost(self) -> float:
        """What `rest` costs for one member, in the units of `cost_of`."""
        size = self.problem.shape[0]
        if self.rest is not None:
            return cost_of(self.rest.at(self.problem.t_span[0])[0])
        return 0 if self.problem.rhs is None else 20 * size + 50_000 * self._for_one

    @property
    def pattern(self) -> scipy.sparse.csr_array | None:
        """Where a member's Jacobian matrix, and `mass`, can be other than zero, if known."""
        size, pattern = self.problem.shape[0], None
        if not isinstance(self.problem, Ensemble):
            return None
        if self.rest is not None:
            pattern = pattern_of(self.rest.at(self.problem.t_span[0])[0], size)
        others = [A.A for A in self.matrices] + ([] if self.mass is None else [self.mass])
        if pattern is None or not all(map(scipy.sparse.issparse, others)):
            return scipy.sparse.csr_array(np.ones((size, size))) if size <= 100 else None
        return sum((abs(A) for A in others), pattern + scipy.sparse.eye_array(size)).tocsr()

    def linear_term(self, X: np.ndarray) -> np.ndarray:
        """The first of the `matrices` times a block."""
        A = self.matrices[0]
        if isinstance(A.A, scipy.sparse.sparray | scipy.sparse.spmatrix):
            return self.partition.times(A.A, X)
        return self.partition.mapped(A.local_apply, A.shape, X)

    def on_blocks(self, values: Values, count: int) -> Callable[[float, np.ndarray], object] | None:
        """`rest` for dense columns. Only a traced one is sure to give a new, full array."""
        problem = self.problem
        if self.rest is not None:
            return self.rest.on_blocks(values)
        if problem.rhs is None or isinstance(problem, Problem):
            return problem.rhs
        if self._takes_arrays:
            return problem.form.bound(problem.rhs, values, count)
        lazy = self.lazily(values)
        assert lazy is not None
        return lambda t, X: lazy(t, LowRank(X, np.eye(count))) if np.isfinite(X).all() else X

    def on_factors(self, values: Values) -> Callable[[float, Operator], object] | None:
        """`rest` for a low-rank state."""
        if self.rest is not None:
            return self.rest.on_factors(values)
        problem, lazy = self.problem, self.lazily(values)
        if lazy is None or not isinstance(problem, Ensemble) or not self._takes_arrays:
            return lazy
        assert problem.rhs is not None
        bound = partial(problem.form.bound, problem.rhs)
        return LazyOrBlockwise(lazy, bound, values, problem.rhs)

    def lazily(self, values: Values) -> Callable[[float, Operator], object] | None:
        """The user's own `rhs`, which builds a lazy expression of a low-rank state."""
        problem = self.problem
        if (rhs := problem.rhs) is None or isinstance(problem, Problem):
            return rhs
        seen = problem.drawn.seen(values).items()
        p = {name: v.view(MemberVector) if v.ndim == 1 else v for name, v in seen}
        return lambda t, u: rhs(t, u, Given(p))

    def kick(self, values: Values, count: int, lazy: bool) -> Callable[..., object] | None:
        """``Σ gₖ dWₖ`` as a function of the time, the state and the increments."""
        problem = self.problem
        if not isinstance(problem, Ensemble) or problem.noise is None:
            return None
        if self.noise is not None:
            return self.noise.on_factors(values) if lazy else self.noise.on_blocks(values)
        form, noise = problem.form, problem.noise

        def evaluate(t: float, X: np.ndarray, dW: np.ndarray) -> object:
            if not isinstance(form, OneMember):
                return form.bound(partial(form.kick, noise, dW), values, count)(t, X)
            each = iter(dW.T)
            bound = form.bound(lambda *call: form.kick(noise, next(each), *call), values, count)
            return bound(t, X)

        return evaluate


def _reads_first_argument(function: object) -> bool:
    """False only for a plain function whose code never names it."""
    if not isinstance(function, FunctionType) or not (code := function.__code__).co_argcount:
        return True
    values = (instruction.argval for instruction in dis.get_instructions(code))
    named = [name for value in values for name in (value if type(value) is tuple else [value])]
    return any(name in named for name in (code.co_varnames[0], "locals", "vars", "eval", "exec"))


def increments(seed: int, processes: int, members: Members, step: int, dt: float) -> np.ndarray:
    """The members' Wiener increments in a step, a row for each process."""
    indices = np.arange(members.start, members.stop) if isinstance(members, range) else members
    uniform = RandomStream(seed, f"/noise {step}", processes)(indices)
    return np.ascontiguousarray(ndtri(uniform.reshape(len(indices), -1)).T * dt**0.5)
