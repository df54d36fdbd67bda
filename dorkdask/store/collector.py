"""Snapshots that stay in memory."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .. import tall
from ..tall import Tall
from .factors import stored
from .guard import sealed
from .schema import Coordinates, Schema, as_variables


class Collector:
    """Stands in for a `Writer` when there is no store.

    Attributes
    ----------
    blocks
        For each snapshot and matrix, its blocks by their first column.
    """

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self.blocks: dict[tuple[int, str], dict[int, Tall]] = defaultdict(dict)
        self._records: list[dict[str, ArrayLike]] = []
        self._attrs: dict[str, str] = {}

    @property
    def count(self) -> int:
        """The number of whole snapshots."""
        return len(self._records)

    def write(self, name: str, A: Tall, start: int = 0) -> None:
        """As `Writer.write`. The array is kept and not copied."""
        self.write_at(name, A, start, self.count)

    def write_at(self, name: str, A: Tall, start: int, index: int) -> None:
        """As `write`, for the next snapshot or a later one."""
        self.blocks[index, name][start] = A

    def commit(
        self, records: Mapping[str, ArrayLike], status: str = "running", notes: Sequence[str] = ()
    ) -> None:
        """End the snapshot."""
        self._records.append({"measured_error": np.nan, **records})
        if "singular_values" in records:
            self._records[-1]["n_modes"] = np.size(records["singular_values"])
        self._attrs = {"dorkdask_status": status, "dorkdask_notes": json.dumps(list(notes))}

    def add_columns(self, other: "Collector") -> None:
        """Take in what another process of the same run has written."""
        for key, blocks in other.blocks.items():
            self.blocks[key].update(blocks)

    def dataset(self, coords: Coordinates) -> xr.Dataset:
        """All snapshots, with their coordinates in memory. A factor that was chunked stays so."""
        schema, data = self._schema, {}
        rank = max(np.size(record.get("singular_values", ())) for record in self._records)
        large = [self._snapshot(index) for index in range(self.count)]
        for name, (dims, dtype) in schema.variables.items():
            if name in large[0]:
                snapshots = [snapshot.pop(name) for snapshot in large]
            else:
                snapshots = [np.asarray(record[name], dtype) for record in self._records]
            if "mode" in dims:
                snapshots = [_padded(values, rank) for values in snapshots]
            stack = da.stack if any(map(tall.is_chunked, snapshots)) else np.stack
            data[name] = stack(snapshots) if schema.along else snapshots[0]
        labels = xr.Dataset(coords=as_variables(coords)).compute().coords
        return sealed(schema.dataset(data, labels.variables).assign_attrs(self._attrs))

    def _snapshot(self, index: int) -> dict[str, Tall]:
        schema, arrays = self._schema, {}
        matrices = {part.matrix for part in schema.parts}
        whole = {name: self._joined(name, index) for name in matrices}
        for part in schema.parts:
            A = whole[part.matrix]
            rows = A if A.shape[0] == part.size else A[part.offset : part.offset + part.size]
            arrays[part.variable] = stored(part.matrix, rows, tuple(part.rows.values()))
        return arrays

    def _joined(self, name: str, index: int) -> Tall:
        blocks = [A for _, A in sorted(self.blocks[index, name].items())]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, int(name == "field"))


def _padded(values: Tall, rank: int) -> Tall:
    missing = rank - len(values)
    return np.pad(values, [(0, missing)] + [(0, 0)] * (values.ndim - 1)) if missing else values
