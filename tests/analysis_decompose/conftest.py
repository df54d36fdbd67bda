from pathlib import Path

import pytest
import xarray as xr

from dorkdask.analysis.decompose import unfolding


@pytest.fixture(scope="session")
def samples():
    """The folder of the Iris sample data: British Crown copyright, Open Government Licence."""
    return Path(pytest.importorskip("iris_sample_data").path)


@pytest.fixture(scope="session")
def ostia(samples):
    """Monthly temperature of the sea surface near the equator, with land masked."""
    return xr.load_dataset(samples / "ostia_monthly.nc").surface_temperature


@pytest.fixture(params=["loaded", "in chunks"])
def size_limit(request, monkeypatch):
    """Treat lazy data as small enough to load, and then as too large."""
    if request.param == "in chunks":
        monkeypatch.setattr(unfolding, "_LOADED_BYTES", 0)
        monkeypatch.setattr(unfolding, "_MOST_ROWS", 2000)
        monkeypatch.setattr(unfolding, "_LEAST_COLUMNS", 5)
    return request.param
