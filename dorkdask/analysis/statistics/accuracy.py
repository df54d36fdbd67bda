"""The measured error of a low-rank run in the units of a field, and what is lost in it.

A run measures its error relative to the whole field. Beside a mean of 288 K, an error of 1e-4 is
0.03 K at every point, however little the members differ there.
"""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from ...store.root import settings_of
from ..matrices.failures import surviving
from ..matrices.field import blocks
from ..matrices.layout import MODE, Layout, read_layout
from ..matrices.outputs import LEVEL, is_output
from ..matrices.provenance import warn_from_task
from ..matrices.roots import energy, squared
from . import rounding

LOST = "NaN where the spread over the members is within the run's error; a smaller tol shows more"

# So many members tell the size of a field, and how many are close to a threshold.
_SAMPLE = 256
_MANY = 0.25


def error_level(layout: Layout) -> xr.Variable | None:
    """The typical error of a value, or None if none was measured.

    At full order it is None too: that error changes smoothly from member to member, so it leaves
    even a far smaller spread intact.
    """
    if layout.modes is None and not is_output(layout.dataset):
        return None
    saved = layout.dataset.data_vars.variables
    kept = saved.get(f"{layout.name}_{LEVEL}", saved.get(LEVEL))
    if kept is not None and set(kept.dims) <= {*layout.stack, *layout.rows}:
        return abs(kept).fillna(0)
    measured = saved.get("measured_error")
    if measured is None or not set(measured.dims) <= set(layout.stack):
        return None
    return measured.fillna(0) * _typical_size(_sample(layout)).fillna(0)


def least_spread(layout: Layout) -> xr.Variable:
    """The spread over the columns, at each point, that rounding or the run's error can make."""
    level, error = rounding.level(layout), error_level(layout)
    return level if error is None else level.where(~(error > level), error)


def remarks(layout: Layout) -> dict[str, str]:
    """The attributes of a statistic that divides by the spread."""
    return {} if error_level(layout) is None else {"comment": LOST}


def doubting(layout: Layout, fraction: xr.Variable, threshold: float | xr.Variable) -> xr.Variable:
    """A `fraction` above a threshold, which warns when it is computed if the error decides it."""
    if (error := error_level(layout)) is None:
        return fraction
    sample = _sample(layout)
    near = abs(blocks(sample) - threshold) < error
    close = (near if sample.present is None else near & sample.present).mean(layout.columns)
    message = (
        f"at some points over {_MANY:.0%} of the members of {layout.name} lie within the run's "
        "error of the threshold, so exceedance shows that error there. The error is about "
        "ds.measured_error times the size of the field; move the threshold by more, or lower tol"
    )
    return xr.apply_ufunc(
        _warned,
        fraction,
        (close > _MANY).chunk(fraction.chunksizes),
        kwargs={"message": message},
        dask="parallelized",
        output_dtypes=[fraction.dtype],
    )


def _warned(values: np.ndarray, doubtful: np.ndarray, message: str) -> np.ndarray:
    if doubtful.any():
        warn_from_task(message)
    return values


def _sample(layout: Layout) -> Layout:
    if layout.column_dim is None or layout.count <= _SAMPLE:
        return surviving(layout)
    chosen = {layout.columns: slice(None, None, math.ceil(layout.count / _SAMPLE))}
    return surviving(read_layout(layout.dataset.isel(chosen).chunk({layout.columns: -1})))


def _typical_size(layout: Layout) -> xr.Variable:
    """The root mean square of each snapshot. Orthonormal modes give it also after a selection."""
    columns = [] if layout.column_dim is None else [layout.columns]
    wide, shape = layout.widened(), settings_of(layout.dataset.attrs).get("shape")
    if shape and rounding.is_orthonormal(layout):
        return (squared(wide.values).sum(MODE).mean(columns) / shape[0]) ** 0.5
    squares = energy(wide) / layout.count if columns else squared(blocks(wide))
    return squares.mean([dim for dim in squares.dims if dim not in layout.stack]) ** 0.5
