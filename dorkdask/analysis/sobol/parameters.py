"""Find the parameters among the coordinates of a dataset, and the members to fit."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from ...errors import DorkTypeError, DorkValueError, warn
from ..matrices.layout import MODE, Layout
from .inputs import Inputs

Chosen = str | Sequence[str] | Mapping[str, str | Sequence[str]] | None

# More members than this would move an index by about 0.002.
_MOST_MEMBERS, _MOST_VALUES = 2**17, 2**25


def inputs_of(
    layout: Layout, chosen: Chosen, present: np.ndarray | None
) -> tuple[Inputs, np.ndarray | slice]:
    """The parameters of the members that are fitted, and which of those `present` these are."""
    groups, variables = _groups(layout, chosen), layout.dataset.variables
    names = [name for group in groups.values() for name in group]
    numbers = sum(variables[name].size for name in names) // layout.count
    members = slice(None) if present is None else np.flatnonzero(present)
    count = layout.count if present is None else int(present.sum())
    if count < (needed := 30 + 3 * numbers):
        raise DorkValueError(
            f"{count} members are too few for the Sobol indices of parameters that hold "
            f"{numbers} numbers; run at least {needed}, and a few thousand for two good digits"
        )
    most = max(min(_MOST_MEMBERS, _MOST_VALUES // numbers), needed)
    if count > most:
        # Not the first ones, because a table may be sorted.
        some = np.sort(np.random.default_rng(0).choice(count, most, replace=False))
        members = some if isinstance(members, slice) else members[some]
    rows = {name: _rows(name, variables[name], layout.columns, members) for name in names}
    inputs = Inputs(
        {label: np.concatenate([rows[name] for name in group]) for label, group in groups.items()}
    )
    if pair := inputs.dependent_pair():
        a, b, correlation = pair
        warn(
            f"the parameters {a!r} and {b!r} depend on each other (a correlation of "
            f"{correlation:.2f}), so their Sobol indices mean nothing. Take them as one input, "
            f"with parameters={{'both': {[*groups[a], *groups[b]]}, ...}}. A selection of members "
            "by their result also makes parameters dependent"
        )
    return inputs, members


def _groups(layout: Layout, chosen: Chosen) -> dict[str, list[str]]:
    """The coordinates that make up each input."""
    ds, columns = layout.dataset, layout.columns
    others = {MODE, *layout.stack, *layout.rows}
    known = {
        str(name): variable
        for name, variable in ds.coords.variables.items()
        if name != columns and columns in variable.dims and not others & set(variable.dims)
    }
    if chosen is None:
        chosen = [name for name, variable in known.items() if variable.dtype.kind in "biufc"]
        if not chosen:
            raise DorkValueError(
                f"the dataset has no parameters, which are coordinates of numbers along "
                f"{columns!r}; add them with ds.assign_coords(rate=({columns!r}, values))"
            )
    if not isinstance(chosen, Mapping):
        chosen = {name: name for name in _names(chosen)}
    groups = {str(label): _names(group) for label, group in chosen.items()}
    names = [name for group in groups.values() for name in group]
    if not groups or not all(groups.values()):
        raise DorkValueError(f"parameters has an empty list; name some of {list(known)}")
    for name in names:
        if name not in known:
            raise DorkValueError(f"{name!r} is not a parameter; use some of {list(known)}")
        if names.count(name) > 1:
            raise DorkValueError(f"{name!r} is named twice in parameters; put it in one group")
    return groups


def _names(given: object) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise DorkTypeError(
            f"parameters has a {type(given).__name__} that is not of names; give a list such as "
            "['a', 'b'], or a dict of such lists"
        )
    return list(names)


def _rows(
    name: str, variable: xr.Variable, columns: Hashable, members: np.ndarray | slice
) -> np.ndarray:
    """A parameter as real numbers, of shape (numbers, members)."""
    own = variable.to_base_variable().isel({columns: members}).transpose(..., columns)
    values = own.values.reshape(math.prod(own.shape[:-1]), own.shape[-1])
    if own.isnull().any() or (values.dtype.kind in "fc" and np.isinf(values).any()):
        raise DorkValueError(
            f"the parameter {name!r} has missing or infinite values; select the members that have "
            "one, or leave it out of parameters=[...]"
        )
    if values.dtype.kind == "c":
        values = np.concatenate([values.real, values.imag])
    elif values.dtype.kind not in "biuf":
        values = np.unique(values, return_inverse=True)[1].reshape(values.shape)
    return np.ascontiguousarray(values, float)
