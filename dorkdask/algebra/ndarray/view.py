"""A lazy array of any shape, as a view of a matrix."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ... import tall
from ...errors import DorkValueError
from ...tall import Axis
from .. import advice
from ..arithmetic import cast
from ..conjugates import transpose
from ..dispatch import R
from ..factored import Factored
from ..lazy import CHANGES, L, Lazy, Rule, rule
from ..members import MemberVector
from ..operands import NUMBERS, as_operator, broadcast, is_array, mismatch
from ..operator import Operand, Operator
from .buffer import Buffer
from .sides import settled, taken

Shape = tuple[int, ...]

Array: TypeAlias = Lazy | np.ndarray
"""What a rule gives."""

Value: TypeAlias = Lazy | ArrayLike
"""What a rule takes."""


class Scope:
    """One call of `rhs`. A matrix that it views or changes stands for a buffer until it returns."""

    def __init__(self) -> None:
        self.buffers: dict[Lazy, Buffer] = {}
        self.replaced: dict[Lazy, Lazy] = {}
        """Arrays that an operator in place has given a larger shape."""
        self.known: set[Lazy] = set()
        """The matrices that `rhs` may have a name for."""
        self.picks_columns = False
        """Whether it has chosen columns by their values, of which each worker sees its own."""

    def current(self, A: L) -> L:
        found: Lazy = A
        while found in self.replaced:
            found = self.replaced[found]
        return self.buffers[found].whole() if found in self.buffers else found  # type: ignore[return-value]

    def new(self, A: Operator) -> Operator:
        """`A` as the result of an operation, which shares no changes with any other array."""
        if A in self.known:
            A = A.twin()
        self.known.add(A)
        return A


scope: Callable[[], Scope | None] = CHANGES.get  # type: ignore[assignment]


class Layout(NamedTuple):
    """The shape of an array, and which of its axes go across the columns of a matrix."""

    shape: Shape
    across: tuple[bool, ...]

    def side(self, across: bool) -> Shape:
        """The shape, with length 1 on the axes of the other side."""
        return tuple(n if a == across else 1 for n, a in zip(self.shape, self.across, strict=True))

    def resized(self, axis: int, length: int) -> Layout:
        """The same with another length on one axis."""
        return Layout((*self.shape[:axis], length, *self.shape[axis + 1 :]), self.across)

    def indices(self) -> list[np.ndarray]:
        """The row and the column of each entry, as arrays that broadcast to the shape."""
        return [np.arange(math.prod(s)).reshape(s) for s in map(self.side, (False, True))]


class View(Lazy):
    """The entries ``buffer[I, J]``. No axis is longer than 1 in both `I` and `J`."""

    def __init__(self, buffer: Buffer, I: np.ndarray, J: np.ndarray) -> None:
        self.buffer, self.I, self.J, self.ndim = buffer, I, J, I.ndim

    @property
    def shape(self) -> Shape:
        return np.broadcast_shapes(self.I.shape, self.J.shape)

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        """The type of the entries."""
        return self.buffer.dtype

    @property
    def layout(self) -> Layout:
        """An axis of length 1 counts among the rows."""
        return Layout(self.shape, tuple(n != 1 for n in self.J.shape))

    @property
    def is_thin(self) -> bool:
        """Whether it lies within one row or one column, so that it may be formed."""
        return self.I.size <= 1 or self.J.size <= 1

    def axis(self, axis: int) -> Axis:
        """The side of the buffer that this axis runs along."""
        return self.buffer.columns if self.J.shape[axis] != 1 else self.buffer.rows

    def rearranged(self, function: Callable[[np.ndarray], np.ndarray]) -> View:
        """The view that a function gives which only moves, adds or drops axes."""
        return View(self.buffer, function(self.I), function(self.J))

    def matrix(self) -> Operator:
        """The entries as they are now, with the axes of each side in C order."""
        return self.buffer.read(self.I.ravel(), self.J.ravel())

    def copied(self) -> Array:
        """A new array with these entries."""
        return array(self.matrix(), self.layout) if self.size else np.empty(self.shape, self.dtype)

    def to_dense(self) -> np.ndarray:
        """The whole array. Refuses at once if it cannot fit in memory."""
        if self.is_thin:
            return np.asarray(self.copied())
        return self.matrix().to_dense()[*self.layout.indices()]

    def norm(self) -> float:
        """The Frobenius norm."""
        return self.matrix().norm() if self.size else 0.0

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or not hasattr(np.ndarray, name) or not self.is_thin:
            raise AttributeError(advice.explain(name), name=name, obj=self)
        formed = self.to_dense()
        formed.flags.writeable = False  # a change to it would not reach the buffer
        return getattr(formed, name)

    def __repr__(self) -> str:
        return f"<lazy {' x '.join(map(str, self.shape))} array of {self.dtype}>"


def view(A: Array) -> View:
    """A view of the whole of `A`, which must be lazy."""
    assert isinstance(A, Lazy)
    if (active := scope()) is not None:
        while A in active.replaced:
            A = active.replaced[A]
    if isinstance(A, View):
        return A
    assert isinstance(A, Operator)
    if active is None:
        buffer = Buffer(A)
    elif (buffer := active.buffers.get(A)) is None:  # type: ignore[assignment]
        buffer = active.buffers[A] = Buffer(A)
        active.known.add(A)
    layout = Layout(A.shape[1:], (True,)) if A.is_vector else Layout(A.shape, (False, True))
    return View(buffer, *layout.indices())


def array(A: Operator, layout: Layout) -> Array:
    """A new array with the entries of `A`."""
    if 1 in A.shape:
        return _formed(A, layout.shape)
    if layout.across == (False, True):
        return A if (active := scope()) is None else active.new(A.twin())
    return View(Buffer(A), *layout.indices())


def _formed(A: Operator, shape: Shape) -> np.ndarray:
    thin = settled(A)
    assert isinstance(thin, Factored)
    entries = tall.compute(thin.left) @ tall.dense.H(tall.compute(thin.right))
    if A.dtype.kind not in "fc":
        entries = np.rint(entries)
    formed = entries.astype(A.dtype).reshape(shape)
    # So that it stays lazy when it is broadcast against a column.
    return formed.view(MemberVector) if formed.size > 1 and shape[-1] == formed.size else formed[()]


def formed_if_thin(value: object) -> Any:
    """Any argument, with thin lazy arrays formed and the others as views, also inside lists."""
    if type(value) in (list, tuple):
        return type(value)(map(formed_if_thin, value))  # type: ignore[call-arg,call-overload]
    if not isinstance(value, Lazy):
        return value
    return whole.copied() if (whole := view(value)).is_thin else whole


def is_lazy(value: object) -> bool:
    """Whether an argument is a lazy array, or a list that holds one."""
    return any(map(is_lazy, value)) if isinstance(value, list | tuple) else isinstance(value, Lazy)


def shape_of(value: Any) -> Shape:
    """The shape of an array of any kind."""
    return value.shape if hasattr(value, "shape") else np.shape(value)


def common_layout(values: Sequence[object], shape: Shape | None = None) -> Layout:
    """The layout in which the values, some of which are views, broadcast together."""
    views = sorted((A for A in values if isinstance(A, View)), key=lambda A: -A.size)
    if shape is None:
        shape = views[0].shape
        for other in map(shape_of, values):
            if not broadcasts(other, shape, both=True):
                raise mismatch(other, shape)
            shape = np.broadcast_shapes(shape, other)
    sides: dict[int, bool] = {}
    for A in views:
        own = {i - A.ndim: A.J.shape[i] != 1 for i, n in enumerate(A.shape) if n != 1}
        flipped = any(sides.get(axis, side) != side for axis, side in own.items())
        sides = {axis: side != flipped for axis, side in own.items()} | sides
    return Layout(shape, tuple(sides.get(axis, False) for axis in range(-len(shape), 0)))


def broadcasts(shape: Shape, to: Shape, both: bool = False) -> bool:
    """Whether `shape` broadcasts to the other, or, with `both`, they do to a common one."""
    pairs: Iterable[tuple[int, int]] = zip(shape[::-1], to[::-1], strict=False)
    fits = all(a in (1, b) or (both and b == 1) for a, b in pairs)
    return fits and (both or len(shape) <= len(to))


def laid_out(value: Any, layout: Layout) -> Operand:
    """The matrix, or number, that `value` broadcasts to."""
    if type(value) in NUMBERS:
        return value
    sides, ndim = (layout.side(False), layout.side(True)), len(layout.shape)
    if not isinstance(value, Lazy) and not is_array(value):
        value = as_operator(value)
    if isinstance(value, Lazy):
        A = view(value).rearranged(lambda K: K.reshape((1,) * (ndim - K.ndim) + K.shape))
        for order in (1, -1):
            shapes = sides[::order]
            if broadcasts(A.I.shape, shapes[0]) and broadcasts(A.J.shape, shapes[1]):
                I, J = (np.broadcast_to(K, s) for K, s in zip((A.I, A.J), shapes, strict=True))
                M = A.buffer.read(I.ravel(), J.ravel())
                return M if order == 1 else transpose(M)
        advice.refuse("an operation that mixes rows with columns", like="sides")
    constant = value if tall.is_chunked(value) else np.asarray(value)
    if constant.size == 1:
        return tall.compute(constant).item()
    own = Layout((1,) * (ndim - constant.ndim) + constant.shape, layout.across)
    I, J = own.indices()
    order = np.argsort(own.across, kind="stable").tolist()
    entries = constant.reshape(own.shape).transpose(order).reshape(I.size, J.size)
    M = broadcast(entries, Axis(I.size), Axis(J.size))
    return taken(M, np.broadcast_to(I, sides[0]).ravel(), np.broadcast_to(J, sides[1]).ravel())


def matrix_in(value: object, layout: Layout, dtype: np.dtype) -> Operator:
    """As `laid_out`, for a number too."""
    axes = (Axis(math.prod(layout.side(across))) for across in (False, True))
    return cast(broadcast(laid_out(value, layout), next(axes), next(axes), dtype), dtype)


@rule(as_operator)
def _as_operator(A: View, name: str) -> Operator:
    if A.ndim != 2 or not A.size:
        raise DorkValueError(f"{name} has shape {A.shape}; it must be 2-D and not empty")
    if A.layout.across[0] == A.layout.across[1] and 1 not in A.shape:
        return as_operator(A.to_dense())
    return matrix_in(A, Layout(A.shape, (False, True)), A.dtype).twin()


def formed_first(*functions: Rule) -> Callable[[R], R]:
    """As `rule`, for functions that give no view. On thin arrays NumPy's own is called instead."""

    def register(implementation: R) -> R:
        for function in functions:
            rule(function)(_forming(function, implementation))
        return implementation

    return register


def _forming(
    function: Callable[..., object], implementation: Callable[..., object]
) -> Callable[..., object]:
    def call(*args: object, out: Array | None = None, **kwargs: object) -> object:
        args, kwargs = formed_if_thin(args), {k: formed_if_thin(v) for k, v in kwargs.items()}
        lazy = is_lazy([*args, *kwargs.values()])
        result = (implementation if lazy else function)(*args, **kwargs)
        if out is None:
            return result
        out[...] = result
        return out

    return call
