"""The dataset that snapshots make: its variables, labels and chunks."""

import json
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.metadata import version

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import DorkValueError
from ..tall import Tall
from .outputs import OUTPUT_ERROR, OUTPUT_TIME, OutputSchema
from .times import encoded

Coordinates = Mapping[str, object] | Mapping[Hashable, object]
"""What `xarray.Dataset` takes as ``coords``. Those along the columns may be lazy, or a range."""

_CHUNK_BYTES, _MODES_IN_CHUNK = 2**23, 8

# A field may inherit these from a file. Readers would apply them to values that are not packed.
_PACKING = ("scale_factor", "add_offset", "missing_value", "_FillValue", "_Unsigned", "dtype")

_FORMAT_3 = (
    "origin",
    "outputs",
    "on_failure",
    "estimate",
)
"""The settings of runs that a reader of format 2 would misread. Any other new setting only stops it
from resuming, since it compares them all."""

KEYED = "dorkdask_keyed"
"""The attribute which says that the state was a dict of one field."""

IN_UNITS = ("singular_values", "residual", "anomaly_norm")
"""The small variables that have the units of the field."""

_LONG_NAMES = {
    "modes": "orthonormal modes",
    "singular_values": "singular values",
    "n_modes": "number of modes",
    "discarded": "relative error discarded so far",
    "sampling_error": "relative error of sampled terms",
    "measured_error": "relative error against members run at full order",
    OUTPUT_ERROR: "relative error of each output so far, against members run at full order",
    "member_error": "estimated relative error of each member",
    "residual": "norm of what was left out",
    "anomaly_norm": "norm of the data less its mean",
}


@cache
def _versions() -> str:
    packages = ("dorkdask", "dask", "distributed", "numpy", "scipy", "xarray", "zarr")
    return json.dumps({package: version(package) for package in packages})


def as_variables(coords: Coordinates) -> dict[Hashable, xr.Variable]:
    """Coordinates as bare variables, of which none is computed, and a range is not written out."""
    if isinstance(coords, xr.Coordinates):
        return dict(coords.variables)
    return {
        name: xr.Variable((name,), pd.RangeIndex(value.start, value.stop, value.step))
        if isinstance(value, range)
        else xr.as_variable(value, name, auto_convert=False)
        for name, value in coords.items()
    }


