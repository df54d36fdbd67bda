"""The functions of outputs, for many members at once: on dense states, or on their factors."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse

from ..caching import cached_property
from ..errors import DorkError, DorkTypeError, DorkValueError, warn
from ..graph.events.jumps import distinct
from ..graph.nodes import STATE, Combination, Input, Mapped, Node, joined, ordered, rewired
from ..graph.program import Program, Timed, spread_over
from ..graph.tracing import NotTraced, Operand, Traced, Tracer, traced
from ..graph.walking import Rules, walk
from ..model import Ensemble, Values
from ..model.forcing import Placed, forcings_in, hosted
from ..model.forms import OneMember, traced_parameters
from ..model.outputs import Function, Output, functions_of
from ..parameters.parameters import Given
from .dense import NumPyKernel, by_member

_AT_ONCE = 2**20
"""An output that needs the whole field forms it for so many entries at a time."""

_AGREEMENT = 1e-6
"""Of the largest entry. A graph and its function round differently, perhaps in single precision."""


class Readings:
    """Some functions ``f(t, u, p)`` of one member, whose entries are laid end to end as rows.

    They are traced if they can be, and otherwise called for each member.

    Attributes
    ----------
    shapes, rows
        Of each output, for one member.
    complex, boolean
        The names of those that are.
    """

    def __init__(self, ensemble: Ensemble, outputs: Mapping[str, Output]) -> None:
        self.ensemble = ensemble
        self._functions = {name: hosted(f, ensemble) for name, f in functions_of(outputs).items()}
        self._state = np.result_type(ensemble.dtype, float)
        members = range(min(2, ensemble.shape[1]))
        values, (start, end) = ensemble.drawn.values(members), ensemble.t_span
        X = np.array(ensemble.start(members, values), self._state)
        self.shapes: dict[str, tuple[int, ...]] = {}
        p = Given.of(ensemble.drawn.seen(values), 0)
        first = {name: self._value(name, start, X[:, 0], p) for name in self._functions}
        self.shapes = {name: value.shape for name, value in first.items()}
        self.complex = {name for name, value in first.items() if value.dtype.kind == "c"}
        self.boolean = {name for name, value in first.items() if value.dtype.kind == "b"}
        self.dtype = np.dtype(complex if self.complex else float)
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        self.rows = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.shapes)}
        self.size, self.obstacle = ends[-1], ""
        """Why they are not traced, if they are not."""
        for t in (end, *spread_over(start, end, 3)):
            self.called(
                t, values, X
            )  # a shape that changes is an error, and no reason not to trace
        for t in (start, *spread_over(start, end, 2), end):
            self.check(t, values, X)

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("program", "kernel", "_guards")}

    @property
    def forcings(self) -> list[Placed]:
        """Those that the functions read."""
        return forcings_in(*self._functions.values())

    def _unpacked(self, u: Operand) -> Operand:
        """A model that is written for all members has flat states."""
        ensemble = self.ensemble
        return ensemble.form.unpacked(u) if isinstance(ensemble.form, OneMember) else u

    def _value(self, name: str, t: float, u: np.ndarray, p: Given) -> np.ndarray:
        fresh = Given(p, **{key: v.copy() for key, v in p.items() if np.ndim(v)})
        try:
            with np.errstate(all="ignore"):
                given = self._functions[name](t, self._unpacked(u.copy()), fresh)
        except Exception as error:
            error.add_note(f"in the output {name!r}, at t = {t:g}")
            raise
        value = np.asarray(given)
        if value.dtype.kind not in "biufc" or not value.size:
            raise DorkTypeError(
                f"the output {name!r} returned {'an empty' if not value.size else 'a'} "
                f"{type(given).__name__}; return a number or an array of numbers"
            )
        self._check_shape(name, value.shape, t)
        return value

    def _check_shape(self, name: str, shape: tuple[int, ...], t: float) -> None:
        if shape != self.shapes.get(name, shape):
            raise DorkValueError(
                f"the output {name!r} had the shape {self.shapes[name]} at first, and has {shape} "
                f"at t = {t:g}; it must have one shape for all members and times"
            )

    def called(self, t: float | np.ndarray, values: Values, X: np.ndarray) -> np.ndarray:
        """The rows, from the functions themselves. A state that is not finite gives NaN."""
        seen, Y = self.ensemble.drawn.seen(values), np.full((self.size, X.shape[1]), np.nan)
        Y = Y.astype(self.dtype)
        for j in np.flatnonzero(np.isfinite(X).all(axis=0)).tolist():
            when, p = float(np.broadcast_to(t, X.shape[1])[j]), Given.of(seen, j)
            for name, rows in self.rows.items():
                Y[rows, j] = self._value(name, when, X[:, j], p).ravel()
        return Y

    def _traced(self, function: Function, t: Operand) -> Node:
        ensemble = self.ensemble
        u = Traced.of(Input("state", ensemble.shape[0], self._state, STATE), ensemble.shape[:1])
        found = function(t, lambda: self._unpacked(u.copy()), traced_parameters(ensemble.drawn))
        parts = [traced(value) for value in found]
        if [part.shape for part in parts] != list(self.shapes.values()):
            raise DorkValueError("an output changes its shape")
        return joined([part.node for part in parts], self.dtype)

    @cached_property
    def program(self) -> Program | None:
        """Of all rows, if they are traced."""
        ensemble, functions = self.ensemble, tuple(self._functions.values())

        def together(t: Operand, state: Callable[[], Operand], p: dict[str, Traced]) -> list:
            return [function(t, state(), Given(p)) for function in functions]

        try:
            tracer = Tracer(together, self._traced, ensemble.shape[0])
            if functions and not self.obstacle:
                return Program(tracer, ensemble.t_span, ensemble.drawn)
        except (NotTraced, DorkError) as error:
            self._give_up(str(error))
        return None

    def _give_up(self, reason: str) -> None:
        self.obstacle, vars(self)["program"] = reason, None
        warn(f"the outputs are computed one member at a time, which is slow. In {reason}")

    def check(self, t: float, values: Values, X: np.ndarray) -> None:
        """Compare the graph with the functions, and call these from now on if it differs."""
        expected = self.called(t, values, X)
        if self.program is None:
            return
        found = self.bind(values).rows(t, X)
        for name, rows in self.rows.items():
            A, B = expected[rows], found[rows]
            sizes = np.abs(np.concatenate([A.ravel(), _AGREEMENT * X.ravel()]))
            slack = _AGREEMENT * np.max(sizes, where=np.isfinite(sizes), initial=0)
            if not np.allclose(A, B, 0, slack, equal_nan=True) and np.isfinite(X).all():
                self._give_up(f"the output {name!r}, the traced function differs at t = {t:g}")
                return

    @property
    def jumps(self) -> list[float]:
        """The times at which an output may jump or bend, whatever the state does."""
        program = self.program
        rows = [t for forcing in self.forcings for t in forcing.table.breaks.tolist()]
        return distinct([*(program.jumps if program else ()), *rows], *self.ensemble.t_span)

    def graph(self, t: float) -> tuple[Node, Timed] | None:
        """That of all rows, with its inputs that depend on the time, if they are traced."""
        return None if self.program is None else self.program.at(t)

    def is_one_graph(self, times: np.ndarray) -> bool:
        """Whether that of the last of these times holds at all, with no other input than `t`."""
        if (program := self.program) is None or program.needs_time:
            return False
        if (graph := program.at(t := float(times.max()))[0]) not in self._guards:
            tests = program.guards(t)
            self._guards[graph] = [(NumPyKernel([test]).bind({}), held) for test, held in tests]
        seen = ((test({"t": times[None]})[0], held) for test, held in self._guards[graph])
        return all((outcomes.astype(bool) == held).all() for outcomes, held in seen)

    @cached_property
    def _guards(self) -> dict[Node, list[tuple[Callable, bool]]]:
        return {}

    @cached_property
    def kernel(self) -> Callable[[Node], NumPyKernel]:
        """That of a `graph`."""
        return lru_cache(32)(lambda node: NumPyKernel([node]))

    def on_modes(self, U: np.ndarray, times: list[float]) -> list["Probe"]:
        """For each time, what reads coefficients on these modes."""
        probes, projected = [], dict[Node, Node]()
        for t in times:
            if (graph := self.graph(t)) is None:
                probes.append(Probe(t, self.size, U.shape[0], untraced=(self, U)))
                continue
            if graph[0] not in projected:
                projected[graph[0]] = _projected(graph[0], U)
            node = projected[graph[0]]
            probes.append(
                Probe(t, self.size, max(one.size for one in ordered([node])), (node, graph[1]))
            )
        return probes

    def bind(self, values: Values) -> "BoundReadings":
        """For the members that have these parameters."""
        return BoundReadings(self, values)

    def named(self, Y: np.ndarray) -> dict[str, np.ndarray]:
        """Rows as an array for each output, with the members first."""
        parts = {n: Y[rows] if n in self.complex else Y[rows].real for n, rows in self.rows.items()}
        return {name: A.T.reshape(-1, *self.shapes[name]) for name, A in parts.items()}


class BoundReadings:
    """`Readings` of some members."""

    def __init__(self, readings: Readings, values: Values) -> None:
        self._readings, self._values = readings, values
        self._bound: dict[Node, Callable] = {}

    def rows(self, t: float | np.ndarray, X: np.ndarray) -> np.ndarray:
        """Of all outputs, for states with a column for each member, who may each have a time."""
        readings = self._readings
        if not readings.size:
            return np.zeros((0, X.shape[1]))
        if (graph := readings.graph(float(np.max(t)))) is None:
            return readings.called(t, self._values, X)
        node, timed = graph
        if isinstance(t, np.ndarray):
            if not readings.is_one_graph(t):
                return readings.called(t, self._values, X)
            timed = {"t": t[None]}
        if node not in self._bound:
            self._bound[node] = readings.kernel(node).bind(by_member(self._values))
        with np.errstate(all="ignore"):
            (Y,) = self._bound[node]({**timed, "state": X.astype(np.result_type(X, float))})
        return np.broadcast_to(Y, (readings.size, X.shape[1])).astype(readings.dtype)


@dataclass(frozen=True)
class Probe:
    """Reads the outputs at one time off coefficients. It is small, unless they are `untraced`.

    Attributes
    ----------
    size, height
        The rows of the outputs, and those of the largest array on the way.
    """

    t: float
    size: int
    height: int
    graph: tuple[Node, Timed] | None = None
    untraced: tuple[Readings, np.ndarray] | None = None

    def rows(self, values: Values, z: np.ndarray) -> np.ndarray:
        """As `Probed.rows`, for members that are read only once."""
        return Probed(values).rows(self, z)


class Probed:
    """Some members, who are read with one `Probe` after another."""

    def __init__(self, values: Values) -> None:
        self._values, self._bound = values, dict[Node, Callable]()

    def rows(self, probe: Probe, z: np.ndarray) -> np.ndarray:
        """Of all outputs, for coefficients with a column for each member."""
        if z.shape[1] > (width := max(_AT_ONCE // probe.height, 1)):
            parts = (slice(first, first + width) for first in range(0, z.shape[1], width))
            some = (({name: v[own] for name, v in self._values.items()}, own) for own in parts)
            return np.hstack([probe.rows(values, z[:, own]) for values, own in some])
        if probe.untraced is not None:
            readings, U = probe.untraced
            return readings.called(probe.t, self._values, U @ z)
        assert probe.graph is not None
        node, timed = probe.graph
        if node not in self._bound:
            self._bound = {node: NumPyKernel([node]).bind(by_member(self._values))}
        with np.errstate(all="ignore"):
            (Y,) = self._bound[node]({**timed, "z": z})
        return np.broadcast_to(Y, (node.size, z.shape[1]))


def _projected(output: Node, U: np.ndarray) -> Node:
    """The graph with ``U z`` as its state, and each linear map of that applied to the modes."""
    U = U.astype(np.result_type(U, float), copy=False)
    z = Input("z", U.shape[1], U.dtype, STATE)
    field = Combination([U], [z], None, len(U))

    def modes_of(node: Node) -> np.ndarray | None:
        plain = isinstance(node, Combination) and node.inputs == (z,) and node.offset is None
        return node.weights[0] if plain else None  # type: ignore[attr-defined]

    def combined(node: Combination, inputs: list[Node]) -> Node:
        terms, total = [], None
        for weight, source in zip(node.weights, inputs, strict=True):
            if (V := modes_of(source)) is None:
                terms.append((weight, source))
                continue
            is_matrix = isinstance(weight, np.ndarray) or scipy.sparse.issparse(weight)
            V = weight @ V if is_matrix else weight * V
            total = V if total is None else total + V
        weights, sources = zip(*terms, *([] if total is None else [(total, z)]), strict=True)
        return Combination(weights, sources, node.offset, node.size)

    def mapped(node: Mapped, inputs: list[Node]) -> Node:
        V = modes_of(inputs[0])
        if V is None or not (node.map.over_complex or U.dtype.kind == "f"):
            return rewired(node, inputs, node.size)
        return Combination([np.asarray(node.map(V), node.dtype)], [z], None, node.size)

    def other(node: Node, inputs: list[Node]) -> Node:
        if isinstance(node, Input) and node.name == "state":
            return field
        return rewired(node, inputs, node.size) if inputs else node

    rules: Rules[Node] = {Combination: combined, Mapped: mapped, Node: other}
    return walk([output], rules)[0]
