"""A copy of a user's function in which ``np.zeros`` and ``np.array`` give traced arrays.

NumPy offers no way to step in when an array is made from nothing or from a list. So the copy gets
its own globals, closure and objects, with stand-ins for what they take from libraries. Neither the
user's function nor NumPy is changed, and the graph is checked against the function like any other.
"""

import abc
import builtins
import contextlib
import dataclasses
import enum
import functools
import inspect
import operator
import types
from collections.abc import Callable
from typing import TypeVar

from .array import Traced, traced
from .context import InContext
from .from_scipy import known
from .libraries import Libraries
from .rules import Operand
from .stand_ins import BUILTINS, TYPE_TESTS, is_floating_array, stand_in

T = TypeVar("T")

_LONGEST = 1000
"""Of a list or dict that is searched for functions and arrays."""


class Reach(enum.IntEnum):
    """What is replaced in the copy."""

    NOTHING = 0
    FUNCTIONS = 1
    ARRAYS = 2
    """Also the arrays that the function holds, so that it can write the state into them."""


class _Copier:
    """Copies the user's functions, classes and objects, each once, as far as they are reached."""

    def __init__(self, libraries: Libraries, largest_array: int) -> None:
        self._libraries, self._largest = libraries, largest_array
        self._copies: dict[int, tuple[object, object]] = {}
        self.names: set[str] = set()
        """All that the copied functions use."""
        self._builtins = vars(builtins) | BUILTINS
        self._builtins["__import__"] = lambda *args, **kwargs: self(__import__(*args, **kwargs))

    def __call__(self, value: Operand) -> Operand:
        if id(value) not in self._copies:
            self._noted(value, value)  # in case it holds itself
            self._noted(value, self._copy(value))
        return self._copies[id(value)][1]

    def _noted(self, value: object, copy: Operand) -> Operand:
        self._copies[id(value)] = value, copy
        return copy

    def _copy(self, value: Operand) -> Operand:
        kind = type(value)
        if is_floating_array(value):
            return traced(value) if value.size <= self._largest else value
        if kind in (list, tuple, dict) and len(value) <= _LONGEST:
            return (
                {k: self(v) for k, v in value.items()} if kind is dict else kind(map(self, value))
            )
        if (ours := stand_in(value, self._largest > 0) or known(value)) is not None:
            return ours
        if self._is_own(value):
            return self._function(value)
        if kind is types.MethodType and self._is_own(value.__func__):
            return types.MethodType(self(value.__func__), self(value.__self__))
        if kind is functools.partial:
            return kind(self(value.func), *self(value.args), **self(value.keywords))
        if kind is InContext:
            return kind(self(value.__wrapped__), value.context)
        if kind in (staticmethod, classmethod):
            return kind(self(value.__func__))
        if kind is property:
            return property(*map(self, (value.fget, value.fset, value.fdel)))
        if kind is types.ModuleType:
            watched = value.__name__.partition(".")[0] in ("numpy", "scipy", "math")
            return _Module(value, self) if watched or self._is_own_module(value) else value
        if isinstance(value, type):
            return self._class(value)
        # Numba keeps the function that it compiled.
        if kind.__module__.startswith("numba.") and hasattr(value, "py_func"):
            return self(value.py_func)
        if hasattr(value, "__dict__") and (self(kind) is not kind or kind is types.SimpleNamespace):
            twin: Operand = kind() if self(kind) is kind else object.__new__(self(kind))
            self._noted(value, twin)
            twin.__dict__.update({name: self(own) for name, own in vars(value).items()})
            return twin
        return value

    def enter_modules(self) -> None:
        """Copy what may be read from the user's own modules, which is otherwise done on demand."""
        count = 0
        while count < (count := len(self._copies)):
            for module, _ in list(self._copies.values()):
                if type(module) is types.ModuleType and self._is_own_module(module):
                    for name in self.names & vars(module).keys():
                        self(vars(module)[name])

    def originals(self) -> list[object]:
        """All that was met, whether or not it had to be copied."""
        return [original for original, _ in self._copies.values()]

    def contents(self) -> list[object]:
        """All that the copies hold now."""
        held: list[object] = []
        for original, copy in self._copies.values():
            if isinstance(copy, types.FunctionType) and self._is_own(original):
                cells = (cell for cell in copy.__closure__ or () if cell != types.CellType())
                held += [*copy.__globals__.values(), *(cell.cell_contents for cell in cells)]
            if type(copy) in (list, dict):
                held += copy.values() if isinstance(copy, dict) else copy  # type: ignore[arg-type]
            elif copy is not original and not isinstance(copy, Traced | _Module):
                held += getattr(copy, "__dict__", {}).values()
            held.append(None)  # so that one that has grown does not pass for the same
        return held

    def _is_own_module(self, module: types.ModuleType) -> bool:
        return (getattr(module, "__file__", None) or "<frozen") not in self._libraries

    def _is_own(self, value: object) -> bool:
        plain = isinstance(value, types.FunctionType)
        return plain and value.__code__.co_filename not in self._libraries  # type: ignore[attr-defined]

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        names = dict(function.__globals__) | {"__builtins__": self._builtins}
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        copy = self._noted(function, types.FunctionType(function.__code__, names, closure=cells))
        copy.__defaults__ = self(function.__defaults__)
        copy.__kwdefaults__ = self(function.__kwdefaults__)
        copy.__dict__.update(vars(function))
        self.names |= (used := _names_in(function.__code__))
        for name in used & function.__globals__.keys():
            names[name] = self(names[name])
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            if original != types.CellType():
                cell.cell_contents = self(original.cell_contents)
        return copy

    def _class(self, kind: type) -> type:
        """A twin of a plain class of the user's, whose instances keep everything in a dict."""
        family = [one for one in kind.__mro__ if one not in (object, abc.ABC)]
        special = {"__slots__", "__new__", "__init_subclass__", "__del__"}
        if type(kind) not in (type, abc.ABCMeta) or any(special & vars(c).keys() for c in family):
            return kind
        if not any(self._is_own(inspect.unwrap(f)) for c in family for f in _functions_of(c)):
            return kind
        twin = self._noted(kind, type(kind)(kind.__name__, tuple(map(self, kind.__bases__)), {}))
        for name, value in vars(kind).items():
            if name not in ("__dict__", "__weakref__", "_abc_impl"):
                setattr(twin, name, self(value))
        return twin


