"""The array that a model is given while it is traced.

Its `index` is a real NumPy array of places in a `Buffer`. Slicing or reshaping a traced array does
the same to that index, so NumPy itself decides what is a view and what is a copy.
"""

from __future__ import annotations

import copy
import math
import sys
from collections.abc import Iterator, Sequence
from types import SimpleNamespace

import numpy as np
import scipy.sparse

from ..interpreter import value_at
from ..nodes import MEMBER, TIME, Apply, Call, Constant, Function, Input, Node, gather, joined
from .buffer import Buffer
from .operators import COMPARISONS, Operators, as_python
from .rules import RULES, Operand, unsupported
from .selected import Selected, mask_in
from .tape import current, refuse, spend

_OPTIONS = {"casting", "order", "where", "dtype"}


class Traced(Operators):
    """Stands for one member's array, and records what is done to it."""

    def __init__(self, buffer: Buffer, index: np.ndarray) -> None:
        self.buffer, self.index = buffer, index

    @staticmethod
    def of(node: Node, shape: Sequence[int]) -> Traced:
        """A new array that holds the node."""
        buffer = Buffer(node)
        return Traced(buffer, buffer.places.reshape(shape))

    @property
    def node(self) -> Node:
        """What it holds now, in C order."""
        return self.buffer.read(self.index)

    def at(self, index: Operand) -> Traced:
        """The array of other places of its buffer: a view if NumPy made `index` one."""
        index = np.asarray(index)
        if index.base is self.buffer.places:
            return Traced(self.buffer, index)
        return Traced.of(self.buffer.read(index), index.shape)

    def _reshape(self, shape: Operand) -> None:
        self.index = self.index.reshape(shape)

    shape = property(lambda self: self.index.shape, _reshape)
    ndim = property(lambda self: self.index.ndim)
    size = property(lambda self: self.index.size)
    dtype = property(lambda self: self.buffer.dtype)

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[Operand]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Operand) -> Operand:
        if _is_mask(key := mask_in(key)):
            return Selected(self.copy(), key.copy())
        if varies(key) and isinstance(key, Traced) and not varies(self):
            key = cast(key, np.dtype(int)) if key.is_python or key.dtype.kind in "iu" else key
            row = np.arange(self.size // len(self)).reshape(self.shape[1:])
            places = key.reshape(key.shape + (1,) * row.ndim) * row.size + row if row.ndim else key
            look_up = Call(_looked_up, np.array(self).ravel())
            found = applied(look_up, [places], places.shape, self.dtype)
            current.get().tables.append(found.node)
            return found
        return self.at(self.index[fixed(key, "an index")])

    def __setitem__(self, key: Operand, value: Operand) -> None:
        if not self.index.flags.writeable:
            raise ValueError("assignment destination is read-only")
        if _is_mask(key := mask_in(key)):
            mask = key.reshape(key.shape + (1,) * (self.ndim - key.ndim))
            key, value = ..., np.where(mask, Selected.whole(value, key), self)
        index = np.asarray(self.index[fixed(key, "an index")])
        value = cast(traced(value), self.dtype)
        entries = np.empty(index.shape, int)
        entries[...] = np.arange(value.size).reshape(value.shape)
        self.buffer.write(index, value.node, entries)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Operand, **options: Operand
    ) -> Operand:
        if any(_defers(value) for value in inputs):
            return NotImplemented
        outs = options.pop("out", ())
        if method != "__call__":
            result = by_rule(getattr(np.ufunc, method), ufunc, *inputs, **options)
        elif ufunc in RULES or ufunc.signature or options.keys() - _OPTIONS:
            result = by_rule(ufunc, *inputs, **options)
        elif ufunc.nout > 1:
            calls = (Call(_output, ufunc=ufunc, number=k) for k in range(ufunc.nout))
            result = tuple(entrywise(call, *inputs) for call in calls)
        else:
            where, dtype = options.pop("where", True), options.pop("dtype", None)
            if dtype is not None and np.dtype(dtype).kind != "b":
                inputs = tuple(_counting(value, np.dtype(dtype)) for value in inputs)
            result = entrywise(ufunc, *inputs)
            result = result if dtype is None else cast(result, np.dtype(dtype))
            if where is not True and outs:
                result = np.where(where, result, outs[0])
        return _into(outs[0], result) if outs else result

    def __array_function__(
        self, function: Function, types: object, args: Operand, kwargs: Operand
    ) -> Operand:
        if any(map(_defers, args)):
            return NotImplemented
        kwargs = dict(kwargs)
        out = kwargs.pop("out", None)
        result = by_rule(function, *args, **kwargs)
        return result if out is None else _into(out, result)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        # A sparse matrix leaves its product to us only if it finds no array here.
        if sys._getframe(1).f_globals.get("__name__") == "scipy.sparse._base":  # noqa: SLF001
            return np.empty((), object)
        remedy = (
            "make arrays with np.zeros_like(u) and np.stack([a, b]), and wrap compiled code in "
            "dorkdask.linear_map or dorkdask.pointwise"
        )
        return np.asarray(self.concrete("a plain NumPy array is made of", remedy), dtype)

    def concrete(self, what: str, remedy: str) -> np.ndarray:
        """Its numbers, if it has any that hold for all members and times."""
        node = self.node
        if node.varies == TIME and (tape := current.get(None)) is not None:
            tape.asked.append(node)
        if node.varies:
            subject = "the state or a parameter" if node.varies & MEMBER else "the time"
            refuse(f"{what} {subject}", remedy)
        return value_at(node, math.nan).reshape(self.shape).astype(self.dtype)

    def __bool__(self) -> bool:
        node, tape = self.node, current.get()
        if node.varies == TIME:
            tape.guards.append((node, bool(value_at(node, tape.t))))
            return tape.guards[-1][1]
        return tape.decide(node) if node.varies else bool(np.array(self))

    def item(self) -> Operand:
        return as_python(self.reshape(()).copy())

    def __float__(self) -> float:
        remedy = "use NumPy's functions for those of math, and make arrays with np.zeros_like(u)"
        return float(self.concrete("a Python number is made of", remedy))

    def __index__(self) -> int:
        remedy = "look values up with np.interp or np.where"
        return self.concrete("an index is made of", remedy).__index__()

    def __int__(self) -> int:
        return int(float(self))

    def __complex__(self) -> complex:
        return complex(float(self.real), float(self.imag))

    def __getattr__(self, name: str) -> Operand:
        if name.startswith("__") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array has no attribute {name!r}")
        if self.node.varies or name in ("sort", "partition", "resize"):
            unsupported(f"the array's .{name}")
        return getattr(np.array(self), name)

    def __repr__(self) -> str:
        return f"<traced array of shape {self.shape}>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def copy(self, order: str = "C") -> Traced:
        return Traced.of(self.node, self.shape)

    def astype(self, dtype: Operand, *, copy: bool = True, **_: object) -> Traced:
        result = cast(self, np.dtype(dtype))
        return result.copy() if copy and result is self else result

    def reshape(self, *shape: Operand, **options: Operand) -> Traced:
        return self.at(self.index.reshape(*shape, **options))

    def transpose(self, *axes: Operand) -> Traced:
        return self.at(self.index.transpose(*axes))

    def flatten(self, order: Operand = "C") -> Traced:
        return self.at(self.index.flatten(order))

    def view(self, dtype: Operand = None) -> Traced:
        return self.at(self.index.view()) if dtype is None else RULES[np.ndarray.view](self, dtype)

    def compress(self, condition: Operand, axis: int | None = None) -> Operand:
        return np.compress(condition, self, axis)

    def tolist(self) -> Operand:
        return [row.tolist() for row in self] if self.ndim else self

    def fill(self, value: Operand) -> None:
        self[...] = value

    __copy__ = copy

    def __deepcopy__(self, memo: object) -> Traced:
        return self.copy()


