"""Statistics of a crossing, whose NaN is not a gap but a time after the end of the run.

So a member that never crosses has its place in the order, which quantiles and exceedance need, but
no value, which moments need.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ...errors import DorkValueError, warn
from ..matrices.failures import presence
from ..matrices.layout import Layout, read_layout, widen
from ..matrices.outputs import UNTIL

# Later than any time, yet finite, so that a quantile can give it a weight of zero.
_LATE = 1e300


@dataclass(frozen=True)
class Censoring:
    """Those that never cross: how many members, where, and up to which time that is known."""

    members: int
    where: xr.Variable
    until: float


def censoring(layout: Layout) -> Censoring | None:
    """None unless this is a crossing that some members lack, though they did not fail."""
    if not layout.is_crossing:
        return None
    raw = read_layout(layout.dataset)
    times, present = raw.computed(raw.values), presence(raw)
    never = times.isnull() if present is None else times.isnull() & raw.computed(present)
    if not times.isnull().any() and (zeros := int((times == 0).sum())):
        warn(
            f"{layout.name} is exactly 0 in {zeros:,} places, which is what ds.fillna(0) makes "
            "of members that never cross; if that is why, fill the other variables alone"
        )
    if not never.any():
        return None
    members = int(never.any(set(never.dims) - {layout.columns}).sum())
    until = times.attrs.get(UNTIL, times.fillna(-np.inf).max())
    return Censoring(members, never.any(layout.columns), float(until))


def ordered(layout: Layout) -> Layout:
    """The crossing with a very late time for each member that has none."""
    return replace(layout, values=widen(layout.values).fillna(_LATE))


def known(
    layout: Layout, found: Censoring, result: xr.Variable, times: xr.Variable, what: str
) -> xr.Variable:
    """`result`, but NaN where it rests on `times` that lie after the end."""
    unknown = layout.computed((times > found.until) & found.where)
    if unknown.any():
        warn(
            f"{_never(layout, found)}, and count as later than {found.until:g}; so {what} beyond "
            "that is NaN. Run for longer to find it"
        )
    return result.where(~unknown)


def warn_of_no_value(layout: Layout, what: str) -> None:
    """Explain why a moment is NaN."""
    if found := censoring(layout):
        warn(f"{_never(layout, found)}, so the {what} is NaN. {_remedy(layout)}")


def require_values(layout: Layout, what: str) -> None:
    """Refuse an analysis of the variance of times of which some are unknown."""
    if found := censoring(layout):
        raise DorkValueError(
            f"{_never(layout, found)}, so it has no variance for {what} to share out, and leaving "
            "them out would describe other parameters than the run's. Run for longer, or ask about "
            f"the time within the run, ds.assign({layout.name}=ds.{layout.name}.fillna(END))"
        )


def _never(layout: Layout, found: Censoring) -> str:
    return f"{found.members:,} of {layout.count:,} members never reach {layout.name}"


def _remedy(layout: Layout) -> str:
    return (
        "quantile and exceedance count them as late. For those alone that do reach it, select "
        f"ds.dropna({layout.columns!r}, subset=[{layout.name!r}]) from the run"
    )
