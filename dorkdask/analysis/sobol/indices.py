"""The indices of every snapshot and field, with their labels."""

from collections.abc import Iterator

import dask.array as da
import numpy as np
import xarray as xr

from ... import checks
from ...errors import DorkValueError, collecting, warn
from ..matrices.failures import surviving, warn_of_failures, warning_once
from ..matrices.fields import gathered, is_named, layouts
from ..matrices.labels import show
from ..matrices.layout import MODE, Layout
from ..matrices.roots import POINT, flatten
from ..statistics import accuracy, crossings
from .parameters import Chosen, inputs_of
from .variances import Snapshot, designs, variances

PARAMETER = "parameter"

_WARN_ABOVE = 0.05
# A snapshot of more bytes is read again for each pass over its members.
_MOST_HELD = 2**29

_MEANINGS = {
    "first": "first-order Sobol index",
    "total": "total Sobol index",
    "unexplained": "unexplained share of the variance",
}


def sobol(ds: xr.Dataset, parameters: Chosen) -> xr.Dataset:
    """``first``, ``total`` and ``unexplained``, each with the name of a named field before it."""
    fields = layouts(ds)
    if PARAMETER in ds.dims or PARAMETER in ds.coords:
        raise DorkValueError(
            f"the dataset already has {PARAMETER!r}, which is a dimension of the indices; use "
            f"ds.rename({PARAMETER}=...)"
        )
    fields = {name: surviving(layout) for name, layout in fields.items()}
    with warning_once():
        for layout in fields.values():
            crossings.require_values(layout, "Sobol indices")
            warn_of_failures(layout)
    samples = _Samples(next(iter(fields.values())), parameters)
    arrays = {}
    for name, layout in fields.items():
        for kind, shares in _shares(layout, samples).items():
            key = f"{name}_{kind}" if is_named(ds) else kind
            long_name = f"{_MEANINGS[kind]} of {layout.long_name}"
            arrays[key] = layout.label(layout.narrow(shares), key, long_name, "1")
            arrays[key].attrs |= accuracy.remarks(layout)
    for message in samples.warnings[-1:]:
        warn(message)
    return gathered(arrays).assign_coords({PARAMETER: samples.names})


class _Samples:
    """The members that are fitted, which change wherever one has failed."""

    def __init__(self, layout: Layout, parameters: Chosen) -> None:
        self._layout, self._parameters = layout, parameters
        self.warnings: list[str] = []
        self._choose(None)
        self.names = self.design.inputs.names

    def keep(self, present: np.ndarray) -> None:
        """Fit only these from now on."""
        if not np.array_equal(present, self._present):
            self._choose(present)

    def _choose(self, present: np.ndarray | None) -> None:
        self._present = np.broadcast_to(True, self._layout.count) if present is None else present
        with collecting(self.warnings):
            inputs, self.members = inputs_of(self._layout, self._parameters, present)
        self.searched, self.design = designs(inputs)


def _shares(layout: Layout, samples: _Samples) -> dict[str, xr.Variable]:
    stack = tuple(layout.values.sizes[dim] for dim in layout.stack)
    shape = (*stack, len(samples.names), layout.points)
    checks.fits_memory("the indices", 24 * int(np.prod(shape)), "select fewer times or points")
    first, total, unexplained = np.empty(shape), np.empty(shape), np.empty((*stack, layout.points))
    overall = np.zeros(stack)
    level = flatten(layout, accuracy.least_spread(layout)).transpose(*layout.stack, POINT)
    noise = _computed(layout, level.data)
    for at, snapshot in _snapshots(layout, samples):
        found = variances(snapshot, samples.searched, samples.design, noise[at])
        first[at], total[at] = found.first / found.whole, found.total / found.whole
        unexplained[at] = found.unexplained / found.whole
        overall[at] = np.nansum(found.unexplained) / (np.nansum(found.whole) or 1)
    if overall.max() > _WARN_ABOVE:
        _warn_of_fit(layout, overall)

    def on_grid(values: np.ndarray, *more: str) -> xr.Variable:
        dims = (*layout.stack, *more, *layout.rows)
        return xr.Variable(dims, values.reshape((*values.shape[:-1], *layout.grid)))

    return {
        "first": on_grid(first, PARAMETER),
        "total": on_grid(total, PARAMETER),
        "unexplained": on_grid(unexplained),
    }


def _snapshots(layout: Layout, samples: _Samples) -> Iterator[tuple[tuple[int, ...], Snapshot]]:
    if layout.modes is None:
        values, modes = flatten(layout, layout.values), None
    else:
        values = layout.values
        modes = flatten(layout, layout.modes).transpose(*layout.stack, MODE, POINT).data
    tall = values.transpose(*layout.stack, layout.columns, ...).data
    present = None
    if layout.present is not None:
        whole = layout.present.all(set(layout.present.dims) & set(layout.rows))
        present = whole.transpose(*layout.stack, layout.columns).data
    # Snapshots that share a chunk, as those of an output do, are read together.
    if any(max(sizes) > 1 for sizes in tall.chunks[:-2]) and tall.nbytes <= _MOST_HELD:
        tall, present = (
            _computed(layout, tall),
            None if present is None else _computed(layout, present),
        )
    for at in np.ndindex(tall.shape[:-2]):
        if present is not None:
            samples.keep(_computed(layout, present[at]))
        yield at, _snapshot(layout, tall[at][samples.members], None if modes is None else modes[at])


def _snapshot(layout: Layout, values: da.Array, modes: da.Array | None) -> Snapshot:
    held = [_computed(layout, values)] if values.nbytes <= _MOST_HELD else None

    def blocks() -> Iterator[np.ndarray]:
        return iter(held or (_computed(layout, block) for block in values.blocks))

    return Snapshot(blocks, None if modes is None else _computed(layout, modes))


def _computed(layout: Layout, array: da.Array | np.ndarray) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    # The default scheduler may be a cluster, to which data in memory would have to be sent.
    return np.asarray(array.compute(scheduler=None if layout.lazy else "threads"))


def _warn_of_fit(layout: Layout, overall: np.ndarray) -> None:
    worst = zip(layout.stack, np.unravel_index(overall.argmax(), overall.shape), strict=True)
    where = "".join(f" at {dim} = {show(layout.dataset[dim][i])}" for dim, i in worst)
    warn(
        f"the parameters leave {overall.max():.0%} of the variance of {layout.name} unexplained"
        f"{where}, and an index may be too low by as much; see 'unexplained'. Run more members, "
        "unless the rest comes from noise or from a parameter that was left out"
    )