def by_rule(function: Operand, *args: Operand, **kwargs: Operand) -> Operand:
    """A function of NumPy. One without a rule can still be called on values that do not vary."""
    if function in RULES:
        return RULES[function](*args, **kwargs)
    if varies([args, list(kwargs.values())]):
        unsupported(f"np.{function.__name__}")
    return function(*fixed(args), **fixed(kwargs))


def _defers(value: Operand) -> bool:
    return isinstance(value, np.lib.mixins.NDArrayOperatorsMixin)


def _counting(value: Operand, dtype: np.dtype) -> Operand:
    """An argument of a ufunc that is told its type, in which booleans count."""
    narrow = isinstance(value, Traced | np.ndarray | np.generic) and is_narrow(value.dtype)
    return value.astype(dtype) if narrow else value


def is_narrow(dtype: np.dtype) -> bool:
    """Whether it is a type of whole numbers that ordinary counts can overflow."""
    return dtype.kind in "biu" and dtype != np.int64


def _output(*values: np.ndarray, ufunc: np.ufunc, number: int) -> np.ndarray:
    return ufunc(*values)[number]


def _looked_up(index: np.ndarray, table: np.ndarray) -> np.ndarray:
    return table[index]


def _into(out: Operand, result: Traced) -> Traced:
    if not isinstance(out, Traced):
        refuse(
            "a plain NumPy array is changed in place by the state or a parameter",
            "make that array with np.zeros_like(u), or write a = a + b in place of a += b",
        )
    out[...] = result
    return out


