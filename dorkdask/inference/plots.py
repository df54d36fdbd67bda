"""The prior against the posterior, and the readings against the fit."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..analysis.plots import canvas
from ..errors import DorkValueError
from ..model import Ensemble

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POSTERIOR, _PRIOR, _READ = canvas.PALETTE[0], "0.6", canvas.PALETTE[1]
_LEVELS = 0.05, 0.5, 0.95

_MOST_MEMBERS, _MOST_ENTRIES = 20_000, 2**23
"""More change no pixel."""

_OWN_PANELS = 6
"""A vector with up to so many entries has a panel for each."""

_WHOLE_PRIOR = 0.05
"""A posterior that covers less of the prior's range is shown from nearer."""


def _chosen(kind: str, known: Collection[str], names: list[str] | str | None) -> list[str]:
    names = list(known) if names is None else [names] if isinstance(names, str) else list(names)
    if not names or any(name not in known for name in names):
        raise DorkValueError(f"names={names} must be among the {kind} {list(known)}")
    return names


def _seen(ensemble: Ensemble, name: str) -> np.ndarray:
    """As the model gets it."""
    drawn = ensemble.drawn
    entries = int(np.prod(drawn.grids.get(name, drawn.shapes[name])))
    count = min(drawn.size, _MOST_MEMBERS, max(_MOST_ENTRIES // entries, 200))
    return 1.0 * drawn.seen({name: drawn.source(name)(np.arange(count))})[name].real


def _band(ax: Axes, x: np.ndarray, A: np.ndarray, color: str, label: str) -> None:
    low, middle, high = np.quantile(A, _LEVELS, axis=0)
    if len(x) > 1:
        ax.fill_between(x, low, high, color=color, alpha=0.3, linewidth=0, label=f"{label}, 90%")
        ax.plot(x, middle, color=color)
    else:
        ax.vlines(x, low, high, color=color, alpha=0.5, linewidth=12, label=f"{label}, 90%")


def _histograms(ax: Axes, before: np.ndarray, after: np.ndarray) -> None:
    near = np.array([after.min(), after.max()])
    low, high = np.quantile(before, [0.002, 0.998])
    if 0 < np.ptp(near) < _WHOLE_PRIOR * (high - low):
        low, high = near + np.ptp(near) * np.array([-2, 2])
    span = min(low, near[0]), max(high, near[1])
    counts, edges = np.histogram(before, 30, span)
    ax.stairs(counts / len(before) / np.diff(edges), edges, fill=True, color=_PRIOR, label="prior")
    ax.hist(after, 40, density=True, color=_POSTERIOR, alpha=0.7, label="posterior")
    ax.set_ylabel("density")


def posterior(prior: Ensemble, fitted: Ensemble, names: list[str] | str | None) -> Figure:
    """Numbers get histograms, lines get bands, and a field on a plane gets maps."""
    panels = list[tuple[str, np.ndarray, np.ndarray]]()
    for name in _chosen("parameters", prior.parameters, names):
        before, after = _seen(prior, name), _seen(fitted, name)
        if before[0].size <= _OWN_PANELS:
            for at in np.ndindex(before.shape[1:]):
                panels.append((f"{name}{list(at) or ''}", before[:, *at], after[:, *at]))
        else:
            panels += [(name, before, after)] * (2 if before.ndim == 3 else 1)
    figure, axes = canvas.grid(len(panels))
    lines = [A for grid in prior.layout.grids if len(grid) == 1 for A in grid.items()]
    with canvas.closed_on_error(figure):
        for i, (ax, (name, before, after)) in enumerate(zip(axes, panels, strict=True)):
            if before.ndim == 1:
                _histograms(ax, before, after)
                ax.set_xlabel(canvas.plain(name))
            elif before.ndim == 3:
                second = i > 0 and panels[i - 1][0] == name
                ratio = after.std(axis=0) / np.maximum(before.std(axis=0), 1e-300)
                figure.colorbar(ax.imshow(ratio if second else after.mean(axis=0), origin="lower"))
                what = "spread, as a share of the prior's" if second else "posterior mean"
                ax.set_title(canvas.plain(f"{name}: {what}"))
            else:
                own = [(d, x) for d, x in lines if name in prior.drawn.grids and x is not None]
                own = [(d, x) for d, x in own if np.shape(x) == before.shape[1:]]
                dim, x = own[0] if own else ("entry", np.arange(before[0].size))
                for A, *style in ((before, _PRIOR, "prior"), (after, _POSTERIOR, "posterior")):
                    _band(ax, np.asarray(x), A.reshape(len(A), -1), *style)
                ax.set(xlabel=canvas.plain(dim), ylabel=canvas.plain(name))
        _legend(axes)
    return figure


def _legend(axes: list[Axes]) -> None:
    for ax in [ax for ax in axes if ax.get_legend_handles_labels()[0]][:1]:
        ax.legend()


def fit(
    predicted: xr.Dataset, observed: xr.Dataset, sigma: xr.Dataset, names: list[str] | str | None
) -> Figure:
    """Along the time for a few entries, and otherwise the fit against the readings."""
    panels: list[tuple[Any, ...]] = []
    read = [str(name) for name, A in observed.items() if A.notnull().any()]
    for name in _chosen("observed outputs", read, names):
        arrays = [ds[name] for ds in (predicted, observed, sigma)]
        own = [dim for dim in observed[name].dims if dim != "output_time"]
        shape = [observed.sizes[dim] for dim in own]
        if "output_time" in observed[name].dims and np.prod(shape) <= _OWN_PANELS:
            for at in np.ndindex(*shape):
                entry = dict(zip(own, at, strict=True))
                panels.append((f"{name}{list(at) or ''}", True, *(A[entry].values for A in arrays)))
        else:
            panels.append((name, False, *(A.values for A in arrays)))
    figure, axes = canvas.grid(len(panels))
    times = observed["output_time"].values
    times = times if times.dtype != object else np.array([str(t) for t in times])
    with canvas.closed_on_error(figure):
        for ax, (name, timed, members, values, errors) in zip(axes, panels, strict=True):
            name, seen = canvas.plain(name), ~np.isnan(values)
            style: dict[str, Any] = {"fmt": "o", "markersize": 3, "color": _READ}
            if timed:
                _band(ax, times, members, _POSTERIOR, "posterior")
                ax.errorbar(times[seen], values[seen], errors[seen], label="read, ± sigma", **style)
                ax.set(xlabel="time", ylabel=name)
                ax.tick_params("x", labelrotation=30 * (times.dtype.kind != "f"))
            else:
                low, middle, high = np.quantile(members[:, seen], _LEVELS, axis=0)
                ax.errorbar(
                    values[seen], middle, [middle - low, high - middle], errors[seen], **style
                )
                ax.axline((values[seen].mean(),) * 2, slope=1, color=_PRIOR, zorder=0)
                ax.set(xlabel=f"{name}: read, ± sigma", ylabel="posterior, 90%")
        _legend(axes)
    return figure
