"""Labels as text."""

from __future__ import annotations

import numpy as np
import xarray as xr


def number(value: float | np.ndarray, digits: int = 6) -> str:
    """A number to so many digits, or to more if it is large: seconds since 1970 must differ."""
    whole = len(f"{abs(value):.0f}")
    shortest = float(str(value))  # without the digits that single precision gains in double
    return f"{shortest:.{min(max(digits, whole + digits - 3), 15) if whole < 16 else digits}g}"


def show(label: xr.DataArray, digits: int = 6) -> str:
    """One label, briefly."""
    value = label.values[()]
    if label.dtype.kind == "f":
        return number(value, digits)
    if label.dtype.kind == "M":
        return str(np.datetime_as_string(value, unit="auto"))
    if label.dtype.kind == "m":
        return f"{number(value / np.timedelta64(1, 'h'), digits)} h"
    return str(value).removesuffix(" 00:00:00")
