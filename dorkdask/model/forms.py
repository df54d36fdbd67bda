"""The two ways to write an ensemble's functions: for one member, or for many at once."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..errors import DorkTypeError, DorkValueError
from ..graph.maps import Expansion
from ..graph.nodes import MEMBER, Input, Mapped, Node
from ..graph.tracing import Operand, Traced, traced
from ..parameters.labels import aligned
from ..parameters.parameters import Given, Parameters, Values, name_of
from .fields import Layout

Function = Callable[..., Operand]


def traced_input(key: str, sample: np.ndarray) -> Traced:
    """One member's value of what `sample` has for some."""
    shape = sample.shape[1:]
    return Traced.of(Input(("p", key), math.prod(shape), sample.dtype, MEMBER), shape)


def traced_parameters(drawn: Parameters) -> dict[str, Traced]:
    """One member's parameters, as inputs of a graph."""
    parameters = {}
    for key, sample in drawn.values(range(1)).items():
        if (name := name_of(key)) is None:
            continue
        p = traced_input(key, sample)
        if (expansion := drawn.expansion(key)) is not None:
            mean, basis = expansion
            anomaly = Mapped(Expansion(name, basis), p.node, sample.dtype)
            p = Traced.of(anomaly, drawn.grids[name]) + mean.reshape(drawn.grids[name])
        parameters[name] = p
    return parameters


class Form(Protocol):
    """Calls the user's functions, with arrays that have a column for each member, or traced."""

    def initial(self, function: Function, values: Values, count: int) -> np.ndarray:
        """An array that broadcasts to (points, members)."""

    def bound(self, function: Function, values: Values, count: int) -> Function:
        """``function(t, u, p)`` as a function of the time and of a block of states."""

    def trace_initial(self, function: Function, p: dict[str, Traced]) -> Node:
        """The rows of the initial state."""

    def trace(self, function: Function, t: Operand, u: Traced, p: dict[str, Traced]) -> Node:
        """The rows of ``function(t, u, p)``, for flat `u`."""

    def kick(self, noise: Function, dW: Operand, t: Operand, u: Operand, p: Operand) -> Operand:
        """``Σ gₖ dWₖ``, in the structure of the state."""


def processes_of(terms: Operand) -> int:
    """The number of Wiener processes, from what `noise` returned."""
    if not isinstance(terms, list | tuple) or not terms:
        raise DorkTypeError(
            f"noise returned a {type(terms).__name__}; return a list with one state for each "
            "Wiener process, such as [0.1 * u]"
        )
    return len(terms)


def _sum_of(terms: Operand, dW: Operand, pick: Function = lambda g: g) -> Operand:
    if processes_of(terms) != len(dW):
        raise DorkValueError(f"noise returned {len(dW)} terms at first, and now {len(terms)}")
    first, *others = (
        np.multiply(g, dW[k]) if isinstance(g, list | tuple) else g * dW[k]
        for k, g in enumerate(map(pick, terms))
    )
    return sum(others, first)