def _is_mask(key: Operand) -> bool:
    return isinstance(key, Traced) and key.dtype.kind == "b" and bool(key.node.varies)


def items_of(value: dict | SimpleNamespace) -> dict:
    """What it holds, by name."""
    return value if isinstance(value, dict) else vars(value)


def varies(value: Operand) -> bool:
    """Whether `value` is or holds a traced array whose numbers are not known."""
    if isinstance(value, list | tuple):
        return any(map(varies, value))
    if isinstance(value, dict | SimpleNamespace):
        return varies(list(items_of(value).values()))
    return isinstance(value, Traced) and bool(value.node.varies)


def fixed(value: Operand, what: str = "an argument that must be fixed") -> Operand:
    """`value` with plain arrays in place of the traced ones in it, which must not vary."""
    if isinstance(value, dict):
        return {key: fixed(part, what) for key, part in value.items()}
    if not holds_traced(value):
        return value
    if isinstance(value, list | tuple):
        return type(value)(fixed(part, what) for part in value)
    return value.concrete(f"{what} is made of", "use np.where(mask, a, b) or np.interp")[()]


def holds_traced(value: Operand) -> bool:
    """Whether `value` is a traced array, or a nested list with one in it."""
    if isinstance(value, list | tuple):
        return any(map(holds_traced, value))
    return isinstance(value, Traced)


