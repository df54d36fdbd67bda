import dask
import pytest

from tests.chunked.layouts import LAYOUTS


@pytest.fixture(params=LAYOUTS)
def layout(request):
    """Each awkward way to hold the data."""
    return LAYOUTS[request.param]


@pytest.fixture(autouse=True)
def threads():
    """The threaded scheduler, unless a test asks for a cluster."""
    with dask.config.set(scheduler="threads"):
        yield