@dataclass(frozen=True)
class OneMember:
    """The state has the structure that `initial` returned.

    `name` is what errors call the model's function, and `clock` gives the time that it gets. It
    gets the fields named in `booleans` as such, although the state holds them as 0 and 1.
    """

    layout: Layout
    drawn: Parameters
    name: str = "rhs"
    clock: Callable[[float], float] = float
    booleans: tuple[str, ...] = ()

    parameters = Given.of

    def unpacked(self, column: Operand) -> Operand:
        """One member's rows, plain or traced, as the model's functions take them."""
        u = self.layout.unpacked(column)
        if not self.booleans:
            return u
        return (
            u | {n: u[n].real > 0.5 for n in self.booleans} if self.layout.named else u.real > 0.5
        )

    def _packed(self, value: Operand) -> np.ndarray:
        """Plain arrays of the right shapes skip the checks, which take longer than a small step."""
        fields, parts = self.layout.fields, [value]
        if self.layout.named:
            fits = type(value) is dict and len(value) == len(fields)
            parts = [value.get(one.name) if fits else None for one in fields]
        for one, A in zip(fields, parts, strict=True):
            if type(A) is not np.ndarray or A.shape != one.shape or A.dtype.kind not in "fc":
                return self.layout.packed(value, self.name)
        return np.concatenate(parts, axis=None)

    def initial(self, function: Function, values: Values, count: int) -> np.ndarray:
        seen = self.drawn.seen(values)
        states = (function(self.parameters(seen, j)) for j in range(count))
        return np.stack([self.layout.packed(state, "initial") for state in states], axis=1)

    def bound(self, function: Function, values: Values, count: int) -> Function:
        seen = self.drawn.seen(values)
        members = [self.parameters(seen, j) for j in range(count)]
        arrays = [name for name, v in seen.items() if v.ndim > 1]

        def fresh(p: Given) -> Given:
            return Given(p, **{name: p[name].copy() for name in arrays}) if arrays else Given(p)

        def call(t: float, X: np.ndarray) -> np.ndarray:
            # The function gets copies, which it may change.
            pairs, t = zip(X.T.copy(), members, strict=True), self.clock(t)
            rows = [self._packed(function(t, self.unpacked(u), fresh(p))) for u, p in pairs]
            return np.ascontiguousarray(
                np.array(rows).T, np.result_type(X, *{r.dtype for r in rows})
            )

        return call

    def alone(self, function: Function, values: Values) -> Function:
        """As `bound` for a single real member, on vectors, with as little around it as can be."""
        layout, p = self.layout, self.parameters(self.drawn.seen(values), 0)
        arrays, shape = [name for name, v in p.items() if np.ndim(v)], layout.fields[0].shape
        plain = not layout.named and len(shape) == 1

        def call(t: float, y: np.ndarray) -> np.ndarray:
            fresh = Given(p, **{name: p[name].copy() for name in arrays}) if arrays else Given(p)
            value = function(t, y.copy() if plain else layout.unpacked(y.copy()), fresh)
            as_it_is = plain and type(value) is np.ndarray and value.shape == shape
            return value if as_it_is else layout.packed(value, self.name)

        return call

    def trace_initial(self, function: Function, p: dict[str, Traced]) -> Node:
        return self.layout.packed_node(function(Given(p)), "initial")

    def trace(self, function: Function, t: Operand, u: Traced, p: dict[str, Traced]) -> Node:
        return self.layout.packed_node(function(t, self.unpacked(u), Given(p)), self.name)

    def kick(self, noise: Function, dW: Operand, t: Operand, u: Operand, p: Operand) -> Operand:
        terms = noise(t, u, p)
        if not self.layout.named:
            return _sum_of(terms, dW)
        for g in terms[: processes_of(terms)]:
            if not isinstance(g, Mapping) or g.keys() - u.keys():
                raise DorkValueError(f"each term of noise must be a dict of some of {list(u)}")
        return {name: _sum_of(terms, dW, lambda g, n=name: g.get(n, 0.0)) for name in u}


@dataclass(frozen=True)
class AllMembers:
    """The state is (points, members). It is traced as a single column."""

    layout: Layout
    drawn: Parameters

    def initial(self, function: Function, values: Values, count: int) -> np.ndarray:
        block = aligned(function(Given(self.drawn.seen(values))), self.layout.grids)
        return self._initial(np.asarray(block), count)

    def _initial(self, block: Operand, count: int) -> Operand:
        shape, grid = (self.layout.size, count), self.layout.fields[0].shape
        if len(grid) > 1 and block.shape[:-1] == grid:
            block = block.reshape(shape[0], -1)
        elif block.shape == shape[1:] and shape[0] != self.drawn.size:
            block = block[None]
        fits = zip(block.shape, shape, strict=False)
        if block.ndim not in (0, 2) or any(size not in (1, full) for size, full in fits):
            raise DorkValueError(
                f"initial returned shape {block.shape} for {shape[0]} points and {shape[1]} "
                "members; return (points, members), with x[:, None] for a column of points"
            )
        return block

    def bound(self, function: Function, values: Values, count: int) -> Function:
        seen = self.drawn.seen(values)
        return lambda t, u: function(t, u, Given(seen))

    def trace_initial(self, function: Function, p: dict[str, Traced]) -> Node:
        return self._column(self._initial(traced(function(_of_one(p))), 1))

    def trace(self, function: Function, t: Operand, u: Traced, p: dict[str, Traced]) -> Node:
        return self._column(traced(function(t, u[:, None], _of_one(p))))

    def _column(self, value: Traced) -> Node:
        return np.broadcast_to(value, (self.layout.size, 1)).node  # type: ignore[attr-defined]

    def kick(self, noise: Function, dW: Operand, t: Operand, u: Operand, p: Operand) -> Operand:
        return _sum_of(noise(t, u, p), dW)


def _of_one(p: dict[str, Traced]) -> Given:
    return Given({name: value[None] for name, value in p.items()})