def traced(value: Operand) -> Traced:
    """Anything that NumPy would make an array of, as a traced one."""
    if isinstance(value, Traced):
        return value
    if holds_traced(value):
        parts = [traced(part) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError("all parts of an array must have the same shape")
        return Traced.of(joined([part.node for part in parts]), (len(parts), *parts[0].shape))
    if scipy.sparse.issparse(value) or np.ma.isMaskedArray(value):
        refuse(f"a {type(value).__name__} is used entry by entry", "use a plain NumPy array")
    array = np.array(value)  # a copy, because the model may fill the same array again
    if array.dtype.kind not in "biufc":
        raise TypeError(f"a {type(value).__name__} is not an array of numbers")
    spend(array.size)
    return Traced.of(Constant(array), array.shape)


def entrywise(function: Function, *operands: Operand) -> Traced:
    """A function of each entry, with NumPy's broadcasting and NumPy's type of result."""
    if any(map(scipy.sparse.issparse, operands)):
        return RULES[scipy.sparse.sparray](function, *operands)
    arrays = [traced(value) for value in operands]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    samples = [
        value if type(value) in (int, float, complex) else np.ones(1, array.dtype)
        for value, array in zip(operands, arrays, strict=True)
    ]
    with np.errstate(all="ignore"):
        dtype = np.asarray(function(*samples)).dtype
        if dtype.kind == "b" and np.result_type(*samples) == np.float32:
            # NumPy rounds the 0.1 of p["k"] <= 0.1 as p["k"] was, and a graph works in double.
            pairs = zip(samples, arrays, strict=True)
            arrays = [traced(np.float32(v)) if type(v) is float else a for v, a in pairs]
        if dtype.kind in "iu" and isinstance(function, np.ufunc):
            # Python's numbers take the type of the array, in which the result wraps around.
            pairs = zip(samples, arrays, strict=True)
            arrays = [traced(dtype.type(v)) if type(v) is int else a for v, a in pairs]
    return applied(function, arrays, shape, dtype)


def applied(
    function: Function, arrays: Sequence[Traced], shape: tuple[int, ...], dtype: np.dtype
) -> Traced:
    """As `entrywise`, where the shape and type of the result are known."""
    size, nodes = math.prod(shape), []
    for array in arrays:
        spread = array.size not in (1, size)
        nodes.append(array.at(np.broadcast_to(array.index, shape)).node if spread else array.node)
    spend(1)
    if function in COMPARISONS:
        for time, limit in (nodes, nodes[::-1]):
            if isinstance(time, Input) and time.varies == TIME and not limit.varies:
                current.get().jumps.update(value_at(limit, math.nan).real.astype(float).tolist())
    node = Apply(function, nodes, dtype)
    if node.varies == TIME and isinstance(function, Call):
        current.get().asked.append(node)  # a table, which shows its rows even if this trace fails
    return Traced.of(node, shape)


def cast(array: Traced, dtype: np.dtype) -> Traced:
    """The array in another type. A wider type changes no number, so it is no operation."""
    if array.dtype == dtype:
        return array
    if dtype.kind == "f" and array.dtype.kind == "c":
        return cast(np.real(array), dtype)
    if dtype.kind in "fc":
        node = array.node
        node = current.get().counts.get(node, node)
        return Traced.of(gather([node], np.arange(array.size), dtype), array.shape)
    if dtype.kind in "iu" and _may_wrap(array.dtype, dtype):
        whole = cast(array, np.dtype(int)) if array.dtype.kind in "fc" else array
        return entrywise(Call(_wrapped, dtype), whole)
    rounded = entrywise(np.not_equal, array, 0) if dtype.kind == "b" else entrywise(np.trunc, array)
    return Traced.of(gather([rounded.node], np.arange(array.size), dtype), array.shape)


def _may_wrap(source: np.dtype, target: np.dtype) -> bool:
    if source.kind in "fc":  # beyond the range of a wide type NumPy itself promises nothing
        return target.kind == "u" or target.itemsize < 4
    return not np.can_cast(source, target)


def _wrapped(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return values.astype(dtype)


def counted(sums: Operand, dtype: np.dtype) -> Operand:
    """Sums that were taken in floating point, in the type that NumPy gives them.

    A sum of booleans that stays boolean says whether any term is true.
    """
    if dtype.kind in "fc" or sums.dtype == dtype:
        return sums
    if not isinstance(sums, Traced):
        return sums.astype(dtype)
    if dtype.kind == "b":
        return sums > 0.5
    node = sums.node
    if node.dtype.kind == "f" and node.inputs and not isinstance(node, Apply):
        whole = copy.copy(node)
        whole.dtype, current.get().counts[whole] = np.dtype(int), node
        sums = Traced.of(whole, sums.shape)
    return cast(sums, dtype)
