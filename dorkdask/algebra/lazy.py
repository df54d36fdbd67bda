"""How NumPy's syntax and functions reach the rules for lazy matrices.

The classes that rules build are all `Lazy` themselves, so they know the rules only through a table,
which `ndarray` fills.
"""

from __future__ import annotations

import operator
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import NoReturn, Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from . import advice
from .dispatch import Rule, RuleTable

L = TypeVar("L", bound="Lazy")

RULES = RuleTable()
"""The rule of `np.ufunc` serves all ufuncs, and that of None every function that has none."""

rule = RULES.rule


class Changes(Protocol):
    """What a call of `rhs` has done in place to matrices, which are themselves never changed."""

    def current(self, A: L) -> L:
        """What `A` stands for by now."""


CHANGES: ContextVar[Changes | None] = ContextVar("changes", default=None)


def current(A: L) -> L:
    """`A`, with any changes in place that the running `rhs` has made to it."""
    changes = CHANGES.get()
    return A if changes is None else changes.current(A)


def _forward(ufunc: np.ufunc) -> Rule:
    return lambda *operands: RULES[np.ufunc](ufunc, *operands)


def _binary(ufunc: np.ufunc) -> tuple[Rule, Rule, Rule]:
    """An operator, its reflection, and its form in place."""
    return (
        _forward(ufunc),
        lambda self, other: RULES[np.ufunc](ufunc, other, self),
        lambda self, other: RULES[operator.iadd](ufunc, self, other),
    )


def _method(function: object) -> Rule:
    return lambda *args, **kwargs: RULES[function](*args, **kwargs)


def _packed(function: object) -> Rule:
    """A method that takes a tuple either whole or as its items."""

    def method(self: Lazy, *items: object, **kwargs: object) -> object:
        return RULES[function](self, items[0] if len(items) == 1 else items or None, **kwargs)

    return method


def _part(function: object) -> property:
    """`real` or `imag`."""

    def assign(self: Lazy, value: object) -> None:
        RULES[function](self)[...] = value

    return property(_method(function), assign)


class Lazy:
    """An array that is never formed, with the operators and methods of NumPy's."""

    dtype: np.dtype
    ndim: int

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        raise NotImplementedError

    __add__, __radd__, __iadd__ = _binary(np.add)
    __sub__, __rsub__, __isub__ = _binary(np.subtract)
    __mul__, __rmul__, __imul__ = _binary(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _binary(np.divide)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _binary(np.floor_divide)
    __mod__, __rmod__, __imod__ = _binary(np.remainder)
    __pow__, __rpow__, __ipow__ = _binary(np.power)
    __matmul__, __rmatmul__, __imatmul__ = _binary(np.matmul)
    __and__, __rand__, __iand__ = _binary(np.bitwise_and)
    __or__, __ror__, __ior__ = _binary(np.bitwise_or)
    __xor__, __rxor__, __ixor__ = _binary(np.bitwise_xor)
    __neg__, __pos__ = _forward(np.negative), _forward(np.positive)
    __abs__, __invert__ = _forward(np.absolute), _forward(np.invert)
    __lt__, __le__ = _forward(np.less), _forward(np.less_equal)
    __gt__, __ge__ = _forward(np.greater), _forward(np.greater_equal)
    __eq__, __ne__ = _forward(np.equal), _forward(np.not_equal)
    __hash__ = object.__hash__
    __getitem__, __setitem__ = _method(operator.getitem), _method(operator.setitem)

    T = property(_method(np.transpose))
    real, imag = _part(np.real), _part(np.imag)
    reshape, transpose = _packed(np.reshape), _packed(np.transpose)
    ravel, squeeze, swapaxes = _method(np.ravel), _method(np.squeeze), _method(np.swapaxes)
    copy, __copy__, astype = _method(np.copy), _method(np.copy), _method(np.astype)
    sum, mean, cumsum = _method(np.sum), _method(np.mean), _method(np.cumsum)
    var, std, dot = _method(np.var), _method(np.std), _method(np.dot)
    take, repeat, fill = _method(np.take), _method(np.repeat), _method(np.copyto)
    clip, round = _method(np.clip), _method(np.round)

    def conj(self: L) -> L:
        """The complex conjugate."""
        return RULES[np.ufunc](np.conjugate, self) if self.dtype.kind == "c" else self

    conjugate = conj

    @property
    def H(self: L) -> L:
        """The conjugate transpose."""
        return self.conj().T

    @property
    def size(self) -> int:
        """The number of entries."""
        return int(np.prod(self.shape, dtype=object))

    def __len__(self) -> int:
        return RULES[len](self)

    def __iter__(self) -> Iterator[Lazy]:
        return (self[i] for i in range(len(self)))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return RULES[np.asarray](self, dtype, copy, sys._getframe(1))  # noqa: SLF001

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *operands: object, **options: object
    ) -> object:
        if method == "__call__":
            return RULES[np.ufunc](ufunc, *operands, **options)
        return RULES[np.ufunc.reduce](ufunc, method, *operands, **options)

    def __array_function__(
        self, function: Rule, types: object, args: Sequence[object], kwargs: Mapping[str, object]
    ) -> object:
        if function in RULES:
            return RULES[function](*args, **kwargs)
        return RULES[None](function, *args, **kwargs)

    def __bool__(self) -> NoReturn:
        advice.refuse("if")

    def __float__(self) -> NoReturn:
        advice.refuse("float")
