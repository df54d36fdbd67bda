"""Whether the factors of a dataset still multiply to its field.

Xarray applies an operation to each variable by itself, so ``2 * ds`` doubles both factors. Nothing
in the values shows this, but xarray keeps a variable's ``encoding`` when it selects, and drops it
when it computes. Every dataset of ours has encodings, as has one that xarray opens from a file. So
if the coordinate ``mode`` has kept its encoding and no factor has, the factors were computed with.

A method that works along one dimension changes one factor alone, exactly as a deliberate
``ds.assign(modes=...)`` does, and whether it is linear depends on its arguments. `watch` therefore
has those methods leave a note on a low-rank result. So does arithmetic, because a note outlasts a
trip through a file. No value is changed, and no other dataset. Adding a number to one factor is
never right, so that leaves a note on the factor.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import wraps

import numpy as np
import xarray as xr

from ...errors import DorkValueError
from ...store.root import named_fields, settings_of
from ...store.schema import SEAL

_NOTE = "dorkdask_altered_by"

Arguments = Mapping[str, object]
IsRight = Callable[[xr.Dataset, Arguments], bool]
"""Whether a call does to the factors' product what it would do to the field."""

_REMEDY = (
    "Apply it to ds.dork.field() or to a statistic, or use ds.dork.rescale, ds.dork.difference or "
    "ds.dork.pool"
)


def is_untouched(variable: xr.Variable) -> bool:
    """Whether a variable is as it was made or opened, but for a selection."""
    return bool(variable.encoding)


def check_ungrouped(ds: xr.Dataset) -> None:
    """Refuse what a reduction by groups, windows or weights has spoilt, naming the call to make."""
    if "(...)" in (method := str(ds.attrs.get(_NOTE))):
        raise DorkValueError(
            f"this dataset comes from ds.{method}, which would change the two factors separately "
            f"and not their product. Use ds.dork.field().{method}(), or apply it to a statistic"
        )


def check_factors(ds: xr.Dataset) -> None:
    """Refuse a low-rank dataset that an operation has turned into another field than it meant."""
    if "coefficients" not in ds:
        return
    check_ungrouped(ds)
    if _NOTE in ds.attrs or _was_computed_with(ds):
        method = str(ds.attrs.get(_NOTE, "_"))
        what = "arithmetic or a method of xarray" if method.startswith("_") else f"ds.{method}"
        raise DorkValueError(
            f"this dataset comes from {what}, which would change the two factors separately and "
            f"not their product. {_REMEDY}"
        )
    if shifted := [name for name in factor_names(ds) if _NOTE in ds.variables[name].attrs]:
        raise DorkValueError(
            f"something was added to {shifted[0]!r}, which is a factor and not the field: the "
            "field is the sum over 'mode' of modes times coefficients. Use "
            "ds.dork.rescale(offset=...), or add it to a statistic"
        )
    if "n_modes" in ds and not _are_ranks(ds):
        raise DorkValueError(
            "'n_modes' no longer holds ranks, as happens after ds.mean, ds.interp or arithmetic, "
            f"which change the two factors separately and not their product. {_REMEDY}. If the "
            "factors are right, use ds.drop_vars('n_modes')"
        )


def factor_names(ds: xr.Dataset) -> list[str]:
    """The variables that are factors, with the coefficients first."""
    modes = [entry.variable for entry in named_fields(ds.attrs)] or ["modes"]
    return [name for name in ("coefficients", *modes) if name in ds.data_vars]


def _was_computed_with(ds: xr.Dataset) -> bool:
    is_reduced = "n_modes" in ds and "mode" not in ds.dims and "mode" not in ds.coords
    if not is_reduced and not ("mode" in ds.coords and is_untouched(ds.variables["mode"])):
        return False
    if "n_modes" not in ds and not any(str(key).startswith("dorkdask_") for key in ds.attrs):
        return False  # put together by hand
    names = [name for name in (*factor_names(ds), "n_modes") if name in ds]
    return not any(is_untouched(ds.variables[name]) for name in names)


def _are_ranks(ds: xr.Dataset) -> bool:
    """A dataset without encodings can still be given away by its ranks."""
    n_modes = ds.variables["n_modes"]
    if n_modes.dtype == np.float64 or n_modes.chunks is not None:
        return n_modes.dtype != np.float64
    settings = settings_of(ds.attrs)
    fixed = settings.get("rank")
    most = fixed if isinstance(fixed, int) else min(settings.get("shape", [np.inf]))
    return not ((n_modes <= 0) | (n_modes > max(most, ds.sizes.get("mode", 1)))).any()


def in_one_factor(ds: xr.Dataset, dims: object) -> bool:
    """Whether these are dimensions of space, or that of the columns, but not of both factors."""
    coefficients, *modes = (set(ds.variables[name].dims) for name in factor_names(ds))
    own = coefficients ^ set().union(*modes)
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


_OPERATORS = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_ENTRYWISE = ("__abs__", "__neg__", "__array_ufunc__", "clip", "round")
_REDUCTIONS = ("all", "any", "count", "max", "median", "min", "prod", "std", "var")

