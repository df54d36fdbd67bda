"""Names that every docstring example may use."""

import numpy as np
import pytest
import xarray as xr

import dorkdask as dk


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(np=np, xr=xr, dk=dk)