def _functions_of(kind: type) -> list[Operand]:
    values = (v.__func__ if type(v) is staticmethod else v for v in vars(kind).values())
    return [value for value in values if isinstance(value, types.FunctionType)]


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


class _Module:
    """A module whose attributes are copied when they are read, and set only here."""

    def __init__(self, original: object, copier: _Copier) -> None:
        self.__original, self.__copier = original, copier

    def __getattr__(self, name: str) -> Operand:
        return self.__copier(getattr(self.__original, name))


def copied(function: Callable[..., Operand], reach: Reach, points: int) -> Callable[..., Operand]:
    """The copy of a function, and of what it uses, for a state of so many points."""
    if reach is Reach.NOTHING:
        return function
    largest = _largest(points) if reach is Reach.ARRAYS else 0
    return _Copier(Libraries(function), largest)(function)


def keeps_state(
    function: Callable[..., Operand], points: int, call: Callable[[Operand], object]
) -> bool:
    """Whether a `call` of the function's copy changes a variable, list, dict or object of it."""
    copier = _Copier(Libraries(function), _largest(points))
    copy = copier(function)
    copier.enter_modules()
    before = copier.contents()
    call(copy)
    # What was copied only during the call comes last.
    return not all(map(operator.is_, before, copier.contents()))


def _largest(points: int) -> int:
    return 100_000 + 10 * points


def tests_types(function: Callable[..., Operand]) -> bool:
    """Whether the function, or one of the user's that it reaches, may ask what type a value has."""
    return not TYPE_TESTS.isdisjoint(_searched(function).names)


def reached(function: Callable[..., Operand], kind: type[T]) -> list[T]:
    """The objects of a kind that the function, or one of the user's that it reaches, can name."""
    found, parts = dict[int, T](), _searched(function).originals()
    seen = set(map(id, parts))
    for value in parts:
        if issubclass(type(value), kind):
            found[id(value)] = value  # type: ignore[assignment]
        elif fresh := [part for part in _held_by(value) if id(part) not in seen]:
            seen.update(map(id, fresh))
            parts += fresh
    return list(found.values())


def _held_by(value: Operand) -> list[object]:
    """What is in the records that a copy leaves as they are."""
    if dataclasses.is_dataclass(kind := type(value)):
        return [getattr(value, one.name, None) for one in dataclasses.fields(kind)]
    if issubclass(kind, tuple | list | dict) and len(value) <= _LONGEST:
        return list(value.values() if isinstance(value, dict) else value)
    return []


def _searched(function: Callable[..., Operand]) -> _Copier:
    copier = _Copier(Libraries(function), 0)
    with contextlib.suppress(Exception):  # what cannot be copied may still be traced as it is
        copier(function)
        copier.enter_modules()
    return copier
