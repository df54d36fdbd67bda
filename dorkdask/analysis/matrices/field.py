"""The field as a lazy product of its factors."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.array.slicing import normalize_index

from .layout import MODE, Layout, snapshot_size

# The numbers in one block of a product: 32 MB in double precision.
BLOCK_SIZE = 2**22

# The numbers of a full-order snapshot that are held at once to bring all its members together.
SLAB_SIZE = 2**24


def contract(a: xr.Variable, b: xr.Variable, dim: Hashable = MODE) -> xr.Variable:
    """``xr.dot(a, b, dim=dim)`` with one matrix product for each block, in the chunks given."""
    shared = [name for name in a.dims if name in b.dims and name != dim]
    of_a, of_b = ([name for name in v.dims if name not in (*shared, dim)] for v in (a, b))
    dims = (*shared, *of_a, *of_b)
    axis = {name: i for i, name in enumerate((*dims, dim))}
    operands: list[Any] = []
    for variable, own in ((a, of_a), (b, of_b)):
        variable = _stacked(variable, shared, dim).transpose(*shared, dim, *own)
        operands += [variable.data, [axis[name] for name in variable.dims]]
    dtype = np.result_type(a.dtype, b.dtype)
    product = da.blockwise(
        _multiply_blocks,
        tuple(range(len(dims))),
        *operands,
        shared=len(shared),
        align_arrays=False,
        meta=np.empty((0,) * len(dims), dtype),
    )
    return xr.Variable(dims, product)


def _stacked(variable: xr.Variable, shared: list[Hashable], dim: Hashable) -> xr.Variable:
    """One matrix and all of ``dim`` in each chunk, so that the blocks of two factors line up."""
    return variable.chunk(dict.fromkeys(shared, 1) | {dim: -1})


def _multiply_blocks(a: list[np.ndarray], b: list[np.ndarray], shared: int) -> np.ndarray:
    # Dask's own concatenation would copy each of these single blocks.
    return _multiply(a[0], b[0], shared)


def _multiply(a: np.ndarray, b: np.ndarray, shared: int) -> np.ndarray:
    lead = a.shape[: shared + 1]
    product = a.reshape(*lead, -1).mT @ b.reshape(*lead, -1)
    return product.reshape(lead[:-1] + a.shape[shared + 1 :] + b.shape[shared + 1 :])


def row_chunks(variable: xr.Variable, rows: list[Hashable], points: int) -> dict[Hashable, Any]:
    """Chunks of the row dimensions that hold at most ``points`` points."""
    if not rows:
        return {}
    shape = tuple(variable.sizes[dim] for dim in rows)
    chunks = normalize_chunks("auto", shape, limit=max(1, points), dtype=np.uint8)
    return dict(zip(rows, chunks, strict=True))


def product(modes: xr.Variable, coefficients: xr.Variable) -> xr.Variable:
    """The field in blocks of bounded size, with the column chunks of ``coefficients``."""
    rows = [dim for dim in modes.dims if dim not in coefficients.dims]
    width = math.prod(
        max(chunks) for dim, chunks in coefficients.chunksizes.items() if dim not in modes.dims
    )
    # Columns come last, so that the members of one point are contiguous for sorting and summing.
    return contract(modes.chunk(row_chunks(modes, rows, BLOCK_SIZE // width)), coefficients)


def whole_product(modes: xr.Variable, coefficients: xr.Variable, columns: Hashable) -> xr.Variable:
    """The field in blocks of bounded size, each with all the columns of some points."""
    shared = [dim for dim in modes.dims if dim in coefficients.dims and dim != MODE]
    rows = [dim for dim in modes.dims if dim not in coefficients.dims]
    count = coefficients.sizes[columns]
    if math.prod(modes.sizes[dim] for dim in rows) * count <= BLOCK_SIZE:
        return product(modes, coefficients).chunk({columns: -1})
    # Each block reads the chunks of the coefficients in place; joining them would hold them twice.
    modes = modes.chunk(row_chunks(modes, rows, BLOCK_SIZE // count)).transpose(
        *shared, MODE, *rows
    )
    modes = _stacked(modes, shared, MODE)
    coefficients = _stacked(coefficients, shared, MODE).transpose(*shared, MODE, columns)
    axis = {dim: i for i, dim in enumerate((*shared, *rows, MODE, columns))}
    result = da.blockwise(
        _multiply_across,
        (*(axis[dim] for dim in (*shared, *rows)), len(axis)),
        *(modes.data, [axis[dim] for dim in modes.dims]),
        *(coefficients.data, [axis[dim] for dim in coefficients.dims]),
        new_axes={len(axis): count},
        shared=len(shared),
        align_arrays=False,
        meta=np.empty((0,) * (len(axis) - 1), np.result_type(modes.dtype, coefficients.dtype)),
    )
    return xr.Variable((*shared, *rows, columns), result)


def _multiply_across(a: list[np.ndarray], b: list[list[np.ndarray]], shared: int) -> np.ndarray:
    (modes,), (parts,) = a, b
    edges = np.cumsum([0, *(part.shape[-1] for part in parts)])
    shape = (*modes.shape[:shared], *modes.shape[shared + 1 :], edges[-1])
    result = np.empty(shape, np.result_type(modes, parts[0]))
    for part, start, stop in zip(parts, edges, edges[1:], strict=False):
        result[..., start:stop] = _multiply(modes, part, shared)
    return result


def blocks(layout: Layout) -> xr.Variable:
    """The field in the column chunks of the data, which is the cheapest way to visit all of it."""
    return layout.values if layout.modes is None else product(layout.modes, layout.values)


def field(layout: Layout) -> xr.Variable:
    """The field with whole columns in each chunk, as xskillscore and sorting need."""

    def join(variable: xr.Variable) -> xr.Variable:
        return variable.chunk({dim: -1 for dim in variable.dims if dim == layout.column_dim})

    def from_factors(modes: xr.Variable, coefficients: xr.Variable) -> xr.Variable:
        if layout.column_dim not in coefficients.dims:
            return product(modes, coefficients)
        return whole_product(modes, coefficients, layout.column_dim)

    def from_field(values: xr.Variable) -> xr.Variable:
        return join(values) if snapshot_size(values, layout.stack) <= SLAB_SIZE else values

    if layout.modes is None:
        return xr.Variable(layout.dims, _select_first(from_field, [layout.values], layout.dims))
    sources = [layout.modes, layout.values]
    return xr.Variable(layout.dims, _select_first(from_factors, sources, layout.dims))


class _SameTypeAsDask(type):
    """Xarray refuses to compute chunked arrays together unless their types compare equal."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is da.Array

    def __hash__(cls) -> int:
        return hash(da.Array)


