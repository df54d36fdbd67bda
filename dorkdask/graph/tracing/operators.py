"""The operators and methods of an array that only call a function of NumPy."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from .rules import Operand

COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal)
_COUNTING = (np.add, np.subtract, np.negative, np.positive, np.invert)


def _method(function: Callable[..., Operand]) -> Callable[..., Operand]:
    return lambda self, *args, **kwargs: function(self, *args, **kwargs)


def as_python(value: Operand) -> Operand:
    """Mark a traced number as one that would be Python's own, as the time is."""
    if isinstance(value, Operators):
        value.is_python = True
    return value


def is_python(value: Operand) -> bool:
    """Whether it is a real number of Python's, or stands for one."""
    return value.is_python if isinstance(value, Operators) else type(value) in (bool, int, float)


def _operator(ufunc: np.ufunc) -> Callable[..., Operand]:
    def call(*operands: Operand) -> Operand:
        if not all(map(is_python, operands)):
            return ufunc(*operands)
        # In Python (t > 1) + (t > 2) counts, where NumPy would take it for "or".
        if ufunc in _COUNTING and np.result_type(*operands).kind == "b":
            operands = tuple(np.multiply(value, 1) for value in operands)
        return as_python(ufunc(*operands))

    return call


def _operators(ufunc: np.ufunc) -> tuple[Callable[..., Operand], ...]:
    call = _operator(ufunc)

    def in_place(self: Operand, other: Operand) -> Operand:
        # A traced number is like a NumPy scalar, which is never changed.
        return ufunc(self, other, out=(self,)) if self.ndim else call(self, other)

    return call, lambda self, other: call(other, self), in_place


class Operators:
    """Unlike NumPy's own mixin, it knows SciPy's matrices, and treats a number as a scalar."""

    __array_priority__ = 1000
    is_python = False

    T = property(_method(np.transpose))
    mT = property(_method(np.matrix_transpose))
    real = property(_method(np.real), lambda self, value: self.fill(value + 1j * self.imag))
    imag = property(_method(np.imag), lambda self, value: self.fill(self.real + 1j * value))
    flat = property(_method(np.ravel))

    def conj(self: Operand) -> Operand:
        return np.conjugate(self) if self.dtype.kind == "c" else self

    conjugate = conj

    def __rmul__(self: Operand, other: Operand) -> Operand:
        if isinstance(other, scipy.sparse.spmatrix | np.matrix) and self.ndim:
            return np.matmul(other, self)
        return _operator(np.multiply)(other, self)

    __mul__, _, __imul__ = _operators(np.multiply)
    __add__, __radd__, __iadd__ = _operators(np.add)
    __sub__, __rsub__, __isub__ = _operators(np.subtract)
    __truediv__, __rtruediv__, __itruediv__ = _operators(np.divide)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operators(np.floor_divide)
    __mod__, __rmod__, __imod__ = _operators(np.remainder)
    __pow__, __rpow__, __ipow__ = _operators(np.power)
    __matmul__, __rmatmul__, __imatmul__ = _operators(np.matmul)
    __and__, __rand__, __iand__ = _operators(np.bitwise_and)
    __or__, __ror__, __ior__ = _operators(np.bitwise_or)
    __xor__, __rxor__, __ixor__ = _operators(np.bitwise_xor)
    __lshift__, __rlshift__, __ilshift__ = _operators(np.left_shift)
    __rshift__, __rrshift__, __irshift__ = _operators(np.right_shift)
    __divmod__, __rdivmod__, _ = _operators(np.divmod)
    __neg__, __pos__, __abs__ = map(_operator, (np.negative, np.positive, np.absolute))
    __lt__, __le__, __gt__, __ge__ = map(_operator, COMPARISONS)
    __eq__, __ne__, __invert__ = map(_operator, (np.equal, np.not_equal, np.invert))
    __hash__ = None  # type: ignore[assignment]

    def clip(self: Operand, min: Operand = None, max: Operand = None, **more: Operand) -> Operand:
        """Before NumPy 2.1 the function needs both limits, and has other names for them."""
        return np.clip(self, min, max, **more)


for _name in (
    *("all", "any", "argmax", "argmin", "choose", "cumprod", "cumsum"),
    *("diagonal", "dot", "max", "mean", "min", "nonzero", "prod", "put", "ravel", "repeat"),
    *("round", "searchsorted", "squeeze", "std", "sum", "swapaxes", "take", "trace", "var"),
):
    setattr(Operators, _name, _method(getattr(np, _name)))
