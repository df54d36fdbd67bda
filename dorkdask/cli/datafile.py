"""The variables of data files that ``--var`` or a run file's forcings choose."""

from collections.abc import Sequence

import xarray as xr

from ..analysis.decompose.datafile import open_files
from ..analysis.decompose.variables import from_files, matrices_in
from ..errors import DorkError, DorkValueError
from ..model import Forcing
from .runfile import DataReference
from .spelling import unknown


def open_variables(
    sources: Sequence[str], chosen: Sequence[str] = (), dims: Sequence[str] = (), area: str = ""
) -> xr.DataArray | xr.Dataset:
    """The `chosen` variables, or the only one, joined along `dims` and not yet read."""
    paths = [name.strip("/").rpartition("/") for name in dict.fromkeys(chosen)]
    groups, names = {group for group, _, _ in paths}, [leaf for _, _, leaf in paths]
    if len(groups) > 1:
        raise DorkValueError(f"{', '.join(chosen)} are in different groups; choose from one")
    files = open_files(sources, "".join(groups), names[0] if len(names) == 1 else None)
    where = next(iter(files)) + (" and the other files" if len(files) > 1 else "")
    known = dict.fromkeys(name for file in files.values() for name in file.data_vars)
    for name in names:
        if name not in known:
            raise DorkValueError(f"{where}: {unknown('variable', name, known)}")
    if not names:
        names = [name for name in matrices_in(files) if name != area]
        if len(names) > 1:
            raise DorkValueError(
                f"there are several variables in {where}; choose one, or several by repeating "
                f"--var: {', '.join(names)}"
            )
    data = from_files(files, names, dims, area)
    for name in names if isinstance(data, xr.Dataset) else ():
        # The library would keep such a variable as a label, but here it was asked for.
        if not set(data[name].dims) > set(dims):
            raise DorkValueError(
                f"--var {name} has the dimensions {', '.join(map(str, data[name].dims))}, and "
                f"needs {', '.join(dims)} and another; leave it out, or change --columns"
            )
    return data


def open_forcing(name: str, reference: DataReference) -> Forcing:
    """The forcing of this `name`, from a file or from a pattern of files that follow in time."""
    try:
        return Forcing(_along_time(reference))
    except DorkError as error:
        raise DorkValueError(f"forcings.{name}: {error}") from error


def _along_time(reference: DataReference) -> xr.DataArray:
    source, variable = reference.source, reference.variable
    if variable is None:
        first = next(iter(open_files([source]).values()))
        names = [str(name) for name, one in first.data_vars.items() if "time" in one.dims]
        if len(names) != 1:
            raise DorkValueError(
                f"{source} has {len(names)} variables along 'time'; write \"FILE:VARIABLE\", with "
                f"one of: {', '.join(map(str, names or first.data_vars))}"
            )
        variable = names[0]
    group, _, leaf = variable.strip("/").rpartition("/")
    files = open_files([source], group, leaf)
    for path, file in files.items():
        if leaf not in file.data_vars:
            raise DorkValueError(f"{path}: {unknown('variable', leaf, file.data_vars)}")
    data = from_files(files, [leaf], ["time"]) if len(files) > 1 else file[leaf]
    assert isinstance(data, xr.DataArray)
    if "time" in data.coords and " since " in (units := str(data["time"].attrs.get("units"))):
        raise DorkValueError(
            f"the times of {source} are in {units!r}, which gives no dates; make the Forcing in "
            "the model's file, with times of your own"
        )
    return data