@dataclass(frozen=True)
class FieldSchema:
    """One named field: its dimensions in C order with their sizes, and its attributes."""

    dims: dict[str, int] = field(default_factory=dict)
    attrs: Mapping[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Part:
    """A large variable, which holds the rows of a matrix from `offset` on, on the grid `rows`."""

    variable: str
    matrix: str
    rows: dict[str, int]
    attrs: Mapping[str, object]
    offset: int = 0

    @property
    def size(self) -> int:
        """The number of rows."""
        return math.prod(self.rows.values())


@dataclass(frozen=True)
class Schema:
    """What all snapshots of one dataset share.

    Attributes
    ----------
    rows
        The dimensions that make the rows, in C order, with their sizes. Unused with `fields`.
    columns, size
        The dimension of the columns, and its size.
    along
        The dimension of the snapshots, or None for a single one. If it has no coordinate from the
        start, it is one of the `records`.
    rank
        The rank if it cannot change.
    records
        The numbers that are given with each snapshot.
    writers
        How many processes will share the columns.
    fields
        The named fields, whose rows are stacked in this order.
    member_error
        Whether each snapshot has a number for each column, which is written in blocks.
    chunk_width
        The columns in a chunk, if the caller chooses them.
    ignore_case
        Whether variables' names must differ in more than their case, as some disks demand.
    orthonormal
        Whether the modes of a single field are.
    keyed
        Whether a single field came in a dict, and so may be asked for by its name.
    outputs, measured_outputs
        The variables that are not along the snapshots, and those of them whose error is recorded.
    """

    rows: dict[str, int]
    columns: str
    size: int
    dtype: np.dtype
    settings: Mapping[str, object]
    along: str | None = "time"
    low_rank: bool = True
    rank: int | None = None
    records: tuple[str, ...] = ()
    name: str = "u"
    attrs: Mapping[str, object] = field(default_factory=dict)
    writers: int = 1
    fields: Mapping[str, FieldSchema] | None = None
    member_error: bool = False
    chunk_width: int | None = None
    ignore_case: bool = False
    orthonormal: bool = True
    keyed: bool = False
    outputs: Mapping[str, OutputSchema] = field(default_factory=dict)
    measured_outputs: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        sizes: dict[str, int] = {}
        others = (self.columns, self.along, "mode")
        for name, one in (self.fields or {}).items():
            if not isinstance(name, str) or not name or name.startswith("__") or {*name} & {*"/\\"}:
                raise DorkValueError(
                    f"a field cannot be called {name!r}; use text that has no slash and does not "
                    "start with two underscores"
                )
            for dim, size in one.dims.items():
                if dim in others:
                    raise DorkValueError(
                        f"field {name!r} cannot have a dimension {dim!r}; rename it"
                    )
                if sizes.setdefault(dim, size) != size:
                    raise DorkValueError(
                        f"the dimension {dim!r} has size {size} in field {name!r} and {sizes[dim]} "
                        "in an earlier one; give the two different names"
                    )
        for name in self.fields or ():
            if name in sizes or name in others:
                raise DorkValueError(f"{name!r} names both a field and a dimension; rename one")

    @cached_property
    def parts(self) -> list[Part]:
        """The large variables, with those of the fields first."""
        state, columns = "modes" if self.low_rank else "field", {self.columns: self.size}
        parts = [] if self.fields else [Part(state, state, self.rows, self._state_attrs)]
        key, taken, offset = str.casefold if self.ignore_case else str, {"n_modes"}, 0
        for name, one in (self.fields or {}).items():
            variable = f"{name}_{state}"
            while key(variable) in taken:  # above all for a field called n
                variable += "_"
            taken.add(key(variable))
            parts.append(Part(variable, state, one.dims, one.attrs, offset))
            offset += parts[-1].size
        if self.low_rank:
            attrs = {} if self.fields else self.attrs
            parts.append(Part("coefficients", "coefficients", columns, attrs))
        if self.member_error:
            parts.append(Part("member_error", "member_error", columns, _named("member_error")))
        return parts

    @property
    def _state_attrs(self) -> Mapping[str, object]:
        modes = _named("modes") if self.orthonormal else {"long_name": "modes"}
        return modes if self.low_rank else self.attrs

    @property
    def sizes(self) -> dict[str, int]:
        """The size of each dimension of the rows and columns."""
        rows = {dim: size for part in self.parts for dim, size in part.rows.items()}
        return rows | {self.columns: self.size}

    @cached_property
    def variables(self) -> dict[str, tuple[tuple[str, ...], np.dtype]]:
        """The dimensions of each variable within one snapshot, and its type."""
        variables: dict[str, tuple[tuple[str, ...], np.dtype]] = {}
        for part in self.parts:
            if part.matrix == "member_error":
                variables[part.variable] = (self.columns,), np.dtype(float)
            else:
                first = "mode" if self.low_rank else self.columns
                variables[part.variable] = (first, *part.rows), self.dtype
        if self.low_rank:
            variables["singular_values"] = ("mode",), np.finfo(self.dtype).dtype
            variables["n_modes"] = (), np.dtype(np.int64)
        if self.measured_outputs:
            variables[OUTPUT_ERROR] = ("output",), np.dtype(float)
        return variables | {name: ((), np.dtype(float)) for name in self.records}

    @property
    def width(self) -> int:
        """The columns in a chunk.

        Unless they would be tiny, each writer gets several, so that a different number of writers
        can share them evenly when the run is resumed.
        """
        if self.chunk_width is not None:
            return min(self.chunk_width, self.size)
        rows = sum(part.size for part in self.parts if part.matrix == "field")
        size = self.size * (rows or self.rank or _MODES_IN_CHUNK) * self.dtype.itemsize
        count = max(size / _CHUNK_BYTES, min(size / 2**16, max(12, 4 * self.writers)), 3)
        return math.ceil(self.size / (math.ceil(count / self.writers) * self.writers))

    def chunks(self, name: str) -> tuple[int, ...]:
        """The shape of a variable's chunks."""
        dims = self.variables[name][0]
        part = next((part for part in self.parts if part.variable == name), None)
        sizes = {**self.sizes, "mode": self.rank or _MODES_IN_CHUNK, self.columns: self.width}
        sizes |= {"output": len(self.measured_outputs)} if name == OUTPUT_ERROR else {}
        if part and part.matrix == "modes" and part.rows:
            first, size = next(iter(part.rows.items()))
            needed = math.prod(sizes[dim] for dim in dims) * self.dtype.itemsize / _CHUNK_BYTES
            sizes[first] = math.ceil(size / math.ceil(needed / 2))
        snapshots = 1 if part else 64 if dims else 512
        return (snapshots,) * bool(self.along) + tuple(sizes[dim] for dim in dims)

    def dataset(
        self, data: Mapping[str, Tall], coords: Mapping[Hashable, xr.Variable]
    ) -> xr.Dataset:
        """The dataset of these arrays, each with the dimensions that it has in a store."""
        attrs = {name: _named(name) for name in self.variables}
        for part in self.parts:
            attrs[part.variable] = {k: v for k, v in part.attrs.items() if k not in _PACKING}
        if "units" in self.attrs and not self.fields:
            for name in attrs.keys() & IN_UNITS:
                attrs[name]["units"] = self.attrs["units"]
        if clash := [name for name in coords if name in self.variables]:
            raise DorkValueError(
                f"the result has a variable {clash[0]!r}, so no coordinate or parameter can have "
                "that name; rename it"
            )
        along = (self.along,) if self.along else ()
        variables = {
            name: xr.Variable(along + dims, data[name], attrs[name])
            for name, (dims, _) in self.variables.items()
        }
        for name, one in self.outputs.items():
            variables[name] = xr.Variable(one.dims(name, self.columns), data[name], one.attrs)
        if self.has_output_times:
            coords = {**coords, OUTPUT_TIME: xr.Variable(OUTPUT_TIME, data[OUTPUT_TIME])}
        if self.low_rank:
            modes = xr.Variable("mode", np.arange(1, 1 + data["singular_values"].shape[-1]))
            coords = {**coords, "mode": modes}
        return encoded(xr.Dataset(variables, coords, self.global_attrs))

    @property
    def has_output_times(self) -> bool:
        """Whether an output is a series."""
        return any(one.times is not None for one in self.outputs.values())

    @property
    def format(self) -> int:
        """The oldest format whose readers get this dataset right."""
        if any(key in self.settings for key in _FORMAT_3):
            return 3
        return 2 if self.fields else 1

    @property
    def global_attrs(self) -> dict[str, int | str]:
        """The attributes of a dataset that has just been started."""
        fields = [
            {"name": name, "variable": part.variable, "dims": list(part.rows)}
            for name, part in zip(self.fields or (), self.parts, strict=False)
        ]
        return {
            "dorkdask_format": self.format,
            "dorkdask_status": "running",
            "dorkdask_variable": self.name,
            "dorkdask_rows": json.dumps([dim for dim in self.sizes if dim != self.columns]),
            **({"dorkdask_fields": json.dumps(fields)} if fields else {}),
            **({KEYED: 1} if self.keyed and not fields else {}),
            "dorkdask_columns": self.columns,
            "dorkdask_along": self.along or "",
            "dorkdask_settings": json.dumps(self.settings),
            "dorkdask_versions": _versions(),
            "dorkdask_notes": "[]",
        }


def _named(variable: str) -> dict[str, object]:
    return {"long_name": _LONG_NAMES[variable]} if variable in _LONG_NAMES else {}
