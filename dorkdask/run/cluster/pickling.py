"""Send a model, or parts of it, to workers."""

import pickle
from typing import Any

import cloudpickle
from distributed import get_worker

from ...errors import ClusterError, DorkTypeError


def pickled(value: object) -> bytes:
    """Something that holds parts of the model, ready for workers."""
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise DorkTypeError(
            f"the model cannot be sent to workers ({error}); rhs and initial must not refer to "
            "open files, locks, clients or factorisations"
        ) from error


def unpickled(payload: bytes) -> Any:
    """The reverse, on a worker."""
    try:
        return pickle.loads(payload)
    except (ImportError, AttributeError) as error:
        raise ClusterError(
            f"the worker at {get_worker().address} cannot load the model ({error}); install its "
            "module there, or call cloudpickle.register_pickle_by_value(module) first"
        ) from error
