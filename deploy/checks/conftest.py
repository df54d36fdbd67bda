"""Each check works in a folder that looks like the top of the repository to a README."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dorkdask as dk

DEPLOY = Path(__file__).parents[1]

# The example, but too slow to finish until the file "brake" is removed or SLURM restarts the job.
SLOW_MODEL = """
import dataclasses, os, time
import model

def plume(points, members, **arguments):
    ensemble = model.plume(points, members, **arguments)
    def rhs(t, u, p):
        if t > 0.1 and os.path.exists("brake") and "SLURM_RESTART_COUNT" not in os.environ:
            open("computing", "w").close()
            time.sleep(1)
        return ensemble.rhs(t, u, p)
    return dataclasses.replace(ensemble, rhs=rhs)
"""


class Shell:
    """Runs commands as a user who has followed the README on TLS."""

    def __init__(self, folder):
        self.folder = folder
        for name in ("deploy", "examples"):
            (folder / name).symlink_to(DEPLOY.parent / name)
        self.environment = os.environ | {
            "HOME": str(folder),
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "DORKDASK_INTERFACE": "lo",
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "OMPI_MCA_oob_tcp_if_include": "lo",
        }
        setup = self.readme("tls")[0] + 'echo "$DASK_CONFIG"'
        self.environment["DASK_CONFIG"] = self(setup).strip()

    @staticmethod
    def readme(recipe):
        text = (DEPLOY / recipe / "README.md").read_text()
        return re.findall(r"^```sh\n(.*?)^```", text, re.DOTALL | re.MULTILINE)

    @staticmethod
    def wait_until(condition):
        deadline = time.monotonic() + 280
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.5)

    def __call__(self, script, code=0):
        # Not a pipe, which a server left behind by a failed script would keep open.
        with tempfile.TemporaryFile("w+") as log:
            bash = subprocess.Popen(
                ["bash", "-ec", script],
                cwd=self.folder,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
            try:
                bash.wait()
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(bash.pid, signal.SIGTERM)
            log.seek(0)
            output = log.read()
        assert bash.returncode == code, output
        assert "Traceback" not in output, output
        return output


@pytest.fixture
def own_slurm():
    """Keeps the checks from submitting to a site's real queue, or listening on its network."""
    conf = Path(os.environ.get("SLURM_CONF", ""))
    if not (conf.is_file() and conf.read_text().startswith("ClusterName=throwaway\n")):
        pytest.fail("run this through `make deploy-check`, which starts a SLURM of its own")


@pytest.fixture
def shell(tmp_path):
    return Shell(tmp_path)


@pytest.fixture
def slow(shell):
    """A shell whose folder also has slow/run.toml."""
    folder = shutil.copytree(shell.folder / "examples" / "saturating", shell.folder / "slow")
    (folder / "slow.py").write_text(SLOW_MODEL)
    run_file = folder / "run.toml"
    run_file.write_text(run_file.read_text().replace("model.py:", "slow.py:"))
    (shell.folder / "brake").touch()
    return shell


@pytest.fixture(scope="session")
def assert_unbroken(tmp_path_factory):
    """Compares a store with the example's run in one process."""
    shell = Shell(tmp_path_factory.mktemp("reference"))
    shell("dorkdask run examples/saturating/run.toml -o plume.zarr")
    expected = dk.open_trajectory(shell.folder / "plume.zarr")

    def field(ds):
        return xr.dot(ds.modes, ds.coefficients, dim="mode").values

    def compare(store):
        actual = dk.open_trajectory(store)
        assert actual.attrs["dorkdask_status"] == "finished"
        np.testing.assert_array_equal(actual.time, expected.time)
        error = np.linalg.norm(field(actual) - field(expected))
        assert error <= 1e-9 * np.linalg.norm(field(expected))

    return compare
