"""Whether the factors of a dataset still multiply to its field.

Our own results know, and are refused if they do not. A dataset that xarray opened shows only that
something was done to it, so that gives a warning.
"""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from ...errors import DorkValueError, DorkWarning, warn
from ...model.clock import Clock
from ...store.guard import LowRankDataset
from ...store.guard.marks import (
    NOTE,
    SEAL,
    are_ranks,
    could_be_ranks,
    factor_names,
    is_untouched,
    was_computed_with,
)
from ...store.root import settings_of

_REMEDY = (
    "Apply it to ds.dork.field() or to a statistic, or use ds.dork.rescale, ds.dork.difference or "
    "ds.dork.pool"
)

_DOUBT = (
    "ds.dork cannot tell whether that was linear in one factor, as a mean over space is. If it was "
    "not, this result is wrong. Apply it to ds.dork.field() or to a statistic instead, or open the "
    "store with dk.open_trajectory, whose datasets know"
)

# No row of orthonormal modes is longer than 1, but for rounding.
_LONGEST_ROW = 1.01


def claims_orthonormality(modes: xr.Variable) -> bool:
    """Whether these were saved as orthonormal modes, and have at most been selected from."""
    return is_untouched(modes) and modes.attrs.get("long_name") == "orthonormal modes"


def check_ungrouped(ds: xr.Dataset) -> None:
    """Refuse what a reduction by groups, windows or weights has spoilt, naming the call to make."""
    if "(...)" in (method := str(ds.attrs.get(NOTE))):
        raise DorkValueError(
            f"this dataset comes from ds.{method}, which would change the two factors separately "
            f"and not their product. Use ds.dork.field().{method}(), or apply it to a statistic"
        )


def check_factors(ds: xr.Dataset) -> None:
    """Refuse a low-rank dataset that an operation has turned into another field than it meant."""
    if "coefficients" not in ds:
        return
    check_ungrouped(ds)
    knows = isinstance(ds, LowRankDataset)
    is_spoilt = was_computed_with(ds) and (knows or "mode" not in ds.coords)
    are_numbers = all(ds.variables[name].dtype.kind in "biufc" for name in factor_names(ds))
    if NOTE in ds.attrs or is_spoilt or not are_numbers:
        method = str(ds.attrs.get(NOTE, "_"))
        what = "arithmetic or a method of xarray" if method.startswith("_") else f"ds.{method}"
        raise DorkValueError(
            f"this dataset comes from {what}, which would change the two factors separately and "
            f"not their product. {_REMEDY}"
        )
    if shifted := [name for name in factor_names(ds) if NOTE in ds.variables[name].attrs]:
        raise DorkValueError(
            f"something was added to {shifted[0]!r}, which is a factor and not the field: the "
            "field is the sum over 'mode' of modes times coefficients. Use "
            "ds.dork.rescale(offset=...), or add it to a statistic"
        )
    if "n_modes" in ds and not (are_ranks(ds) if knows else could_be_ranks(ds)):
        raise DorkValueError(
            "'n_modes' no longer holds ranks, as happens after ds.mean, ds.interp or arithmetic, "
            f"which change the two factors separately and not their product. {_REMEDY}. If the "
            "factors are right, use ds.drop_vars('n_modes')"
        )
    if not knows and _shows_computation(ds):
        warn(f"xarray has computed with the factors of this dataset, and {_DOUBT}")


def _shows_computation(ds: xr.Dataset) -> bool:
    """Factors that were put together by hand never had encodings, and are taken as meant."""
    if "n_modes" in ds and not are_ranks(ds):
        return True
    if all(is_untouched(ds.variables[name]) for name in factor_names(ds)):
        return False
    encoding = ds.variables["mode"].encoding if "mode" in ds.coords else {}
    is_from_a_file = bool(encoding) and encoding != SEAL
    return "dorkdask_versions" in ds.attrs or is_from_a_file or was_computed_with(ds)


def check_not_coarsened(ds: xr.Dataset) -> None:
    """Warn of what may come from ``ds.coarsen``, which keeps the encodings of the variables.

    It loses that of the dataset, which a selection keeps, but which a dataset from ``xr.merge``
    or from a store without a path never had. So one that is visibly whole is let through.
    """
    if isinstance(ds, LowRankDataset) or ds.encoding or "dorkdask_versions" not in ds.attrs:
        return
    if "coefficients" in ds and not _shows_computation(ds) and not _is_whole(ds):
        warn(f"this dataset was put together anew, as by ds.coarsen, and {_DOUBT}")


def _is_whole(ds: xr.Dataset) -> bool:
    settings, along = settings_of(ds.attrs), ds.attrs.get("dorkdask_along")
    sizes = [
        math.prod(n for dim, n in ds.variables[name].sizes.items() if dim not in ("mode", along))
        for name in factor_names(ds)
    ]
    if [sum(sizes[1:]), sizes[0]] != settings.get("shape"):
        return False
    if along not in ds.dims:
        return True
    # The label of a coarse snapshot is the mean of several.
    if "t_span" not in settings or along not in ds.indexes:
        return False
    start = Clock.of_settings(settings).coordinate(settings["t_span"][:1])
    return ds.indexes[along][:1].tolist() == xr.IndexVariable(along, start).to_index().tolist()


def screened(ds: xr.Dataset, name: str, factor: xr.Variable) -> xr.Variable:
    """The factor `name`, with all modes in each chunk, which warns of odd values when computed.

    These are what the few methods leave that change values and keep the encodings.
    """
    if isinstance(ds, LowRankDataset) or not {"singular_values", "n_modes"} <= set(ds):
        return factor
    ranks, saved = ds.variables["n_modes"], ds.variables[name]
    if not is_untouched(saved) or not set(ranks.dims) <= set(factor.dims):
        return factor
    data = xr.apply_ufunc(
        _screen,
        factor,
        ranks.chunk({dim: factor.chunksizes[dim] for dim in ranks.dims}),
        kwargs={"is_orthonormal": claims_orthonormality(saved)},
        input_core_dims=[["mode"], []],
        output_core_dims=[["mode"]],
        dask="parallelized",
        output_dtypes=[factor.dtype],
    )
    return factor.copy(deep=False, data=data.transpose(*factor.dims).data)


def _screen(block: np.ndarray, ranks: np.ndarray, is_orthonormal: bool) -> np.ndarray:
    first = block[..., :1]
    if (ranks > block.shape[-1]).any():
        sign = "fewer modes than n_modes says, as after ds.isel(mode=...), ds.head() or ds *= 2"
    elif block.shape[-1] > 1 and ((block == first) & (first != 0)).all(axis=-1).any():
        sign = "one number in all modes of a factor, as after ds.shift or ds.reindex with a fill"
    elif is_orthonormal and (np.linalg.norm(block, axis=-1) > _LONGEST_ROW).any():
        sign = "modes that are no longer orthonormal, as after ds['modes'] += 1"
    else:
        return block
    warn_from_task(f"this dataset has {sign}, and {_DOUBT}")
    return block


def warn_from_task(message: str) -> None:
    """Issue a `DorkWarning`. From a worker, it reaches the client as well."""
    import distributed

    distributed.warn(message, DorkWarning)
