import dask
import matplotlib.pyplot as plt
import pytest

import dorkdask.analysis  # noqa: F401
from tests.analysis.synthetic_runs import CASES


@pytest.fixture(params=CASES)
def ds(request):
    """Each kind of dataset that the accessor takes."""
    return CASES[request.param]()


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(autouse=True)
def figures_without_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")
