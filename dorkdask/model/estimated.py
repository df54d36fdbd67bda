"""The parameters that a filter has estimated, with which a restart from its result goes on."""

import json
from collections.abc import Mapping

import xarray as xr

from ..errors import DorkValueError
from ..graph.tracing import Operand
from ..parameters.random_field import RandomField


def estimated(state: Operand, parameters: Mapping[str, Operand]) -> dict[str, Operand]:
    """Those of its last snapshot, in place of an ensemble's `parameters`. Most states have none."""
    if not isinstance(state, xr.Dataset) or not state.sizes.get("time", 1):
        return {}
    found = {}
    names = json.loads(state.attrs.get("dorkdask_settings", "{}")).get("estimate", ())
    for name in (name for name in names if name in parameters):
        if name not in state.variables:
            raise DorkValueError(
                f"the state is a filter's, but has lost its estimates of {name!r}; restart from "
                f"the whole result, or give {name!r} in parameters"
            )
        last = state[name].isel(time=-1, missing_dims="ignore").transpose("member", ...)
        rows = (last.sortby("member") if "member" in last.coords else last).values
        prior = parameters[name]
        found[name] = prior.with_numbers(rows) if isinstance(prior, RandomField) else rows
    return found
