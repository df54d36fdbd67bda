"""Which calls of xarray do to the factors' product what they would do to the field."""

from collections.abc import Callable, Hashable, Iterable, Mapping

import numpy as np
import xarray as xr

from .marks import factor_names

Arguments = Mapping[str, object]
IsRight = Callable[[xr.Dataset, Arguments], bool]
"""Whether a call does to the factors' product what it would do to the field."""


def in_one_factor(ds: xr.Dataset, dims: object) -> bool:
    """Whether these are dimensions of space, of the columns or of outputs: not of both factors."""
    coefficients, *modes = (set(ds.variables[name].dims) for name in factor_names(ds))
    own = set(ds.dims) - (coefficients & set().union(*modes))
    if isinstance(dims, str):
        return dims in own
    return isinstance(dims, Iterable) and set(dims) <= own


def _dims(arguments: Arguments, name: str) -> list[Hashable]:
    """The keys of an argument that may also be given as keywords."""
    given = (value for key, value in arguments.items() if key == name or key.endswith("_kwargs"))
    return [dim for mapping in given if isinstance(mapping, Mapping) for dim in mapping]


def _is_blank(value: object) -> bool:
    """Whether filling both factors with this fills the field with it."""
    if isinstance(value, Mapping):
        return all(map(_is_blank, value.values()))
    if value is None or repr(value) == "<NA>":
        return True
    return isinstance(value, int | float | np.number) and bool(value == 0 or np.isnan(value))


def _never(ds: xr.Dataset, arguments: Arguments) -> bool:
    return False


def _along_one_factor(ds: xr.Dataset, arguments: Arguments) -> bool:
    return in_one_factor(ds, arguments["dim"])


def _fills_with_blanks(ds: xr.Dataset, arguments: Arguments) -> bool:
    return _is_blank(arguments.get("fill_value", arguments.get("value")))


def _interpolates_linearly(ds: xr.Dataset, arguments: Arguments) -> bool:
    """Splines are linear in the data. Those that preserve its shape are not."""
    options = arguments["kwargs"] if isinstance(arguments["kwargs"], Mapping) else {}
    fill = options.get("fill_value")
    return (
        arguments["method"] not in ("pchip", "akima", "makima")
        and ((isinstance(fill, str) and fill == "extrapolate") or _is_blank(fill))
        and in_one_factor(ds, _dims(arguments, "coords") or arguments.get("dim"))
    )


def _pads_linearly(ds: xr.Dataset, arguments: Arguments) -> bool:
    copies = arguments["mode"] in ("constant", "edge", "wrap", "reflect", "symmetric")
    is_plain = _is_blank(arguments["constant_values"]) and arguments["reflect_type"] != "odd"
    return copies and is_plain and "mode" not in _dims(arguments, "pad_width")


def _keeps_all_modes(ds: xr.Dataset, arguments: Arguments) -> bool:
    """A bare number cuts every dimension, that of the modes too."""
    count = arguments["indexers"] or (None if _dims(arguments, "indexers") else 5)
    return not isinstance(count, int) or count >= ds.sizes["mode"]


def _keeps_fractions(ds: xr.Dataset, arguments: Arguments) -> bool:
    kinds = "c" if ds.variables["coefficients"].dtype.kind == "c" else "fc"
    return np.dtype(arguments["dtype"]).kind in kinds  # type: ignore[call-overload]


_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor")
_COMPARISONS = ("__eq__", "__ne__", "__lt__", "__le__", "__gt__", "__ge__")
_ENTRYWISE = ("__abs__", "__neg__", "__array_ufunc__", "clip", "round")
_REDUCTIONS = ("all", "any", "count", "max", "median", "min", "prod", "std", "var")

DATASET_METHODS: dict[str, IsRight] = {
    **{f"__{side}{name}__": _never for name in _OPERATORS for side in ("", "r", "i")},
    **dict.fromkeys((*_COMPARISONS, *_ENTRYWISE), _never),
    **dict.fromkeys((*_REDUCTIONS, "argmax", "argmin", "cumprod", "quantile", "reduce"), _never),
    **dict.fromkeys(("head", "tail"), _keeps_all_modes),
    "combine_first": _never,
    "thin": lambda ds, arguments: not isinstance(step := arguments["indexers"], int) or step == 1,
    **dict.fromkeys(("cumsum", "diff", "mean", "sum"), _along_one_factor),
    **dict.fromkeys(("fillna", "reindex", "reindex_like", "shift", "unstack"), _fills_with_blanks),
    **dict.fromkeys(("interp", "interpolate_na"), _interpolates_linearly),
    "astype": _keeps_fractions,
    "conj": lambda ds, arguments: True,
    "pad": _pads_linearly,
}

WINDOW_METHODS: dict[str, IsRight] = {
    **dict.fromkeys((*_REDUCTIONS, "argmax", "argmin", "reduce"), _never),
    **dict.fromkeys(("mean", "sum"), _along_one_factor),
}
"""Those of ``ds.rolling``, ``ds.cumulative`` and ``ds.coarsen``. ``dim`` is that of the windows."""

GROUP_METHODS = ("max", "mean", "median", "min", "quantile", "std", "sum", "var")
"""Those of ``ds.weighted``, ``ds.groupby`` and ``ds.resample``.

Xarray also weights, or repeats for each group, the factor that lacks the dimension. Only a weighted
mean leaves that factor as it was.
"""
