"""The public `pointwise` and `linear_map`, for code that the tracer cannot enter."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from ...errors import DorkTypeError, DorkValueError
from ..maps import Declared
from ..nodes import Apply, Call, Mapped, digest
from .array import Traced, applied, holds_traced, items_of, traced, varies
from .linear import floating
from .rules import Operand
from .tape import current, refuse, spend

_MOST_ENTRIES = 30
"""Of an array inside a dict. Each is an operand, and NumPy broadcasts 64 at most."""


class _Declaration:
    """A function that is called as it is, unless an argument is traced."""

    def __init__(self, function: Callable[..., Operand]) -> None:
        if not callable(function):
            raise DorkTypeError(f"a {type(function).__name__} is not a function")
        self.function = function
        functools.update_wrapper(self, function, updated=())

    def __call__(self, *args: Operand, **kwargs: Operand) -> Operand:
        if holds_traced([args, list(kwargs.values())]) or varies([args, kwargs]):
            return self.trace(*args, **kwargs)
        return self.function(*args, **kwargs)

    def trace(self, *args: Operand, **kwargs: Operand) -> Traced:
        raise NotImplementedError


def _on_vectors(*values: np.ndarray, call: "_Arguments") -> np.ndarray:
    """The user's function gets flat arrays of one length, whatever the members and points."""
    arrays = np.broadcast_arrays(*values)
    if not arrays[0].size:
        return np.zeros(arrays[0].shape, np.result_type(float, *arrays))
    result = np.array(call(*(array.flatten() for array in arrays)))
    return result.reshape(arrays[0].shape)


def is_declared(node: Apply) -> bool:
    """Whether it calls a function that was declared to be `pointwise`."""
    return getattr(node.function, "func", None) is _on_vectors


@dataclass(frozen=True)
class _Open:
    """Stands for some of the arrays that a call is given: one, or one for each entry of `shape`."""

    first: int
    shape: tuple[int, ...] = ()


def _mapped(function: Callable[[Operand], Operand], value: Operand) -> Operand:
    """A function of each thing in nested dicts, namespaces, lists and tuples."""
    if (parts := _parts_of(value)) is None:
        return function(value)
    return _maker(value)([_mapped(function, part) for part in parts])


def _parts_of(value: Operand) -> Iterable[Operand] | None:
    if isinstance(value, dict | SimpleNamespace):
        return items_of(value).values()
    return value if isinstance(value, list | tuple) else None


def _maker(like: Operand) -> Callable[[Iterable[Operand]], Operand]:
    """What makes another such container of its parts."""
    if isinstance(like, list | tuple):
        return getattr(like, "_make", type(like))
    names = tuple(items_of(like))

    def make(parts: Iterable[Operand]) -> Operand:
        twin = copy.copy(like)
        items_of(twin).update(zip(names, parts, strict=True))
        return twin

    return make


def _for_each_entry(value: Operand, arrays: Sequence[np.ndarray]) -> Iterable[Operand]:
    """An argument as each call of a vectorized function gets it."""
    if isinstance(value, _Open) and not value.shape:
        return arrays[value.first].tolist()
    if isinstance(value, _Open):
        own = arrays[value.first : value.first + math.prod(value.shape)]
        return np.stack(own, 1).reshape(-1, *value.shape)
    if not (parts := _parts_of(value)):
        return itertools.repeat(value)
    rows = zip(*(_for_each_entry(part, arrays) for part in parts), strict=False)
    if type(value) is dict:  # the usual case, with no call of Python code for each entry
        return map(dict, map(zip, itertools.repeat(tuple(value)), rows))
    return map(_maker(value), rows)


class _Arguments:
    """A call in which the arrays are left open, and so is what varies inside a dict.

    A `numpy.vectorize` is called for each entry, with the numbers of that entry in such a dict.
    """

    def __init__(self, function: Callable[..., Operand], given: dict[int | str, Operand]) -> None:
        self.function, self.arrays = function, list[Traced]()
        self._each = function if isinstance(function, np.vectorize) else None
        whole = self._each.excluded if self._each else ()
        self.fixed, self._nested = dict(given), list[int | str]()
        for key, value in given.items():
            if key in whole or isinstance(value, dict | SimpleNamespace):
                self._nested += [key] * (varies(value) or holds_traced(value))
                self.fixed[key] = _mapped(self._opened, value)
            elif holds_traced(value) or np.ndim(value):
                self.fixed[key] = _Open(len(self.arrays))
                self.arrays.append(traced(value))

    def _opened(self, value: Operand) -> Operand:
        if not varies(value):
            return np.array(value) if isinstance(value, Traced) else value
        if self._each is None or not value.ndim:
            self.arrays.append(value)
            return _Open(len(self.arrays) - 1)
        if value.size > _MOST_ENTRIES:
            refuse(
                f"np.vectorize is given an array of {value.size} entries as a whole",
                "give it only the numbers that it needs",
            )
        self.arrays += list(value.ravel())
        return _Open(len(self.arrays) - value.size, value.shape)

    def __call__(self, *arrays: np.ndarray) -> Operand:
        if self._each is not None and self._nested:
            return self._by_entries(self._each.pyfunc, arrays)

        def filled(value: Operand) -> Operand:
            return arrays[value.first] if isinstance(value, _Open) else value

        given = {
            key: _mapped(filled, value) if key in self._nested else filled(value)
            for key, value in self.fixed.items()
        }
        args = [value for key, value in given.items() if isinstance(key, int)]
        return self.function(*args, **{k: v for k, v in given.items() if isinstance(k, str)})

    def _by_entries(self, function: Callable[..., Operand], arrays: Sequence[np.ndarray]) -> list:
        args = tuple(value for key, value in self.fixed.items() if isinstance(key, int))
        options = {key: value for key, value in self.fixed.items() if isinstance(key, str)}
        if not options:
            return list(itertools.starmap(function, _for_each_entry(args, arrays)))
        calls = zip(_for_each_entry(args, arrays), _for_each_entry(options, arrays), strict=False)
        return [function(*own, **named) for own, named in calls]

    def __repr__(self) -> str:
        return f"{self.function!r} {id(getattr(self.function, '__self__', self.function))} " + (
            repr(self.fixed)
        )


