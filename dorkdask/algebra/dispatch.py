"""What lazy matrices and the tracer share, since both stand in for NumPy's arrays.

Each has a table of rules. Here is how NumPy's and SciPy's calls reach such a table, and the parts
of the rules that do not depend on what the arrays are.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeVar

import numpy as np
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_index

from ..errors import DorkValueError

Rule = Callable[..., Any]
R = TypeVar("R", bound=Rule)
A = TypeVar("A")


class RuleTable(dict[object, Rule]):
    """For each supported function of NumPy or SciPy, what to call in its place."""

    def rule(self, *functions: object) -> Callable[[R], R]:
        """Make the decorated function the rule for these."""

        def register(implementation: R) -> R:
            self.update(dict.fromkeys(functions, implementation))
            return implementation

        return register


class FourierBackend:
    """What `scipy.fft` consults for arrays of a `kind`, since it ignores NumPy's protocols."""

    __ua_domain__ = "numpy.scipy.fft"

    def __init__(self, rules: RuleTable, kind: type) -> None:
        self._rules, self._kind = rules, kind

    def __ua_function__(
        self, method: object, args: Sequence[object], kwargs: Mapping[str, object]
    ) -> object:
        if method in self._rules and isinstance(args[0] if args else kwargs.get("x"), self._kind):
            return self._rules[method](*args, **kwargs)
        return NotImplemented


def at(axis: int, item: slice | np.ndarray) -> tuple[slice | np.ndarray, ...]:
    """The key that applies `item` to one axis."""
    return (*[slice(None)] * axis, item)


def lined(vector: Any, axis: int, ndim: int) -> Any:
    """A vector, shaped to broadcast along one axis of an array."""
    return np.reshape(vector, (-1, *[1] * (ndim - 1 - normalize_axis_index(axis, ndim))))


def on_middle_axis(M: scipy.sparse.sparray, before: int, after: int) -> scipy.sparse.sparray:
    """The matrix that applies `M` along the middle axis of a flat (before, ..., after) array."""
    if after > 1:
        M = scipy.sparse.kron(M, scipy.sparse.eye_array(after, dtype=M.dtype), "csr")
    if before > 1:
        M = scipy.sparse.kron(scipy.sparse.eye_array(before, dtype=M.dtype), M, "csr")
    return M


def gradient_spacings(spacings: Sequence[Any], axes: Sequence[int]) -> list[tuple[int, Any]]:
    """Each axis of `numpy.gradient` with its spacing."""
    if not spacings or (len(spacings) == 1 and not np.ndim(spacings[0])):
        spacings = tuple(spacings or [1.0]) * len(axes)
    if len(spacings) != len(axes):
        raise DorkValueError(f"gradient got {len(spacings)} spacings for {len(axes)} axes")
    return list(zip(axes, spacings, strict=True))


def gradient_matrix(
    size: int, spacing: float | np.ndarray, edge_order: Literal[1, 2]
) -> scipy.sparse.csr_array:
    """That of `numpy.gradient` along one axis."""
    # Each row has at most three neighbouring entries, so three combs reveal them all.
    rows = np.arange(size)[:, None]
    combs = np.gradient(1.0 * (rows % 3 == range(3)), spacing, axis=0, edge_order=edge_order)
    columns = np.clip(rows - 1, 0, max(size - 3, 0)) + np.arange(min(size, 3))
    entries = combs[rows, columns % 3].ravel(), (rows.repeat(columns.shape[1]), columns.ravel())
    matrix = scipy.sparse.csr_array(entries, shape=(size, size))
    matrix.eliminate_zeros()
    return matrix


def einsum_labels(
    arguments: Sequence[Any], as_array: Callable[[Any], A]
) -> tuple[list[tuple[A, list[int]]], list[int]]:
    """The arrays of a call of `numpy.einsum`, with labels for their axes, and the result's."""
    terms: list[list[object]]
    if isinstance(arguments[0], str):
        inputs, arrow, result = arguments[0].replace(" ", "").replace("...", ".").partition("->")
        terms = [[... if c == "." else c for c in term] for term in (*inputs.split(","), result)]
        given, terms, wanted = arguments[1:], terms[:-1], terms[-1] if arrow else None
    else:
        terms = [list(term) for term in arguments[1::2]]
        given, wanted = arguments[: 2 * len(terms) : 2], (None, arguments[-1])[len(arguments) % 2]
    arrays: list[Any] = [as_array(value) for value in given]
    # NumPy itself checks the subscripts, on arrays that have one entry.
    single, ids = iter(np.ones((1,) * array.ndim) for array in arrays), set(map(id, given))
    np.einsum(*(next(single) if id(value) in ids else value for value in arguments))

    counts = Counter(name for term in terms for name in term if name is not ...)
    names = sorted(counts)  # type: ignore[type-var]
    hidden = [array.ndim - len(term) + 1 for array, term in zip(arrays, terms, strict=True)]
    unnamed = max((n for n, term in zip(hidden, terms, strict=True) if ... in term), default=0)

    def labels(term: Sequence[object], hidden: int) -> list[int]:
        spread = list(range(unnamed - hidden, unnamed))
        return [i for n in term for i in (spread if n is ... else [unnamed + names.index(n)])]

    if wanted is None:
        wanted = [..., *(name for name in names if counts[name] == 1)]
    return list(zip(arrays, map(labels, terms, hidden), strict=True)), labels(wanted, unnamed)
