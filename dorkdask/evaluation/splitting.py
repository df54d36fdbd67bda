"""Find the part of a graph that is linear in the state and the same for all members and times."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.fft
import scipy.sparse

from ..algebra import BlockOperator
from ..graph.affine import Affine, Builder, as_matrix
from ..graph.maps import LinearMap
from ..graph.nodes import Combination, Input, Mapped, Node, ordered
from ..graph.walking import Rules, walk
from ..model import Layout
from .compiling import compile

_LARGEST_DENSE = 1500
_MOST_SPECIES = 8

Found: TypeAlias = "scipy.sparse.csr_array | np.ndarray | Multiplier"


class Multiplier(BlockOperator):
    """A convolution on each field's periodic grid, held as its Fourier symbol."""

    def __init__(
        self, pieces: Sequence[tuple[slice, tuple[int, ...], int, np.ndarray]], real: bool
    ):
        """Each piece has its rows, their shape, the first transformed axis, and a symbol."""
        self.pieces, self.real = pieces, real
        super().__init__(np.dtype(float if real else complex), (pieces[-1][0].stop,) * 2)

    def of(self, function: Callable[[np.ndarray], np.ndarray]) -> "Multiplier":
        """A function of this operator."""
        return Multiplier([(*piece[:3], function(piece[3])) for piece in self.pieces], self.real)

    def act(self, V: np.ndarray, adjoint: bool) -> np.ndarray:
        if self.real and V.dtype.kind == "c":
            return self.act(V.real, adjoint) + 1j * self.act(V.imag, adjoint)
        forward, back = (
            (scipy.fft.rfftn, scipy.fft.irfftn) if self.real else (scipy.fft.fftn, scipy.fft.ifftn)
        )
        parts = []
        for rows, shape, first, symbol in self.pieces:
            part, axes = V[rows].reshape(*shape, V.shape[1]), tuple(range(first, len(shape)))
            part = forward(part, axes=axes) if axes else part.astype(self.dtype)
            part *= (symbol.conj() if adjoint else symbol)[..., None]
            part = back(part, shape[first:], axes, overwrite_x=True) if axes else part
            parts.append(part.reshape(-1, V.shape[1]))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def quantities(self) -> np.ndarray:
        """A column for each field, or species along a short axis, with ones in its rows."""
        labels, count = [], 0
        for _, shape, _, _ in self.pieces:
            kinds = [n if n <= min(_MOST_SPECIES, max(shape) / 4) else 1 for n in shape]
            own = count + np.arange(math.prod(kinds)).reshape(kinds)
            labels.append(np.broadcast_to(own, shape).ravel())
            count += own.size
        return np.eye(count)[np.concatenate(labels)]


class _Applied(LinearMap):
    name = "linear part"

    def __init__(self, operator: Multiplier) -> None:
        self.operator, self.size, self.key = operator, operator.shape[0], id(operator)
        self.cost = 25 * self.size

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.operator.act(X, False)


class _Parts(NamedTuple):
    linear: Affine
    rest: Affine


def _nothing(node: Node) -> Affine:
    return Affine.constant(np.zeros(1), node.size)


