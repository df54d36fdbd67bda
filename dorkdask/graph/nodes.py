"""A model as a graph: linear maps over points, and entrywise functions.

Each node stands for a flat vector of one member. Whoever evaluates the graph adds the members as
a second axis. A node of size 1 broadcasts in an entrywise function.
"""

import copy
import hashlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse

from .maps import LinearMap

# What a node varies with, as bits. Whatever varies with the state varies with the member.
TIME, MEMBER, STATE = 1, 2, 6

Weight: TypeAlias = "complex | np.ndarray | scipy.sparse.csr_array"
"""A number, which scales, or a matrix."""

Function: TypeAlias = Callable[..., np.ndarray]


class Node:
    """A vector that is computed from `inputs`."""

    def __init__(self, size: int, dtype: np.dtype, inputs: Sequence["Node"] = ()) -> None:
        self.size, self.dtype, self.inputs = size, dtype, tuple(inputs)
        self.varies = 0
        for node in self.inputs:
            self.varies |= node.varies

    @property
    def has_state(self) -> bool:
        """Whether it depends on the state."""
        return self.varies & STATE == STATE


class Input(Node):
    """The state, a parameter, the time, or an array that depends on the time alone."""

    def __init__(self, name: Hashable, size: int, dtype: np.dtype, varies: int) -> None:
        super().__init__(size, dtype)
        self.name, self.varies = name, varies


class Constant(Node):
    """Numbers that are the same for all members and times."""

    def __init__(self, values: np.ndarray) -> None:
        super().__init__(values.size, values.dtype)
        self.values = values.reshape(-1)


class Gather(Node):
    """The entries at `index` of the inputs laid end to end. Only a trace has these."""

    def __init__(self, inputs: Sequence[Node], index: np.ndarray, dtype: np.dtype) -> None:
        super().__init__(index.size, dtype, inputs)
        self.index = index


class Combination(Node):
    """``Σ weight · input + offset``."""

    def __init__(
        self,
        weights: Sequence[Weight],
        inputs: Sequence[Node],
        offset: np.ndarray | None,
        size: int,
    ) -> None:
        parts = [*weights, *(node.dtype for node in inputs), *([] if offset is None else [offset])]
        kinds = {np.result_type(getattr(part, "dtype", part)).kind for part in parts}
        super().__init__(size, np.dtype(complex if "c" in kinds else float), inputs)
        self.weights, self.offset = tuple(weights), offset


class Mapped(Node):
    """A linear map that is not held as a sparse matrix, such as an FFT."""

    def __init__(self, map: LinearMap, source: Node, dtype: np.dtype) -> None:
        super().__init__(map.size, dtype, (source,))
        self.map = map


class Apply(Node):
    """An entrywise function."""

    def __init__(self, function: Function, inputs: Sequence[Node], dtype: np.dtype) -> None:
        sizes = [node.size for node in inputs]
        super().__init__(max(sizes) if min(sizes) else 0, dtype, inputs)
        self.function = function


class Call:
    """An entrywise function with fixed further arguments, equal to another with the same."""

    def __init__(self, function: Function, *fixed: object, **options: object) -> None:
        # `func` as in a partial, which is how a lazy expression knows a function with arguments.
        self.func, self.fixed, self.options = function, fixed, options
        self.__name__ = getattr(function, "__name__", type(function).__name__)
        self._key = function, digest(*fixed, *options, *options.values())

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        return self.func(*values, *self.fixed, **self.options)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Call) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key[1])


class PythonExtreme:
    """Python's `max` or `min` of two numbers, which is the first if either is NaN.

    Only a trace has these.
    """

    def __init__(self, keeping_nan: np.ufunc, skipping_nan: np.ufunc) -> None:
        self.keeping_nan, self.skipping_nan = keeping_nan, skipping_nan
        self.__name__ = keeping_nan.__name__

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.keeping_nan(a, self.skipping_nan(a, b))


def digest(*parts: object) -> bytes:
    """A short stand-in for some arrays, sparse matrices and plain values."""
    hashed = hashlib.sha1(usedforsecurity=False)
    for part in parts:
        if isinstance(part, scipy.sparse.csr_array):
            hashed.update(digest(part.shape, part.data, part.indices, part.indptr))
        elif isinstance(part, np.ndarray):
            hashed.update(repr((part.shape, part.dtype.str)).encode())
            hashed.update(np.ascontiguousarray(part).data if part.size else b"")
        else:
            hashed.update(repr(part).encode())
    return hashed.digest()


def ordered(outputs: Iterable[Node], given: Iterable[Node] = ()) -> list[Node]:
    """The nodes that `outputs` need beside those that are `given`, each after its inputs."""
    order: list[Node] = []
    seen = set(given)
    stack = [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((source, False) for source in reversed(node.inputs))
    return order


def rewired(node: Node, inputs: Sequence[Node], size: int) -> Node:
    """The same operation on other inputs."""
    twin = copy.copy(node)
    Node.__init__(twin, size, node.dtype, inputs)
    return twin


def gather(sources: Sequence[Node], index: np.ndarray, dtype: np.dtype) -> Node:
    """A `Gather` of just the sources that `index` reaches, or the source if that is the same."""
    index = index.reshape(-1)
    if len(sources) > 1 and index.size:
        sizes = np.array([node.size for node in sources])
        starts = np.cumsum(sizes) - sizes
        which = np.searchsorted(starts, index, "right") - 1
        used = np.bincount(which, minlength=len(sources)) > 0
        index = index - np.cumsum(sizes * ~used)[which]
        sources = [sources[i] for i in np.flatnonzero(used).tolist()]
    first = sources[0]
    whole = len(sources) == 1 and first.size == index.size and first.dtype == dtype
    if whole and (index.size < 2 or (np.diff(index) == 1).all()):
        return first
    return Gather(sources, index, dtype)


def joined(parts: Sequence[Node], dtype: np.dtype | None = None) -> Node:
    """The parts laid end to end, looking through those that only pick entries."""
    starts: dict[Node, int] = {}
    total, pieces = 0, []
    for part in parts:
        picks = isinstance(part, Gather) and len(part.inputs) == 1
        source = part.inputs[0] if picks else part
        if source not in starts:
            starts[source], total = total, total + source.size
        own = part.index if picks and isinstance(part, Gather) else np.arange(part.size)
        pieces.append(starts[source] + own)
    dtype = dtype or np.result_type(*{part.dtype for part in parts})
    return gather(list(starts), np.concatenate(pieces), dtype)


def same(a: Node, b: Node) -> bool:
    """Whether two nodes of traces are one expression written twice."""
    pairs, seen = [(a, b)], set()
    while pairs:
        a, b = pair = pairs.pop()
        if a is not b and pair not in seen:
            if identity(a) != identity(b):
                return False
            seen.add(pair)
            pairs.extend(zip(a.inputs, b.inputs, strict=True))
    return True


def identity(node: Node) -> object:
    """All that tells a node of a trace from another with the same inputs."""
    own: object
    if isinstance(node, Combination):
        own = digest(*node.weights)
    elif isinstance(node, Constant | Gather):
        own = digest(node.values if isinstance(node, Constant) else node.index)
    elif isinstance(node, Mapped):
        own = node.map.key
    else:
        own = node.function if isinstance(node, Apply) else getattr(node, "name", None)
    return type(node), node.size, node.dtype, len(node.inputs), own
