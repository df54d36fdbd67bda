"""The variables of a result that hold its outputs. Each chunk of members writes its own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .chunks import Grid

OUTPUT_TIME, KIND, FAILED_AT = "output_time", "dorkdask_output", "failed_at"
OUTPUT_ERROR = "measured_output_error"

_CHUNK_ENTRIES = 2**19
"""A chunk that is not full is written again with each snapshot, so it is kept small."""


@dataclass(frozen=True)
class OutputSchema:
    """A variable along the members, and if it has a number of `times` along `OUTPUT_TIME` first."""

    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, object]
    times: int | None = None

    def sizes(self, name: str) -> dict[str, int]:
        """Of its own axes."""
        return {f"{name}_dim_{axis}": size for axis, size in enumerate(self.shape)}

    def dims(self, name: str, columns: str) -> tuple[str, ...]:
        """In the result."""
        return (*[OUTPUT_TIME] * (self.times is not None), columns, *self.sizes(name))

    def chunks(self, width: int) -> tuple[int, ...]:
        """With so many members in each."""
        room, own = max(_CHUNK_ENTRIES // width, 1), list(self.shape)
        if math.prod(own) > 2 * room:
            own[0] = max(room * own[0] // math.prod(own), 1)
        if self.times is None:
            return width, *own
        return min(max(room // math.prod(own), 1), max(self.times, 16)), width, *own


def in_store(arrays: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The names of these variables, from the metadata of a store's arrays."""
    named = (name for name, one in arrays.items() if KIND in one.get("attributes", {}))
    return [*named, *[FAILED_AT] * (FAILED_AT in arrays and is_failure(arrays[FAILED_AT]))]


def is_failure(document: Mapping[str, Any]) -> bool:
    """Whether an array is ours. An older run may have a parameter of that name."""
    return document.get("attributes", {}).get("long_name") == FAILURE


FAILURE = "time at which the member failed"


def write_rows(grid: Grid, values: np.ndarray, corner: tuple[int, ...], committed: int) -> None:
    """Write anywhere along the first axis. Chunks keep what they hold before it, and their
    `committed` rows after it."""
    size, first, last = grid.chunk[0], corner[0], corner[0] + len(values)
    low, high = first // size * size, min(-(-last // size) * size, max(committed, last))

    def held(start: int, stop: int) -> list[np.ndarray]:
        box = (start, *corner[1:]), (stop - start, *values.shape[1:])
        return [grid.read(*box)] if stop > start else []

    parts = [*held(low, first), values, *held(last, high)]
    grid.write(values if len(parts) == 1 else np.concatenate(parts), (low, *corner[1:]))
