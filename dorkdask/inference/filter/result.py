"""The dataset of a filter: what it has beside the factors, and how that is written."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
import xarray as xr

from ...errors import DorkValueError
from ...model import Values
from ...store import Collector, Place, Schema, Sink, Writer
from ...store.chunks import Grid
from ...store.schema import Coordinates
from ...tall import Tall

Shapes = Mapping[str, tuple[int, ...]]

_RECORDS = {
    "chi_square": "squared innovations over their expected variance, for each reading",
    "failed": "members that failed, and were replaced",
}
_OF_OUTPUTS = {
    "innovation": "reading less the mean of the forecast",
    "spread": "standard deviation of the forecast",
}


@dataclass(frozen=True)
class FilterSchema(Schema):
    """Each snapshot also has the parameters that are `estimated`, and records of the outputs."""

    estimated: Shapes = field(default_factory=dict)
    observed: Shapes = field(default_factory=dict)

    @classmethod
    def of(cls, plain: Schema, estimated: Shapes, observed: Shapes, **more: Any) -> Self:
        """From the schema of a run."""
        given = {one.name: getattr(plain, one.name) for one in fields(plain)} | more
        given |= {"records": ("time", "measured_error", *_RECORDS), "member_error": False}
        records = {*_RECORDS, *(f"{name}_{kind}" for name in observed for kind in _OF_OUTPUTS)}
        if clash := records & {*estimated}:
            raise DorkValueError(f"the result has a variable {min(clash)!r}; rename that parameter")
        return cls(**given, estimated=estimated, observed=observed)

    @property
    def added(self) -> dict[str, dict[str, int]]:
        """Those variables, with their dimensions within a snapshot."""

        def dims(name: str, shape: tuple[int, ...]) -> dict[str, int]:
            return {f"{name}_dim_{axis}": size for axis, size in enumerate(shape)}

        members = {self.columns: self.size}
        return {name: members | dims(name, shape) for name, shape in self.estimated.items()} | {
            f"{name}_{kind}": dims(name, shape)
            for name, shape in self.observed.items()
            for kind in _OF_OUTPUTS
        }

    @property
    def variables(self) -> dict[str, tuple[tuple[str, ...], np.dtype]]:
        added = {name: (tuple(dims), np.dtype(float)) for name, dims in self.added.items()}
        return {**Schema.variables.func(self), **added}  # type: ignore[attr-defined]

    def chunks(self, name: str) -> tuple[int, ...]:
        if not (dims := self.added.get(name)):
            return super().chunks(name)
        return 1, *(self.width if dim == self.columns else size for dim, size in dims.items())

    def dataset(
        self, data: Mapping[str, Tall], coords: Mapping[Hashable, xr.Variable]
    ) -> xr.Dataset:
        ds = super().dataset(data, coords)
        names = {f"{n}_{kind}": text for n in self.observed for kind, text in _OF_OUTPUTS.items()}
        for name, text in (_RECORDS | names).items():
            ds.variables[name].attrs["long_name"] = text
        return ds.set_coords(list(self.estimated))


def created(schema: FilterSchema, place: Place | None, coords: Coordinates) -> Sink:
    """A sink without snapshots. It replaces the store."""
    if place is None:
        return Collector(schema)
    writer = Writer.create(place, schema, coords, "threads")
    for name, dims in schema.added.items():
        writer.root.arrays[name]["shape"] = [0, *dims.values()]
    return writer


def _write(writer: Writer, name: str, A: np.ndarray, start: int = 0) -> None:
    grid = Grid.of(writer.place, name, writer.root.arrays[name])
    grid.write(A[None], (writer.count, start, *(0,) * (A.ndim - 1)))


def write_estimates(sink: Sink, values: Values, start: int) -> None:
    """Those of one chunk of members, for the next snapshot."""
    for name, A in values.items():
        if isinstance(sink, Writer):
            _write(sink, name, A, start)
        else:
            sink.write_at(f"estimate of {name}", A, start, sink.count)


def append(sink: Sink, schema: FilterSchema, records: dict[str, np.ndarray]) -> None:
    """End the next snapshot, whose blocks are written."""
    if isinstance(sink, Writer):
        for name in [name for name in records if schema.added.get(name)]:
            _write(sink, name, records.pop(name))
    else:

        def joined(name: str) -> np.ndarray:
            blocks = sink.blocks.pop((sink.count, name))
            return np.concatenate([blocks[start] for start in sorted(blocks)])

        records |= {name: joined(f"estimate of {name}") for name in schema.estimated}
        # Now and not at the end, so that the next cycle has the blocks' memory.
        sink.write("coefficients", joined("coefficients"))
    sink.append([records])