_METHODS: dict[str, IsRight] = {
    **{f"__{side}{name}__": _never for name in _OPERATORS for side in ("", "r", "i")},
    **dict.fromkeys(_ENTRYWISE, _never),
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


def watch() -> None:
    """Have the methods that encodings say too little about note what they do to factors."""
    for name, is_right in _METHODS.items():
        _wrap(xr.Dataset, name, is_right)
    sample = xr.Dataset({"a": ("x", [0.0])})
    for windows in (sample.rolling(x=1), sample.coarsen(x=1)):
        for name in (*_REDUCTIONS, "argmax", "argmin", "reduce", "mean", "sum"):
            if hasattr(windows, name):
                linear = name in ("mean", "sum")
                _wrap(type(windows), name, _along_one_factor if linear else _never)
    for name in ("add", "radd", "iadd", "sub", "rsub", "isub"):
        _wrap_shift(f"__{name}__")


def _wrap_shift(name: str) -> None:
    method = getattr(xr.DataArray, name)

    @wraps(method)
    def watched(self: xr.DataArray, other: object) -> object:
        result = method(self, other)
        if "mode" in self.dims and isinstance(result, xr.DataArray) and _shifts(self, other):
            result.attrs = result.attrs | {_NOTE: name}
        return result

    watched.__module__, watched.__qualname__ = xr.DataArray.__module__, f"DataArray.{name}"
    setattr(xr.DataArray, name, watched)


def _shifts(array: xr.DataArray, amount: object) -> bool:
    """Whether this adds the same to every mode of a factor. Zeros and NaN only mask it."""
    if not re.fullmatch(r"coefficients|(.+_)?modes_*", str(array.name)):
        return False
    if "mode" not in array.coords or not is_untouched(array["mode"].variable):
        return False
    if isinstance(amount, xr.DataArray):
        if "mode" in amount.dims or amount.chunks is not None:
            return "mode" not in amount.dims
    elif not isinstance(amount, int | float | complex | np.number):
        return False
    return bool(np.nan_to_num(np.asarray(amount)).any())


def _wrap(owner: type, name: str, is_right: IsRight) -> None:
    method = getattr(owner, name)
    signature = inspect.signature(method)

    @wraps(method)
    def watched(self: object, /, *args: object, **kwargs: object) -> object:
        result = method(self, *args, **kwargs)
        ds = getattr(self, "obj", None) if owner is not xr.Dataset else self
        if not (isinstance(ds, xr.Dataset) and "coefficients" in ds and len(factor_names(ds)) > 1):
            return result
        if isinstance(result, xr.Dataset) and "mode" in ds.variables["coefficients"].dims:
            call = signature.bind(self, *args, **kwargs)
            call.apply_defaults()
            label, arguments = name, dict(call.arguments)
            if owner is not xr.Dataset:
                kind = "coarsen" if hasattr(self, "windows") else "rolling"
                label = f"{kind}(...).{name}"
                arguments["dim"] = getattr(self, "windows" if kind == "coarsen" else "dim")
            note(ds, result, None if is_right(ds, arguments) else label)
        return result

    # Pickle finds a function by these, and many of the methods are inherited.
    watched.__module__, watched.__qualname__ = owner.__module__, f"{owner.__name__}.{name}"
    setattr(owner, name, watched)


def note(before: xr.Dataset, after: xr.Dataset, culprit: str | None) -> None:
    """Mark a result as spoilt by `culprit`, or as no worse than the dataset that it came from."""
    if culprit := before.attrs.get(_NOTE, culprit):
        spoil(after, culprit, factor_names(before))
    elif not _was_computed_with(before):
        # Methods that are built on others, as sum is on reduce, overrule what those have noted.
        after.attrs = {key: value for key, value in after.attrs.items() if key != _NOTE}
        _vouch(before, after)


def spoil(ds: xr.Dataset, culprit: str, factors: Iterable[str] = ()) -> None:
    """Mark a dataset as spoilt. `factors` are those that its attributes may no longer name."""
    ds.attrs = ds.attrs | {_NOTE: culprit}
    # Attributes are easily lost, as with keep_attrs=False.
    spoilt = [name for name in (*factors, *factor_names(ds), "n_modes") if name in ds.data_vars]
    ds.update({name: ds.variables[name].drop_encoding() for name in spoilt})


def _vouch(before: xr.Dataset, after: xr.Dataset) -> None:
    if "n_modes" not in before or "n_modes" not in after:
        if "mode" in after.coords and _was_computed_with(after):
            after.coords["mode"] = after.variables["mode"].drop_encoding()
        return
    ranks = after.variables["n_modes"]
    if _are_ranks(before) and not _are_ranks(after) and ranks.sizes == before["n_modes"].sizes:
        # Ranks that only went along, as in a mean over space, have become floating point.
        ranks = ranks.fillna(1).astype(np.int64)
    ranks = ranks.copy(deep=False)
    ranks.encoding = dict(SEAL)
    after["n_modes"] = ranks
