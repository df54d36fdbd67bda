"""How much of a field is rounding.

Factors hold no value exactly. A point that was zero in all members comes back as noise, whose size
is set by the whole snapshot and not by that point.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from ...store.guard.marks import is_untouched
from ..matrices.field import contract
from ..matrices.layout import MODE, Layout, widen
from ..matrices.provenance import claims_orthonormality
from ..matrices.roots import squared

# Householder's QR can leave a few hundred roundings of a whole member in a single row. Double
# precision has room to allow for that everywhere. In single precision it would hide real values.
_WORST_ROW = 1024 * float(np.finfo(np.float64).eps)

_ROUNDINGS = 4


def level(layout: Layout) -> xr.Variable:
    """The spread over the columns, at each point, that rounding alone can make."""
    if layout.modes is None:
        return level_of(layout.values, layout.columns)
    by_point, by_column = _bound(layout, layout.modes)
    return contract(_rms(by_column, layout.columns), by_point)


def level_of(values: xr.Variable, columns: str) -> xr.Variable:
    """As `level`, for values that are each rounded by themselves."""
    eps = np.finfo(values.dtype if values.dtype.kind in "fc" else np.float64).eps
    return float(eps) * _rms(widen(values), columns)


def lowered(layout: Layout) -> Layout:
    """The field less its rounding, so that no value is above a number that it should equal."""
    if layout.modes is None:
        return layout
    by_point, by_column = _bound(layout, layout.modes)
    modes, values = (
        xr.Variable.concat([factor, more.transpose(*factor.dims).astype(layout.dtype)], MODE)
        for factor, more in ((layout.modes, -by_point), (layout.values, by_column))
    )
    return replace(layout, modes=modes.chunk({MODE: -1}), values=values.chunk({MODE: -1}))


def _bound(layout: Layout, modes: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    """Two factors whose product bounds the rounding of each value."""
    norms = _norms(layout, modes)
    values = widen(layout.values) * norms
    share = _length(widen(modes) / norms.where(norms > 0, 1))
    eps = _ROUNDINGS * math.sqrt(modes.sizes[MODE]) * float(np.finfo(layout.dtype).eps)
    typical = squared(share).mean(layout.rows, skipna=True) ** 0.5
    by_point = [_WORST_ROW + eps * (share + typical), eps + 0 * share]
    by_column = [_length(values), _length(values - values.isel({layout.columns: 0}))]
    return xr.Variable.concat(by_point, MODE), xr.Variable.concat(by_column, MODE)


def is_orthonormal(layout: Layout) -> bool:
    """Whether the modes are orthonormal ones, or a selection from such."""
    return claims_orthonormality(layout.dataset.variables["modes"])


def _norms(layout: Layout, modes: xr.Variable) -> xr.Variable:
    """The size of each mode when it was computed, which a selection of points no longer shows."""
    saved = layout.dataset.variables["modes"]
    if is_orthonormal(layout):
        return xr.Variable((), 1.0)
    norms = squared(widen(modes)).sum(layout.rows, skipna=True) ** 0.5
    # Those of a named field are some rows of orthonormal modes, times one scale.
    return norms.max(MODE) if is_untouched(saved) else norms


def _length(vectors: xr.Variable) -> xr.Variable:
    return squared(vectors).sum(MODE, skipna=False) ** 0.5


def _rms(values: xr.Variable, columns: str) -> xr.Variable:
    return squared(values).mean(columns, skipna=False) ** 0.5