class _Pointwise(_Declaration):
    def trace(self, *args: Operand, **kwargs: Operand) -> Traced:
        given: dict[int | str, Operand] = dict([*enumerate(args), *kwargs.items()])
        call = _Arguments(self.function, given)
        arrays = call.arrays
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        # It is not tried on made-up numbers, which may lie outside its table.
        dtype = np.result_type(float, *(array.dtype for array in arrays))
        result = applied(Call(_on_vectors, call=call), arrays, shape, dtype)
        current.get().tables.append(result.node)
        return result


def _with_arguments(
    function: Callable[..., Operand], args: Operand, kwargs: Operand, x: np.ndarray
) -> Operand:
    return function(x, *args, **kwargs)


def _rounds(function: Callable[..., Operand], like: Traced) -> bool:
    """Whether it treats booleans or integers otherwise than the same numbers in floating point."""
    sample = np.random.default_rng(0).integers(0, 3, like.shape).astype(like.dtype)
    return not np.allclose(function(sample.copy()), function(sample.astype(float)))


class _Linear(_Declaration):
    def trace(self, a: Operand, *args: Operand, **kwargs: Operand) -> Traced:
        name = getattr(self.function, "__name__", "the function")
        if holds_traced([args, list(kwargs.values())]):
            raise DorkValueError(
                f"linear_map({name}) is given the state or a parameter after its first argument; "
                "it must be the same map for all members, so multiply by the parameter outside it"
            )
        a, act = traced(a), functools.partial(_with_arguments, self.function, args, kwargs)
        if a.dtype.kind not in "fc" and _rounds(act, a):
            refuse(f"{name} computes in {a.dtype}", "give it floating numbers, with astype(float)")
        a = floating(a)
        x, y = np.random.default_rng(0).standard_normal((2, *a.shape)).astype(a.dtype)
        first, second, mixed = (np.array(act(v.copy())) for v in (x, y, 2 * x - 3 * y))
        size = abs(first).max() + abs(second).max()
        if not abs(mixed - 2 * first + 3 * second).max() <= 1e-5 * size:
            raise DorkValueError(
                f"linear_map({name}) is not linear: f(2x - 3y) is not 2f(x) - 3f(y). Take any "
                "constant, such as a boundary value, out of it and add that afterwards"
            )
        spend(1)
        # Known by what it does to a random vector, so that it may be made anew in each call.
        declared = Declared(act, a.shape, first.size, digest(first))
        return Traced.of(Mapped(declared, a.node, np.result_type(first, float)), first.shape)


def pointwise(function: Callable[..., Operand]) -> Callable[..., Operand]:
    """Declare that a function acts entry by entry, so that a model that calls it stays fast.

    Use it for code that is not NumPy's, such as a table look-up or a compiled equation of state.
    It is called with 1-D arrays of one length, which may hold any points of any members.

    Examples
    --------
    >>> from scipy.interpolate import CubicSpline
    >>> uptake = pointwise(CubicSpline([0, 1, 2], [0, 0.8, 1]))
    >>> def rhs(t, u, p):
    ...     return -p["rate"] * uptake(u)
    >>> rhs(0, np.ones(2), {"rate": 1})
    array([-0.8, -0.8])
    """
    return _Pointwise(function)


def linear_map(function: Callable[..., Operand]) -> Callable[..., Operand]:
    """Declare that a function is linear in its first argument, and the same for all members.

    Use it for code that is not NumPy's, such as ``lu.solve`` or a filter. A function that turns
    out not to be linear is refused.

    Examples
    --------
    >>> import scipy.ndimage
    >>> laplace = linear_map(scipy.ndimage.laplace)
    >>> def rhs(t, u, p):
    ...     return p["diffusivity"] * laplace(u, mode="wrap")
    >>> rhs(0, np.array([0.0, 1.0, 0.0]), {"diffusivity": 1})
    array([ 1., -2.,  1.])
    """
    return _Linear(function)
