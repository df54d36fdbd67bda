"""The example runs, and prints what a dense computation gives."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

samples = pytest.importorskip("iris_sample_data")

EXAMPLE = Path(__file__).parents[2] / "examples" / "out_of_core.py"


@pytest.mark.slow
def test_example(tmp_path):
    command = [sys.executable, EXAMPLE, "--rows", "2000"]
    run = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert not list(tmp_path.iterdir())

    def printed(pattern):
        return [float(number) for number in re.search(pattern, run.stdout).groups()]

    x, speed = np.linspace(0, 1, 2000)[:, None], np.linspace(0.1, 0.5, 200)
    pulses = np.exp(-(((x - 0.2 - 1.05 * speed) / 0.1) ** 2))
    values = np.linalg.svd(pulses, compute_uv=False)
    best = np.linalg.norm(values[10:]) / np.linalg.norm(values)
    assert printed(r"one sweep: (\S+)") == pytest.approx([best], rel=0.1)
    grown = pulses / (pulses + (1 - pulses) * np.exp(-0.2))
    means = [pulses.mean(), grown.mean()]
    assert printed(r"growth: \[(\S+) +([\d.]+)") == pytest.approx(means, abs=2e-4)

    sea = xr.load_dataset(Path(samples.path) / "ostia_monthly.nc").surface_temperature
    anomaly = (sea - sea.mean("time")).values.reshape(len(sea), -1)
    squares = np.linalg.svd(np.nan_to_num(anomaly), compute_uv=False) ** 2
    assert printed(r"([\d.]+)%") == pytest.approx(
        [100 * squares[:5].sum() / squares.sum()], abs=0.1
    )
    assert printed(r"(\d+) points of land") == [np.isnan(anomaly[0]).sum()]
