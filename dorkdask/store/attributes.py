"""Attributes that are NaN or infinite, for which JSON has no numbers.

They are saved as the words that Zarr has for such fill values. One attribute of the root lists
where they are, so that the same word in a user's text stays text.
"""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import xarray as xr

NOT_FINITE = "dorkdask_not_finite"

Path = list[str | int]
"""The name of a variable and of its attribute, and then the keys or positions within its value."""

_WORDS = ("NaN", "Infinity", "-Infinity")


def spell_out(arrays: Mapping[str, dict[str, Any]]) -> dict[str, str]:
    """Put words for such numbers in the arrays' metadata, and return the root's list of them."""
    paths = []
    for name, document in arrays.items():
        attrs = document["attributes"]
        if isinstance(missing := attrs.get("missing_value"), float) and math.isnan(missing):
            del attrs["missing_value"]  # readers compare it with the values, and NaN needs no mask
        paths += list(_spelt_out(attrs, [name]))
    return {NOT_FINITE: json.dumps(paths)} if paths else {}


def _spelt_out(holder: Any, path: Path) -> Iterator[Path]:
    keys: list[str | int] = list(holder if isinstance(holder, dict) else range(len(holder)))
    for key in keys:
        value = holder[key]
        if isinstance(value, dict | list):
            yield from _spelt_out(value, [*path, key])
        elif isinstance(value, float) and not math.isfinite(value):
            holder[key] = json.dumps(value)
            yield [*path, key]


def restore(ds: xr.Dataset) -> None:
    """Turn the words back into numbers."""
    for name, *keys, last in json.loads(ds.attrs.pop(NOT_FINITE, "[]")):
        with suppress(LookupError, TypeError):  # a copy may have lost or changed the attribute
            holder = ds.variables[name].attrs
            for key in keys:
                holder = holder[key]
            if holder[last] in _WORDS:
                holder[last] = float(holder[last])
