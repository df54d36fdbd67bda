"""The recipes that start a cluster by hand, through MPI and through dask-jobqueue."""

import os
import time

import pytest

pytestmark = pytest.mark.usefixtures("own_slurm")

QSUB = """#!/bin/bash
cp "$1" "job-$$.sh"
env -u DASK_CONFIG setsid bash "job-$$.sh" > "job-$$.log" 2>&1 < /dev/null &
echo $!
"""
QDEL = '#!/bin/bash\nkill -- "-$1" 2> /dev/null || true\n'


def test_a_cluster_started_by_hand(shell, assert_unbroken):
    shell(shell.readme("tls")[1])
    assert_unbroken(shell.folder / "plume.zarr")
    assert "tls://127.0.0.1" in (shell.folder / "workers.log").read_text()


def test_mpi_stops_at_its_walltime_and_the_readme_command_continues(shell, assert_unbroken):
    (command,) = shell.readme("mpi")
    assert "Stopped" in shell(command.replace("50m", "0.01s"), code=75)
    shell(command)
    assert_unbroken(shell.folder / "plume.zarr")


def test_mpi_ends_every_rank_after_an_error(shell):
    (command,) = shell.readme("mpi")
    assert "cannot read the run file" in shell(command.replace("run.toml", "no.toml"), code=1)
    assert "at least 3" in shell(command.replace("-n 4", "-n 2"), code=1)


def test_jobqueue_on_slurm(shell, assert_unbroken):
    shell(shell.readme("jobqueue")[0])
    assert_unbroken(shell.folder / "plume.zarr")
    assert len(list((shell.folder / "dask-logs").glob("*.err"))) == 2
    deadline = time.monotonic() + 45
    while shell("squeue --noheader"):
        assert time.monotonic() < deadline, "the worker jobs were not cancelled"
        time.sleep(1)


def test_jobqueue_on_a_stand_in_for_pbs(shell, assert_unbroken):
    for name, script in (("qsub", QSUB), ("qdel", QDEL)):
        (shell.folder / name).write_text(script)
        (shell.folder / name).chmod(0o755)
    shell.environment["PATH"] = f"{shell.folder}{os.pathsep}{shell.environment['PATH']}"
    shell(shell.readme("jobqueue")[1])
    assert_unbroken(shell.folder / "plume.zarr")
    first, _ = shell.folder.glob("job-*.sh")
    assert "#PBS -l walltime=00:30:00" in first.read_text()


@pytest.mark.parametrize("recipe", ["mpi", "jobqueue"])
def test_no_scheduler_starts_without_tls(shell, recipe):
    shell.environment["DASK_CONFIG"] = str(shell.folder / "nothing")
    assert "without TLS" in shell(shell.readme(recipe)[0], code=1)
