"""The parameters of an ensemble: drawn from a distribution, or given for each member."""

from typing import Any

import numpy as np

from ..errors import DorkTypeError, DorkValueError


def _quantile_function(parameter: Any) -> Any:
    return getattr(parameter, "ppf", None) or getattr(parameter, "icdf", None)


def checked(name: str, parameter: Any) -> Any:
    """A distribution, or the values as a read-only array."""
    if (quantile := _quantile_function(parameter)) is not None:
        try:
            median = quantile(np.array([0.5]))
        except TypeError as error:
            raise DorkTypeError(
                f"parameter {name!r} needs a distribution with its arguments, "
                f"such as scipy.stats.gamma(2): {error}"
            ) from None
        if np.shape(median) != (1,) or not np.isfinite(median).all():
            raise DorkValueError(f"the distribution of parameter {name!r} has invalid arguments")
        return parameter
    values = np.array(parameter)
    if values.dtype.kind not in "biufc" or values.ndim != 1 or not values.size:
        raise DorkTypeError(
            f"parameter {name!r} must be a SciPy distribution of one variable, or a 1-D array "
            "of numbers with one for each member"
        )
    if not np.isfinite(values).all():
        member = int(np.argmin(np.isfinite(values)))
        raise DorkValueError(f"parameter {name!r} is {values[member]} for member {member}")
    values.flags.writeable = False
    return values


def values_of(name: str, parameter: Any, seed: int, start: int, stop: int) -> np.ndarray:
    """The values for a range of members. Each depends on the seed, the name and its index alone."""
    if isinstance(parameter, np.ndarray):
        values = parameter[start:stop]
    else:
        bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=tuple(name.encode())))
        bits.advance(start)
        # Strictly between 0 and 1, where every quantile is finite.
        uniform = ((bits.random_raw(stop - start) >> 12) + 0.5) * 2.0**-52
        values = np.asarray(_quantile_function(parameter)(uniform))
    values.flags.writeable = False
    return values
