"""Snapshots that stay in memory."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Self

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .. import tall
from ..tall import Tall
from .factors import stored
from .guard import sealed
from .outputs import OUTPUT_TIME
from .schema import Coordinates, Schema, as_variables
from .times import decoded
from .writer import Writer

Kept = dict[tuple[str, str], dict[str, np.ndarray]]
"""The arrays that were kept, by their checkpoint and name."""


class Collector:
    """A `Writer` without a store. A task on a worker writes to one of its own, without a schema.

    Attributes
    ----------
    blocks
        For each snapshot and matrix, its blocks by their first column.
    outputs
        For each, its blocks by their first output time and member.
    """

    durable = False
    name_checkpoint = staticmethod(Writer.name_checkpoint)

    def __init__(self, schema: Schema | None, count: int = 0, held: Kept | None = None) -> None:
        self._given, self.count, self._held = schema, count, held or {}
        self.blocks: dict[tuple[int, str], dict[int, Tall]] = defaultdict(dict)
        self.outputs: dict[str, dict[tuple[int, int], np.ndarray]] = defaultdict(dict)
        self._kept: Kept = {}
        self._records: list[dict[str, ArrayLike]] = []
        self._attrs: dict[str, str] = {}
        self._checkpoint: object = None

    def __getstate__(self) -> dict[str, object]:
        """What a task was given does not travel back."""
        return vars(self) | {"_held": {}}

    @property
    def _schema(self) -> Schema:
        assert self._given is not None
        return self._given

    @property
    def width(self) -> int:
        """As for a `Writer`."""
        return self._schema.width

    def write(self, name: str, A: Tall, start: int = 0) -> None:
        """As `Writer.write`. The array is kept and not copied."""
        self.write_at(name, A, start, self.count)

    def write_at(self, name: str, A: Tall, start: int, index: int) -> None:
        """As `write`, for the next snapshot or a later one."""
        self.blocks[index, name][start] = A

    def write_outputs(self, arrays: Mapping[str, np.ndarray], start: int, first: int) -> None:
        """As `Writer.write_outputs`."""
        for name, values in arrays.items():
            self.outputs[name][first, start] = values

    def write_labels(self, labels: Mapping[str, np.ndarray], start: int) -> None:
        """They are given to `dataset` instead."""

    def together(self) -> AbstractContextManager[Self]:
        """There is no disk to wait for."""
        return nullcontext(self)

    def for_tasks(self) -> Self:
        """Threads share it."""
        return self

    def shut_out_tasks(self) -> None:
        """No task outlives the attempt that has this."""

    def keep(self, checkpoint: str, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        """As `Writer.keep`."""
        self._kept[checkpoint, name] = dict(arrays)

    def kept(self, checkpoint: str, name: str, needed: bool = True) -> dict[str, np.ndarray]:
        """As `Writer.kept`."""
        arrays = self._kept.get((checkpoint, name)) or self._held.get((checkpoint, name), {})
        assert arrays or not needed
        return dict(arrays)

    def holdings(self, checkpoint: str) -> list[str]:
        """As `Writer.holdings`."""
        return [name for own, name in list(self._kept) if own == checkpoint]

    def lend(self, keys: Iterable[tuple[str, str]]) -> Kept:
        """What a task on a worker needs of the checkpoints."""
        return {key: self._kept[key] for key in keys if key in self._kept}

    def append(self, snapshots: Sequence[Mapping[str, ArrayLike]]) -> None:
        """End the next snapshots."""
        for records in snapshots:
            self._records.append({"measured_error": np.nan, **records})
            if "singular_values" in records:
                self._records[-1]["n_modes"] = np.size(records["singular_values"])
        self.count += len(snapshots)

    def commit(
        self,
        records: Mapping[str, ArrayLike] | None,
        status: str = "running",
        notes: Sequence[str] = (),
        checkpoint: Mapping[str, object] | None = None,
        tidy: bool = True,
    ) -> None:
        """As `Writer.commit`."""
        self.append([] if records is None else [records])
        self._attrs = {"dorkdask_status": status, "dorkdask_notes": json.dumps(list(notes))}
        if checkpoint is not None:
            self._checkpoint = checkpoint["name"]
            self.roll_back()

    def roll_back(self) -> None:
        """Drop what is kept for any checkpoint but the last that was committed."""
        self._kept = {key: kept for key, kept in self._kept.items() if key[0] == self._checkpoint}

    def tidy(self) -> None:
        """A commit has done that."""

    def absorb(self, other: "Collector") -> None:
        """Take in what another process of the same run has written."""
        for key, blocks in other.blocks.items():
            self.blocks[key].update(blocks)
        for name, pieces in other.outputs.items():
            self.outputs[name].update(pieces)
        self._kept |= vars(other)["_kept"]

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
            shape = (rank, *snapshots[0].shape[1:]) if "mode" in dims else snapshots[0].shape
            data[name] = _stacked(snapshots, shape) if schema.along else snapshots[0]
        data[OUTPUT_TIME] = times = np.asarray(self._records[-1].get(OUTPUT_TIME, ()))
        data |= {name: self._output(name, len(times)) for name in schema.outputs}
        labels = xr.Dataset(coords=as_variables(coords)).compute().coords
        return sealed(decoded(schema.dataset(data, labels.variables)).assign_attrs(self._attrs))

    def _output(self, name: str, times: int) -> np.ndarray:
        """Each block is let go once it is copied. Later ones replace the totals of earlier ones."""
        schema, pieces = self._schema.outputs[name], self.outputs.pop(name)
        along = (times,) * (schema.times is not None)
        whole = np.empty((*along, self._schema.size, *schema.shape), schema.dtype)
        for first, start in sorted(pieces):
            values = pieces.pop((first, start))
            rows = whole[first : first + len(values), start:] if along else whole[start:]
            rows[tuple(map(slice, values.shape))] = values
        return whole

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
        blocks = [A for _, A in sorted(self.blocks.pop((index, name)).items())]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, int(name == "field"))


def _stacked(snapshots: list[Tall], shape: tuple[int, ...]) -> Tall:
    """Padded with zeros to one shape. Each is let go once it is copied."""
    if any(map(tall.is_chunked, snapshots)):
        lacking = ([(0, n - m) for n, m in zip(shape, A.shape, strict=True)] for A in snapshots)
        pairs = zip(snapshots, lacking, strict=True)
        return da.stack([np.pad(A, more) if np.any(more) else A for A, more in pairs])
    whole = np.zeros((len(snapshots), *shape), np.result_type(*{A.dtype for A in snapshots}))
    while snapshots:
        A = snapshots.pop()
        whole[len(snapshots), ...][tuple(map(slice, A.shape))] = A
    return whole


Sink = Writer | Collector
"""Where snapshots and checkpoints go. Only one that is `durable` can be resumed from."""
