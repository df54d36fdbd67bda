"""Stand-ins for the functions of NumPy, `math` and Python that never ask a traced array."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.special

from ..nodes import PythonExtreme
from .array import Traced, entrywise, holds_traced, traced, varies
from .operators import as_python, is_python
from .rearranging import filled, full_like, rearranged
from .rules import Operand
from .tape import Time


def _making(function: Callable[..., np.ndarray]) -> Callable[..., Operand]:
    def make(*args: Operand, **kwargs: Operand) -> Operand:
        array = function(*args, **kwargs)
        if function in (np.empty, np.empty_like):
            array = np.zeros_like(array)
        return traced(array) if array.dtype.kind in "fc" else array

    return make


def _if_traced(original: Callable[..., Operand], ours: Callable[..., Operand]) -> Operand:
    def call(*args: Operand, **kwargs: Operand) -> Operand:
        chosen = ours if holds_traced([args, list(kwargs.values())]) else original
        return chosen(*args, **kwargs)

    return call


def _converted(copies: bool, a: Operand, dtype: Operand = None, **options: Operand) -> Traced:
    a = traced(a)
    return a.astype(dtype or a.dtype, copy=bool(options.get("copy", copies)))


def _extreme(function: PythonExtreme, *values: Operand) -> Operand:
    values = tuple(values[0]) if len(values) == 1 else values
    result = functools.reduce(functools.partial(entrywise, function), values)
    return as_python(result) if all(map(is_python, values)) else result


def _of_math(original: Callable[..., Operand], ours: Callable[..., Operand]) -> Operand:
    return _if_traced(original, lambda *args: as_python(ours(*args)))


class _Joiner:
    """``np.r_`` or ``np.c_``."""

    def __init__(self, original: Operand) -> None:
        self._original = original

    def __getitem__(self, key: Operand) -> Operand:
        if not holds_traced(key):
            return self._original[key]
        parts = [np.r_[p] if isinstance(p, slice) else p for p in np.index_exp[key]]
        return rearranged(
            lambda at: self._original[tuple(p if isinstance(p, str) else at(p) for p in parts)]
        )


class _Number(type):
    """``float`` or ``int``, except that it lets a traced number pass."""

    original: type
    dtype = property(lambda cls: np.dtype(cls.original))

    def __call__(cls, *args: Operand) -> Operand:
        if len(args) == 1 and isinstance(args[0], Traced) and varies(args[0]):
            number = args[0].reshape(()).astype(cls.original)
            return number if cls.original is np.float64 else as_python(number)
        return cls.original(*args)

    def __instancecheck__(cls, value: object) -> bool:
        return _isinstance(value, cls.original)

    def __subclasscheck__(cls, kind: type) -> bool:
        return issubclass(getattr(kind, "original", kind), cls.original)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.original

    def __hash__(cls) -> int:
        return hash(cls.original)


def _specimen(value: object) -> object:
    """Something of the type that the function gets in place of `value` when it is not traced."""
    if not isinstance(value, Traced):
        return float(value) if isinstance(value, Time) else value
    specimen = np.zeros((1,) * value.ndim, value.dtype)[()]
    return specimen.item() if value.is_python else specimen


def _isinstance(value: object, kinds: Operand) -> bool:
    return isinstance(_specimen(value), kinds)


class _Type(type):
    """``type``, which gives the same stand-ins as the names of the types do."""

    def __call__(cls, *args: Operand) -> Operand:
        kind = type(_specimen(args[0])) if len(args) == 1 else type(*args)
        return _NUMBERS.get(kind, kind)

    def __instancecheck__(cls, value: object) -> bool:
        return isinstance(value, type)


def _getattr(value: object, name: str, *default: object) -> object:
    known = not isinstance(value, Traced) or hasattr(_specimen(value), name)
    return getattr(value if known else _specimen(value), name, *default)


_NUMBERS: dict[type, type] = {
    kind: _Number(kind.__name__, (), {"original": kind}) for kind in (float, int, np.float64)
}

TYPE_TESTS = frozenset(["isinstance", "isscalar", "type", "hasattr", "getattr"])
"""The names of the functions that tell a traced array from a real one without its knowledge."""

_FUNCTIONS: dict[object, Operand] = {
    **{f: _making(f) for f in (np.zeros, np.ones, np.empty)},
    **{f: _making(f) for f in (np.zeros_like, np.ones_like, np.empty_like)},
    np.full: lambda shape, fill_value, dtype=None: filled(shape, fill_value, dtype),
    np.full_like: full_like,
    **{
        f: _if_traced(f, functools.partial(_converted, f is np.array))
        for f in (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
    },
    np.fromiter: lambda items, dtype, count=-1: traced(list(items)).astype(dtype),
    np.isscalar: lambda a: np.isscalar(_specimen(a)),
    np.float64: _NUMBERS[np.float64],
    np.r_: _Joiner(np.r_),
    np.c_: _Joiner(np.c_),
    **{
        getattr(math, name): _of_math(getattr(math, name), getattr(np, name))
        for name in dir(math)
        if isinstance(getattr(np, name, None), np.ufunc) and name != "remainder"
    },
    **{
        getattr(math, name): _of_math(getattr(math, name), ufunc)
        for name, ufunc in (
            *((name, getattr(scipy.special, name)) for name in ("erf", "erfc", "gamma")),
            ("lgamma", scipy.special.gammaln),
        )
    },
    math.fsum: lambda values: sum(values),
    math.hypot: _of_math(math.hypot, lambda *sides: functools.reduce(np.hypot, sides)),
    math.log: _of_math(math.log, lambda x, base=math.e: np.log(x) / np.log(base)),
}
_BY_ID = {id(original): ours for original, ours in _FUNCTIONS.items()}
_MAKERS = set(map(id, (np.array, np.asarray, np.arange, np.eye, np.identity)))

BUILTINS = {
    "isinstance": _isinstance,
    "type": _Type("type", (), {}),
    "hasattr": lambda value, name: hasattr(_specimen(value), name),
    "getattr": _getattr,
    "max": _if_traced(max, functools.partial(_extreme, PythonExtreme(np.maximum, np.fmax))),
    "min": _if_traced(min, functools.partial(_extreme, PythonExtreme(np.minimum, np.fmin))),
    "float": _NUMBERS[float],
    "int": _NUMBERS[int],
}


def _by_rule(function: Operand) -> Operand:
    """NumPy does not look for a traced array inside a list, nor in every argument."""

    def ours(*args: Operand, **kwargs: Operand) -> Operand:
        if isinstance(function, np.ufunc):
            return function(*(traced(a) if holds_traced(a) else a for a in args), **kwargs)
        return traced(0).__array_function__(function, (), args, kwargs)

    return _if_traced(function, ours)


class _Standing:
    """A function of NumPy whose call is replaced. If `makes`, its arrays can be written to."""

    def __init__(self, original: Operand, call: Callable[..., Operand], makes: bool) -> None:
        self._original, self._call, self._makes = original, call, makes

    def __call__(self, *args: Operand, **kwargs: Operand) -> Operand:
        result = self._call(*args, **kwargs)
        return traced(result) if self._makes and is_floating_array(result) else result

    def __getattr__(self, name: str) -> Operand:
        value = getattr(self._original, name)
        if name not in ("reduce", "accumulate", "reduceat", "outer"):
            return value
        return lambda a, *args, **kwargs: value(
            traced(a) if holds_traced(a) else a, *args, **kwargs
        )


def is_floating_array(value: object) -> bool:
    """Whether it is an array that a model might write the state into."""
    return type(value) is np.ndarray and value.dtype.kind in "fc" and value.ndim > 0


def stand_in(value: Operand, arrays: bool) -> Operand:
    """What replaces a function of NumPy or `math`, or None. With `arrays`, it makes traced ones."""
    ours = _BY_ID.get(id(value))
    if isinstance(value, np.ufunc | type(np.sum)):
        return _Standing(value, ours or _by_rule(value), arrays)
    if arrays and id(value) in _MAKERS:
        return _Standing(value, ours or value, True)
    return ours
