"""The variables of data files that ``--var`` chooses."""

from collections.abc import Sequence

import xarray as xr

from ..analysis.decompose.datafile import open_files
from ..analysis.decompose.variables import from_files, matrices_in
from ..errors import DorkValueError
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
