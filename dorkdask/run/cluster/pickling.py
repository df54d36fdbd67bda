"""Send a model, or parts of it, to workers."""

import ctypes
import io
import operator
import pickle
from typing import Any

import cloudpickle
import numpy as np
from distributed import get_worker
from scipy.sparse import csc_array
from scipy.sparse.linalg import SuperLU, splu

from ...errors import ClusterError, DorkTypeError

_CANCELLED = 8
"""An entry of ``L @ U`` within so many roundings of its terms is fill, and was zero."""


class _Pickler(cloudpickle.Pickler):
    """A worker factors a sparse matrix again, and opens a compiled library by its path."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, SuperLU):
            return splu, (_matrix_of(value),)
        if isinstance(value, ctypes.CDLL):
            functions = {k: f for k, f in vars(value).items() if _library_of(f) is value}
            return type(value), (vars(value)["_name"],), functions
        if (library := _library_of(value)) is not None:
            declared = {key: getattr(value, key) for key in ("argtypes", "restype", "errcheck")}
            return _function, (type(library), vars(library)["_name"], value.__name__, declared)
        if isinstance(value, type) and (own := vars(value)).keys() >= {"_dtype_", "_flags_"}:
            return np.ctypeslib.ndpointer, tuple(
                own[key] for key in ("_dtype_", "_ndim_", "_shape_", "_flags_")
            )
        if isinstance(value, type(ctypes.POINTER(ctypes.c_int))):
            return ctypes.POINTER, (vars(value)["_type_"],)
        if isinstance(value, type(ctypes.Array)) and "_length_" in vars(value):
            return operator.mul, (vars(value)["_type_"], vars(value)["_length_"])
        return super().reducer_override(value)


def _matrix_of(lu: SuperLU) -> csc_array:
    L, U = csc_array(lu.L), csc_array(lu.U)
    A = L @ U
    A = A * (abs(A) > _CANCELLED * np.finfo(A.dtype).eps * (abs(L) @ abs(U)))
    return csc_array(A[lu.perm_r][:, lu.perm_c])


def _library_of(value: object) -> ctypes.CDLL | None:
    """That from which a foreign function was taken. ctypes holds it to keep it open."""
    is_function = isinstance(type(value), type(ctypes.CFUNCTYPE(None)))
    held = (getattr(value, "_objects", None) or {}) if is_function else {}
    return next((one for one in held.values() if isinstance(one, ctypes.CDLL)), None)


def _function(kind: type[ctypes.CDLL], path: str, name: str, declared: dict[str, object]) -> object:
    function = kind(path)[name]
    for key, value in declared.items():
        if value is not None or key == "restype":
            setattr(function, key, value)
    return function


def pickled(value: object) -> bytes:
    """Something that holds parts of the model, ready for workers."""
    try:
        _Pickler(file := io.BytesIO()).dump(value)
    except Exception as error:
        raise DorkTypeError(
            f"the model cannot be sent to workers ({error}); its functions must not refer to open "
            "files, locks or clients. Keep such an object in a module that the workers can import"
        ) from error
    return file.getvalue()


def unpickled(payload: bytes) -> Any:
    """The reverse, on a worker."""
    try:
        return pickle.loads(payload)
    except (ImportError, AttributeError, OSError) as error:
        raise ClusterError(
            f"the worker at {get_worker().address} cannot load the model ({error}); install its "
            "module or library there, or call cloudpickle.register_pickle_by_value(module) first"
        ) from error
