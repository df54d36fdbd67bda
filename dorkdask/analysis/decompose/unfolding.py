"""A labelled array as one matrix for each snapshot, without its masked rows, and the way back."""

import math
from collections.abc import Hashable, Iterator

import dask.array as da
import numpy as np
import xarray as xr

from ... import tall
from ...algebra.factored import as_array, floating
from ...errors import DorkValueError
from ...tall import Tall, chunked
from .decoding import masker, masks_zeros, unpacked

# Snapshots up to this size are loaded, which reads them once. Larger ones stay in chunks.
_LOADED_BYTES = 2**27

# Files often have a whole map in each chunk. As a block of a matrix, that is too thin and too tall.
_LEAST_COLUMNS, _MOST_ROWS = 128, 2**16

# What a row holds, as bits.
_NUMBERS, _NAN, _INFINITY = 1, 2, 4

_DROP = "leave such points out with drop_gaps=True (--drop-gaps)"
_ZEROS = (
    "the file's fill value is 0, as is the default in Zarr format 2, so xarray reads real zeros as "
    "NaN. To keep them, give decompose the path, or data.fillna(0). Only if they stand for gaps: "
)


class Unfolding:
    """The matrices of `data`: their rows are the other dimensions in C order, less the mask.

    `points` is the number of rows of all the variables that are held together.
    """

    def __init__(self, data: xr.DataArray, columns: str, along: str | None, points: int) -> None:
        self._data, self._columns, self._along = data, columns, along
        self._name = data.name or "the data"
        self.rows = {str(d): size for d, size in data.sizes.items() if d not in (columns, along)}
        self.shape = math.prod(self.rows.values()), data.sizes[columns]
        self.count = data.sizes[along] if along else 1
        variable = unpacked(data.variable)
        self._masked = masker(variable)
        self._masks_zeros = masks_zeros(variable)
        self.attrs, self.dtype = variable.attrs, floating(variable.dtype)
        self._batch = _LOADED_BYTES // (points * self.shape[1] * self.dtype.itemsize)
        if data.variable._in_memory:
            self._batch = 1
        elif not self._batch and variable.chunks is None:
            variable = variable.chunk(self._chunks_for(variable))
        self._variable = variable
        self._valid: np.ndarray | None = None
        self._heights: chunked.Chunks = ()
        self._dropping = False

    def _chunks_for(self, variable: xr.Variable) -> dict[Hashable, tuple[int, ...]]:
        """Chunks for a file that was opened without any: its own if it has some, or whole rows."""
        own = variable.encoding.get("preferred_chunks", {})
        if own:
            sizes = tuple(own.get(dim, size) for dim, size in variable.sizes.items())
            wanted = ["auto" if dim != self._along else own.get(dim, 1) for dim in variable.dims]
        else:
            sizes = None
            fixed = {self._along: 1, self._columns: -1}
            wanted = [fixed.get(dim, "auto") for dim in variable.dims]  # type: ignore[call-overload]
        chunks = da.core.normalize_chunks(tuple(wanted), variable.shape, "64MiB", self.dtype, sizes)
        return dict(zip(variable.dims, chunks, strict=True))

    @property
    def valid(self) -> np.ndarray:
        """Whether each point is a row of the matrices, once the first has been made."""
        assert self._valid is not None
        return self._valid

    def __iter__(self) -> Iterator[Tall]:
        for index, matrix in enumerate(self._matrices()):
            if not self._dropping:
                self._check(matrix, index)
            yield self._without_mask(matrix)

    def drop_gaps(self) -> int:
        """Mask the points that lack a value anywhere, and count those of them that have some."""
        seen = np.zeros(self.shape[0], np.uint8)
        for index, matrix in enumerate(self._matrices()):
            holds = _holdings(matrix)
            seen |= holds
            if not (seen == _NUMBERS).any():
                if not (holds == _NUMBERS).any():
                    self._refuse_empty(matrix, index)
                raise self._refusal(
                    f"every point of {self._name} has a gap, so none would be left; fill the "
                    f"gaps, or leave out the labels of {self._columns} that have the most"
                )
        self._valid, self._dropping = seen == _NUMBERS, True
        return int(np.count_nonzero(seen & _NUMBERS) - np.count_nonzero(self._valid))

    def _refusal(self, message: str) -> DorkValueError:
        """The error for values that are missing, which may only seem to be."""
        return DorkValueError(_ZEROS + message if self._masks_zeros else message)

    def _refuse_empty(self, matrix: Tall, index: int) -> None:
        empty = tall.compute(np.isnan(matrix).all(axis=0))
        if empty.all():
            place = f" at {self._where(index)}" if self._along else ""
            raise self._refusal(f"{self._name} is all NaN{place}")
        if empty.any():
            raise self._refusal(
                f"{self._name} is all NaN at {self._where(index, column=int(empty.argmax()))}; "
                f"remove it, as with data.dropna({self._columns!r}, how='all')"
            )

    def _matrices(self) -> Iterator[Tall]:
        for snapshot in self._snapshots():
            array = as_array(snapshot.transpose(*self.rows, self._columns).data)
            matrix = array.reshape(self.shape)
            if tall.is_chunked(matrix):
                matrix = _well_chunked(matrix)
                self._heights = matrix.chunks[0]
                matrix = matrix.map_blocks(self._masked, meta=np.empty((0, 0), matrix.dtype))
            else:
                matrix = self._masked(matrix)
            yield matrix

    def _snapshots(self) -> Iterator[xr.Variable]:
        variable, along = self._variable, self._along
        if along is None:
            yield variable.compute() if self._batch else variable
            return
        # A chunk that spans several snapshots is read once for all of them, if they fit.
        unit = variable.chunksizes.get(along, (1,))[0]
        step = self._batch // unit * unit or self._batch or 1
        for start in range(0, self.count, step):
            batch = variable.isel({along: slice(start, start + step)})
            batch = batch.compute() if self._batch else batch
            yield from (batch.isel({along: i}) for i in range(batch.sizes[along]))

    def _check(self, matrix: Tall, index: int) -> None:
        """Find the mask in the first snapshot, and refuse every other value that is not finite."""
        holds = _holdings(matrix)
        valid, name = holds == _NUMBERS, self._name
        if not valid.any():
            self._refuse_empty(matrix, index)
        if (spoilt := np.flatnonzero(~valid & (holds != _NAN))).size:
            row = int(spoilt[0])
            values = tall.compute(matrix[row])
            infinite = bool(holds[row] & _INFINITY)
            column = int((np.isinf(values) if infinite else np.isnan(values)).argmax())
            raise self._refusal(
                f"{name} is {'infinite' if infinite else 'NaN'} at "
                f"{self._where(index, row, column)}, and {spoilt.size} of {len(valid)} points have "
                f"such gaps. Only a point that is NaN for every {self._columns} is skipped; fill "
                f"the gaps, or {_DROP}. Fill values, and values outside the file's valid range, "
                "count as NaN"
            )
        if self._valid is None:
            self._valid = valid
        elif (changed := np.flatnonzero(valid != self._valid)).size:
            row = int(changed[0])
            masked, present = (0, index) if valid[row] else (index, 0)
            raise self._refusal(
                f"{name} is NaN at {self._where(masked, row)}, but not at {self._where(present)}. "
                f"The mask must not change along {self._along}; {_DROP}"
            )

    def _where(self, index: int, row: int | None = None, column: int | None = None) -> str:
        """A place in the data, by its labels, or by its positions where it has none."""
        at: dict[str, int] = {self._along: index} if self._along else {}
        if column is not None:
            at[self._columns] = column
        if row is not None:
            place = np.unravel_index(row, tuple(self.rows.values()))
            at.update(zip(self.rows, map(int, place), strict=True))
        return ", ".join(f"{dim}={_label(self._data[dim].values[i])}" for dim, i in at.items())

    def _masks(self) -> list[np.ndarray]:
        return [self.valid[start:stop] for start, stop in chunked.bounds(self._heights)]

    def _without_mask(self, matrix: Tall) -> Tall:
        if self.valid.all():
            return matrix
        if not tall.is_chunked(matrix):
            return matrix[self.valid]
        valid = chunked.with_chunks(self.valid[:, None], self._heights)
        chunks = tuple(int(mask.sum()) for mask in self._masks()), matrix.chunks[1]
        meta = np.empty((0, 0), matrix.dtype)
        return chunked.tidy(da.map_blocks(_kept, matrix, valid, chunks=chunks, meta=meta))

    def with_mask(self, U: Tall) -> Tall:
        """Modes with a row of NaN for each row that was left out."""
        if self.valid.all():
            return U
        if not tall.is_chunked(U):
            return _spread(U, self.valid)
        masks, width = self._masks(), U.shape[1]
        blocks = (chunked.block(U, i) for i in range(U.numblocks[0]))
        none = np.empty((0, width), U.dtype)
        calls = [(_spread, next(blocks) if mask.any() else none, mask) for mask in masks]
        return chunked.build("mask", calls, [U], self._heights, width, U.dtype)


def _holdings(matrix: Tall) -> np.ndarray:
    return tall.compute(
        np.isfinite(matrix).any(axis=1) * np.uint8(_NUMBERS)
        + np.isnan(matrix).any(axis=1) * np.uint8(_NAN)
        + np.isinf(matrix).any(axis=1) * np.uint8(_INFINITY)
    )


def _well_chunked(matrix: da.Array) -> da.Array:
    heights: list[int] = []
    for height in matrix.chunks[0]:
        parts = math.ceil(height / _MOST_ROWS)
        heights += ((height + i) // parts for i in range(parts))
    widths = chunked.merged(matrix.chunks[1], _LEAST_COLUMNS)
    return matrix.rechunk((tuple(heights), widths), method="tasks")


def _kept(block: np.ndarray, valid: np.ndarray) -> np.ndarray:
    return block[valid[:, 0]]


def _spread(U: np.ndarray, valid: np.ndarray) -> np.ndarray:
    whole = np.full((len(valid), U.shape[1]), np.nan, U.dtype)
    whole[valid] = U
    return whole


def _label(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return str(value)