class Split:
    """A graph as a linear part and a rest."""

    def __init__(self, output: Node) -> None:
        self._builder, order = Builder(), ordered([output])
        self._state = next((n for n in order if isinstance(n, Input) and n.name == "state"), None)
        rules: Rules[_Parts] = {
            Combination: partial(self._through, self._combined),
            Mapped: partial(self._through, self._mapped),
            Node: lambda node, _: _Parts(_nothing(node), Affine.of(node)),
        }
        state: Node | None = self._state
        known: dict[Node, _Parts]
        known = {} if state is None else {state: _Parts(Affine.of(state), _nothing(state))}
        self._linear, self._rest = walk([output], rules, known)[0]

    def _through(self, act: Callable[..., Affine], node: Node, inputs: list[_Parts]) -> _Parts:
        """A linear node acts on each part by itself."""
        if not any(parts.linear.terms for parts in inputs):
            return _Parts(_nothing(node), Affine.of(node))
        linear, rest = (act(node, sides) for sides in zip(*inputs, strict=True))
        offset = getattr(node, "offset", None)
        return _Parts(linear, rest if offset is None else rest + Affine(0, {}, offset))

    def _mapped(self, node: Mapped, inputs: Sequence[Affine]) -> Affine:
        if not (inputs[0].terms or inputs[0].offset.any()):
            return _nothing(node)
        return Affine.of(self._builder.mapped(node.map, self._builder.whole(inputs[0]), node.dtype))

    def _combined(self, node: Combination, inputs: Sequence[Affine]) -> Affine:
        total = _nothing(node)
        for weight, a in zip(node.weights, inputs, strict=True):
            total += self._builder.through(weight, a) if np.ndim(weight) else a.scaled(weight)  # type: ignore[arg-type]
        return total

    def _act(self, V: np.ndarray) -> np.ndarray:
        if not self._linear.terms:
            return np.zeros_like(V)
        return compile([self._builder.whole(self._linear)]).bind({})({"state": V})[0]

    def _agrees(self, found: Found, parts: np.ndarray | None = None) -> bool:
        """Whether the linear part is near that operator, from each of some `parts` to each.

        On complex data it may be just real-linear.
        """
        size, random = self._linear.size, np.random.default_rng(0)
        parts = np.ones((size, 1)) if parts is None else parts
        V = random.standard_normal((size, 2)) @ np.array([[1], [1j]])
        V = parts * (V if self._state is not None and self._state.dtype.kind == "c" else V.real)
        wanted = self._act(V)
        gaps, sizes = (parts.T @ abs(A) ** 2 for A in (found @ V - wanted, wanted))
        return bool((gaps <= 1e-26 * sizes).all())

    def _equals(self, found: Found) -> bool:
        """Whether that operator leaves nothing out.

        No norm can tell: a weight of 1e-19 matters if it multiplies a density of 1e19.
        """
        state, terms = self._state, self._linear.terms
        if state is None:
            return False
        if isinstance(found, Multiplier):
            return self._agrees(found, found.quantities())
        if isinstance(found, np.ndarray):
            whole = self._act(np.eye(state.size, dtype=state.dtype))
            return np.array_equal(whole, found) and self._agrees(found)
        if terms.keys() != {state}:
            return False
        return not (scipy.sparse.csr_array(as_matrix(terms[state], state.size)) != found).nnz

    def stiff_part(self, layout: Layout, horizon: float, sparse: bool) -> "Found | None":
        """The linear part in the form that is cheapest to invert, less what is slow over `horizon`.

        With `sparse` it is a sparse matrix, to which a user's own can be added.
        """
        if self._state is None or not self._linear.terms:
            return None
        size = self._state.size
        matrix = scipy.sparse.csr_array(as_matrix(self._linear.terms.get(self._state, 0.0), size))
        if not np.isfinite(matrix.data).all():
            return None
        local = self._linear.terms.keys() == {self._state}
        narrow = scipy.sparse.csr_array(scipy.sparse.triu(scipy.sparse.tril(matrix, 1), -1))
        if local and _norm(matrix - narrow) * horizon <= 30:
            matrix = narrow
        elif not sparse:
            for first in (1, 0):  # a transform across stacked fields would mix their roundings
                if self._agrees(multiplier := self._multiplier(layout, first)):
                    return multiplier
            if size <= _LARGEST_DENSE and (not local or 5 * matrix.nnz > size**2):
                whole = self._act(np.eye(size, dtype=self._state.dtype))
                if self._agrees(whole) and _norm(whole) * horizon > 10:
                    return whole
        return matrix if _norm(matrix) * horizon > 10 else None

    def _multiplier(self, layout: Layout, first: int) -> Multiplier:
        """The convolution that has the linear part's response to one point of each grid."""
        assert self._state is not None
        pulses, real = np.zeros((layout.size, 1), self._state.dtype), self._state.dtype.kind != "c"
        grids = [(one.rows, one.shape, min(first, len(one.shape))) for one in layout.fields]
        for rows, shape, start in grids:
            pulses[rows][:: math.prod(shape[start:])] = 1
        response, pieces = self._act(pulses), []
        transform = scipy.fft.rfftn if real else scipy.fft.fftn
        for rows, shape, start in grids:
            part, axes = response[rows].reshape(shape), tuple(range(start, len(shape)))
            pieces.append((rows, shape, start, transform(part, axes=axes) if axes else part))
        return Multiplier(pieces, real)

    def without(self, found: Found, state: Node) -> Node:
        """The graph less an operator times the state."""
        if self._equals(found):
            return self._builder.whole(self._rest)
        state = self._state or state
        if isinstance(found, Multiplier):
            term = Affine.of(self._builder.mapped(_Applied(found), state, state.dtype))
        else:
            term = Affine.of(state).through(found)
        return self._builder.whole(self._rest + self._linear + term.scaled(-1.0))


def _norm(matrix: scipy.sparse.csr_array | np.ndarray) -> float:
    return float(abs(matrix).sum(axis=1).max())


def pattern_of(output: Node, size: int) -> scipy.sparse.csr_array | None:
    """Which entries of the state each entry of the output depends on, if these are few."""
    patterns: dict[Node, scipy.sparse.csr_array] = {}
    for node in ordered([output]):
        if not node.has_state:
            continue
        if isinstance(node, Mapped):
            return None
        total = scipy.sparse.eye_array(size, format="csr") if isinstance(node, Input) else None
        for i, source in enumerate(node.inputs):
            if source.has_state:
                weight = node.weights[i] if isinstance(node, Combination) else 1.0
                if source.size < node.size and not np.ndim(weight):
                    weight = np.ones((node.size, 1))
                links = abs(scipy.sparse.csr_array(as_matrix(weight, node.size)))
                if np.diff(patterns[source].indptr)[links.indices].sum() > 100 * max(size, 100):
                    return None
                part = links.astype(bool).astype(float) @ patterns[source]
                total = part if total is None else total + part
        patterns[node] = scipy.sparse.csr_array(total)
    return patterns.get(output, scipy.sparse.csr_array((size, size)))
