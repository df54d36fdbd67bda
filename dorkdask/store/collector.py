"""Snapshots that stay in memory."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from .. import tall
from ..tall import Tall
from .factors import stored
from .schema import LARGE, Schema


class Collector:
    """Stands in for a `Writer` when there is no store."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._parts: dict[str, dict[int, list[Tall]]] = defaultdict(dict)
        self._records: list[dict[str, Any]] = []
        self._attrs: dict[str, str] = {}

    def write(self, name: str, A: Tall, start: int = 0) -> None:
        """Keep ``U``, or ``Z`` or the dense state from column `start` on, for the next snapshot."""
        self._parts[name].setdefault(start, []).append(A)

    def commit(
        self, records: Mapping[str, Any], status: str = "running", notes: Sequence[str] = ()
    ) -> None:
        """End the snapshot."""
        self._records.append(dict(records))
        if "singular_values" in records:
            self._records[-1]["n_modes"] = len(records["singular_values"])
        self._attrs = {"dorkdask_status": status, "dorkdask_notes": json.dumps(list(notes))}

    def add_columns(self, other: "Collector") -> None:
        """Take in what another process of the same run has written."""
        for name, parts in other._parts.items():
            self._parts[name].update(parts)

    def dataset(self, coords: Mapping[Any, Any]) -> xr.Dataset:
        """All snapshots. A factor that was chunked stays so."""
        schema, data = self._schema, {}
        rank = max(record.get("n_modes", 0) for record in self._records)
        for name, (dims, dtype) in schema.variables.items():
            if name in LARGE:
                snapshots = [self._joined(name, i) for i in range(len(self._records))]
            else:
                snapshots = [np.asarray(record[name], dtype) for record in self._records]
            if "mode" in dims:
                snapshots = [_padded(values, rank) for values in snapshots]
            stack = da.stack if any(map(tall.is_chunked, snapshots)) else np.stack
            data[name] = stack(snapshots) if schema.along else snapshots[0]
        return schema.dataset(data, coords).assign_attrs(self._attrs)

    def _joined(self, name: str, index: int) -> Any:
        rows = tuple(self._schema.rows.values())
        parts = [stored(name, A[index], rows) for _, A in sorted(self._parts[name].items())]
        axis = 0 if name == "field" else 1
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)


def _padded(values: Any, rank: int) -> Any:
    missing = rank - len(values)
    return np.pad(values, [(0, missing)] + [(0, 0)] * (values.ndim - 1)) if missing else values
