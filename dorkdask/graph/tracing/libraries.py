"""Which files hold the user's own code, which the tracer may copy and must point to."""

import functools
import glob
import inspect
import sys
import sysconfig
from pathlib import PurePath
from types import CodeType

import numpy as np
import scipy

_HOME = PurePath(__file__).parents[2]
_NEVER_COPIED = (_HOME, PurePath(np.__file__).parent, PurePath(scipy.__file__).parent)
_STANDARD = PurePath(sysconfig.get_path("stdlib"))
_WRAPPED = ("func", "__func__", "py_func", "pyfunc", "__wrapped__")
"""Where a partial, a method, Numba, `numpy.vectorize` and a decorator keep their function."""


def is_ours(filename: str) -> bool:
    """Whether it is a file of dorkdask."""
    return PurePath(filename).is_relative_to(_HOME)


def package_of(file: PurePath) -> PurePath | None:
    """The top folder or file of the library that a file belongs to, wherever that was found."""
    for top in (file, *file.parents):
        if top in _NEVER_COPIED or top.parent.name in ("site-packages", "dist-packages"):
            return top
        if top.parent == _STANDARD or _has_record(top):
            return top
    return None


def _has_record(top: PurePath) -> bool:
    """Whether an installer put it in a folder of the search path, as ``pip --target`` does."""
    searched = top.name and any(PurePath(str(folder)) == top.parent for folder in sys.path)
    return bool(searched and glob.glob(glob.escape(str(top.parent / top.stem)) + "-*.dist-info"))


def _codes_of(function: object) -> list[CodeType]:
    """The code of a callable and of what it wraps, from the outside in."""
    codes, seen = list[CodeType](), list[object]()
    while function is not None and not any(function is other for other in seen):
        seen.append(function)
        call = function if inspect.isroutine(function) else type(function).__call__
        if isinstance(code := getattr(call, "__code__", None), CodeType):
            codes.append(code)
        inner = (getattr(function, name, None) for name in _WRAPPED)
        function = next(filter(callable, inner), None)
    return codes


def _own_code(function: object) -> CodeType | None:
    """The first that is in no library. If the model is itself installed, the innermost."""
    codes = _codes_of(function)
    own = (code for code in codes if package_of(PurePath(code.co_filename)) is None)
    return next(own, codes[-1] if codes else None)


def origin_of(function: object) -> str:
    """The file and line at which it is defined."""
    code = _own_code(function)
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else repr(function)


class Libraries:
    """The files of Python, dorkdask and installed packages, but for that of the model itself."""

    def __init__(self, function: object) -> None:
        code = _own_code(function)
        own = package_of(PurePath(code.co_filename)) if code else None
        self._own = None if own is None or own in _NEVER_COPIED or own.parent == _STANDARD else own

    def __contains__(self, filename: str) -> bool:
        return filename.startswith("<frozen") or _package(filename) not in (None, self._own)


@functools.lru_cache(1024)
def _package(filename: str) -> PurePath | None:
    return package_of(PurePath(filename))
