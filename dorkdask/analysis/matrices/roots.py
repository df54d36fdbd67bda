"""Small square roots of the Gram matrix of a snapshot, from one pass over its columns.

With the members of a snapshot as the rows of ``A``, a root is a short matrix ``B`` with
``Bᴴ B = Aᴴ A``. It has the norms, singular values and singular vectors in space of ``A``. It comes
from QR factorisations, because the Gram matrix itself would lose half the digits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from ...errors import DorkValueError
from .field import contract
from .layout import MODE, Layout

ROOT = "_root"
POINT = "_point"

# The numbers in the largest root of a full-order snapshot: 512 MB, and minutes for its SVD.
MAX_ROOT_SIZE = 2**26


@dataclass(frozen=True)
class _Summary:
    """Some members: how many, their mean, and a root of their anomalies."""

    count: int
    mean: np.ndarray
    root: np.ndarray


def _triangle(A: np.ndarray) -> np.ndarray:
    """The R of ``A = Q R``, with missing values taken as zero so that they do not spread."""
    finite = np.isfinite(A)
    return np.asarray(np.linalg.qr(A if finite.all() else np.where(finite, A, 0), mode="r"))


def _summarise(
    block: np.ndarray, computing_meta: bool = False, **_: object
) -> _Summary | np.ndarray:
    if computing_meta:
        return block
    # Subtracting one member first makes the spread of identical members exactly zero.
    first = block[..., :1, :]
    anomalies = block - first
    offset = anomalies.mean(axis=-2, keepdims=True)
    anomalies -= offset
    return _Summary(block.shape[-2], first + offset, _triangle(anomalies))


def _merge(parts: _Summary | list[_Summary], **_: object) -> _Summary:
    if not isinstance(parts, list):
        return parts
    count = sum(part.count for part in parts)
    first = parts[0].mean
    mean = first + sum(part.count * (part.mean - first) for part in parts) / count
    between = [math.sqrt(part.count) * (part.mean - mean) for part in parts]
    within = [part.root for part in parts]
    return _Summary(count, mean, _triangle(np.concatenate(within + between, axis=-2)))


def _finish(parts: _Summary | list[_Summary], center: bool, height: int, **_: object) -> np.ndarray:
    total = _merge(parts)
    root = total.root
    if not center:
        root = _triangle(np.concatenate([root, math.sqrt(total.count) * total.mean], axis=-2))
    if root.shape[-2] > height:
        # Few members in many chunks leave more rows than the rank can be.
        s, Vh = np.linalg.svd(root, full_matrices=False)[1:]
        root = (s[..., None] * Vh)[..., :height, :]
    return np.where(np.isfinite(total.mean), root, np.nan)


def flatten(layout: Layout, variable: xr.Variable) -> xr.Variable:
    """Replace the row dimensions with one last dimension in one chunk, in C order."""
    variable = variable.transpose(..., *layout.rows).chunk(dict.fromkeys(layout.rows, -1))
    lead = variable.ndim - len(layout.rows)
    data = variable.data.reshape(*variable.shape[:lead], math.prod(variable.shape[lead:]))
    return xr.Variable((*variable.dims[:lead], POINT), data).chunk({POINT: -1})


def unflatten(layout: Layout, variable: xr.Variable) -> xr.Variable:
    """The inverse of `flatten`."""
    variable = variable.transpose(..., POINT)
    shape = (*variable.shape[:-1], *layout.grid)
    return xr.Variable((*variable.dims[:-1], *layout.rows), variable.data.reshape(shape))


def root(layout: Layout, *, center: bool) -> xr.Variable:
    """A root of each snapshot, or of its anomalies, along ``ROOT`` and the row dimensions."""
    layout = layout.widened()
    inner = POINT if layout.modes is None else MODE
    values = flatten(layout, layout.values) if layout.modes is None else layout.values
    tall = values.transpose(*layout.stack, layout.columns, inner).data
    height = min(tall.shape[-2:])
    if layout.modes is None and height * tall.shape[-1] > MAX_ROOT_SIZE:
        raise DorkValueError(
            f"a full-order snapshot of {tall.shape[-1]:,} points and {layout.count:,} columns is "
            f"too large for an exact SVD. Select part of it, factor it first with decompose, or, "
            f"for error, pass best=False"
        )
    triangle = da.reduction(
        tall,
        _summarise,
        partial(_finish, center=center, height=height),
        combine=_merge,
        axis=-2,
        keepdims=True,
        concatenate=False,
        output_size=height,
        split_every=8,
        dtype=tall.dtype,
        meta=np.empty((0,) * tall.ndim, tall.dtype),
        name="root",
    )
    small = xr.Variable((*layout.stack, ROOT, inner), triangle)
    return unflatten(layout, small) if layout.modes is None else contract(small, layout.modes)


def energy(layout: Layout) -> xr.Variable:
    """The sum of squares over the columns."""
    if layout.modes is None:
        return squared(layout.widened().values).sum(layout.columns, skipna=False)
    return squared(root(layout, center=False)).sum(ROOT, skipna=False)


def squared(variable: xr.Variable) -> xr.Variable:
    """The squared modulus of each entry."""
    return variable.real**2 + variable.imag**2 if variable.dtype.kind == "c" else variable**2
