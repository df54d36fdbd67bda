"""Call a function that was written for arrays on a lazy matrix."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from types import FrameType

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from ...errors import DorkError, DorkTypeError
from .. import advice
from ..entrywise import Entrywise
from ..lazy import CHANGES, Lazy, rule
from ..operands import as_operator
from ..operator import Operator
from .fourier import BACKEND
from .view import Scope, View, formed_if_thin, is_lazy, scope, view

_LIBRARIES = ("numpy.", "scipy.")

# These leave an operation to us only if NumPy sees a single object. Other code would go on with
# such an object as if it were one number.
_DEFERRING = ("scipy.sparse.", "dask.", "xarray.", "dorkdask.algebra.")


def traced(function: Callable[..., object], *arguments: object) -> object:
    """The result of `function`, which may view and change its lazy arguments as it would arrays.

    The caller's own matrices stay as they are.
    """
    active = Scope()
    token = CHANGES.set(active)
    try:
        with scipy.fft.set_backend(BACKEND):
            value = function(*arguments)
        if isinstance(value, Lazy):
            value = active.current(value)
        if type(value) is View:
            value = (
                as_operator(value)
                if value.ndim == 2 and not value.is_thin
                else formed_if_thin(value)
            )
    except DorkError:
        raise
    except Exception as error:
        _explain(error)
        raise
    finally:
        CHANGES.reset(token)
    # Workers sample together, so they cannot where each may have built other terms.
    return _exact(value) if active.picks_columns and isinstance(value, Operator) else value


def _exact(A: Operator) -> Operator:
    return A.exact if isinstance(A, Entrywise) else A.map_operands(_exact)


@rule(np.asarray)
def _as_array(A: Lazy, dtype: DTypeLike | None, copy: bool | None, caller: FrameType) -> np.ndarray:
    numeric = dtype is not None and np.dtype(dtype) != object
    if (numeric or not isinstance(A, Operator) or A.is_vector) and view(A).is_thin:
        return _formed(A, dtype, copy)
    if numeric:
        advice.refuse("conversion to a NumPy array", like="array")
    if scope() is not None and not _module(caller).startswith(_DEFERRING):
        if not _module(caller).startswith(_LIBRARIES):
            return _formed(A, dtype, copy)
        while caller.f_back is not None and _module(caller.f_back).startswith(_LIBRARIES):
            caller = caller.f_back
        advice.refuse(caller.f_code.co_name)
    box = np.empty((), object)
    box[()] = A
    return box


def _formed(A: Lazy, dtype: DTypeLike | None, copy: bool | None) -> np.ndarray:
    formed = np.asarray(view(A).to_dense(), dtype)
    # On an array this would be the same memory, but a change to it cannot reach `A`.
    formed.flags.writeable = bool(copy) or formed.dtype != A.dtype
    return formed


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "") + "."


@rule(None)
def _unknown(function: Callable[..., object], *args: object, **kwargs: object) -> object:
    """A function that has no rule works on arrays that are thin enough to form."""
    args, options = formed_if_thin(args), {k: formed_if_thin(v) for k, v in kwargs.items()}
    if is_lazy([args, *options.values(), kwargs.get("out")]):
        advice.refuse(function.__name__)
    for A in args:
        if isinstance(A, np.ndarray) and function in _WRITERS and A is args[0]:
            advice.refuse(function.__name__, like="mask")
    return function(*args, **options)


_WRITERS = (np.put, np.place, np.fill_diagonal, np.put_along_axis)


def _is_boxed(value: object) -> bool:
    """Whether NumPy made this array of a lazy one, taking it for a single object."""
    return type(value) is np.ndarray and value.dtype == object and is_lazy(list(value.flat[:8]))


def _explain(error: Exception) -> None:
    """Raise advice if a lazy matrix caused the error, by lacking an attribute or in a library."""
    if isinstance(error, AttributeError) and isinstance(error.obj, Lazy):
        raise DorkTypeError(advice.explain(str(error.name))) from error
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    own = [i for i, frame in enumerate(frames) if not _module(frame).startswith(_LIBRARIES)]
    called = frames[own[-1] + 1 :]
    values = [value for frame in called for value in frame.f_locals.values()]
    if any(isinstance(value, Lazy) or _is_boxed(value) for value in values):
        raise DorkTypeError(advice.explain(called[0].f_code.co_name)) from error


def raised_in_traced(error: BaseException) -> bool:
    """Whether the error comes from a function that `traced` called."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code is traced.__code__ for frame, _ in frames)
