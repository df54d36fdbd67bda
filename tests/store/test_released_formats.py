"""Stores that earlier releases wrote open whole. The archives here are never rewritten."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dorkdask as dk


@pytest.mark.parametrize("name", ["fixed-rank", "adaptive", "full-order", "decomposition"])
def test_format_1(name, tmp_path):
    """Each holds ``(1 + x) exp(-k x t)`` for 6 points, 5 members and 3 times."""
    shutil.unpack_archive(Path(__file__).with_name("format-1.tar.xz"), tmp_path)
    ds = dk.open_trajectory(tmp_path / name)
    assert ds.attrs["dorkdask_status"] == "finished"
    assert ds.time.values.tolist() == [0, 0.5, 1]
    assert ds.k.values.tolist() == [0.5, 1, 1.5, 2, 2.5]
    np.testing.assert_array_equal(ds.x, np.linspace(0, 1, 6))
    field = ds.dork.field()
    assert field.attrs["units"] == "K"
    assert abs(field - (1 + ds.x) * np.exp(-ds.k * ds.x * ds.time)).max() < 1e-5