class _SelectFirst(da.Array, metaclass=_SameTypeAsDask):
    """A Dask array that is indexed by indexing the variables it is built from.

    Dask would compute every block that a selection touches, which for one member is the whole
    field. Any other operation gives an ordinary Dask array.
    """

    recipe: tuple[str, Callable[..., xr.Variable], list[xr.Variable], tuple[Hashable, ...]]

    def __getitem__(self, key: Any) -> da.Array:
        name, build, sources, dims = self.recipe
        parts = key if isinstance(key, tuple) else (key,)
        arrays = [part for part in parts if not _is_basic(part)]
        # Assignment to a Dask array changes its name, and then the sources no longer describe it.
        if name != self.name or len(arrays) > 1 or not all(map(_is_vector, arrays)):
            return super().__getitem__(key)
        indexers = dict(zip(dims, normalize_index(parts, self.shape), strict=True))
        selected = [source.isel(indexers, missing_dims="ignore") for source in sources]
        if any(source.size == 0 for source in selected):
            return super().__getitem__(key)
        kept = tuple(dim for dim in dims if any(dim in source.dims for source in selected))
        return _select_first(build, selected, kept)


def _is_basic(part: Any) -> bool:
    return part is Ellipsis or isinstance(part, slice | int | np.integer)


def _is_vector(part: Any) -> bool:
    return isinstance(part, np.ndarray) and part.ndim == 1


def _select_first(
    build: Callable[..., xr.Variable], sources: list[xr.Variable], dims: tuple[Hashable, ...]
) -> da.Array:
    plain = build(*sources).transpose(*dims).data
    array = _SelectFirst(plain.dask, plain.name, plain.chunks, dtype=plain.dtype)
    array.recipe = (plain.name, build, sources, dims)
    return array
