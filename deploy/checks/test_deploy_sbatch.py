"""The sbatch script, on the real SLURM of deploy/slurm/single-node.sh."""

import re
import shutil
import time

import pytest

import dorkdask as dk

pytestmark = pytest.mark.usefixtures("own_slurm")

# The example, except that a job's first attempt is too slow to finish.
SLOW_MODEL = """
import dataclasses, os, time
import model

def plume(points=32, members=200, seed=0, **arguments):
    ensemble = model.plume(points, members, seed, **arguments)
    def rhs(t, u, p):
        if t > 0.1 and "SLURM_JOB_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ:
            open("computing", "w").close()
            time.sleep(0.5)
        return ensemble.rhs(t, u, p)
    return dataclasses.replace(ensemble, rhs=rhs)
"""


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.5)


class Job:
    def __init__(self, shell, options=""):
        self.shell = shell
        self.id = shell(
            f"sbatch --parsable {options} deploy/slurm/run.sbatch slow/run.toml -o plume.zarr "
            "--checkpoint-every 2s"
        ).strip()

    def __getitem__(self, key):
        return re.search(rf"\b{key}=(\S+)", self.shell(f"scontrol show job {self.id}"))[1]

    def outcome(self):
        wait_until(lambda: self["JobState"] in {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT"}, 240)
        return self["JobState"], int(self["Restarts"])

    def await_computing(self):
        wait_until((self.shell.folder / "computing").exists, 120)

    @property
    def log(self):
        return (self.shell.folder / f"slurm-{self.id}.out").read_text()


@pytest.fixture
def slow(shell):
    folder = shutil.copytree(shell.folder / "examples" / "saturating", shell.folder / "slow")
    (folder / "slow.py").write_text(SLOW_MODEL)
    run_file = folder / "run.toml"
    run_file.write_text(run_file.read_text().replace("model.py:", "slow.py:"))
    return shell


def test_the_readme_command(shell, assert_unbroken):
    (command,) = shell.readme("slurm")
    assert "finished" in shell(command)
    assert_unbroken(shell.folder / "plume.zarr")
    assert not list(shell.folder.glob("dorkdask-*.json"))


def test_a_job_that_meets_its_time_limit_requeues_and_finishes(slow, assert_unbroken):
    job = Job(slow, "--time 3")
    assert job.outcome() == ("COMPLETED", 1), job.log
    assert re.search(r"Stopped.*Requeueing.*resum", job.log, re.DOTALL | re.IGNORECASE), job.log
    assert "Traceback" not in job.log
    assert_unbroken(slow.folder / "plume.zarr")


def test_a_job_that_slurm_requeues_resumes(slow, assert_unbroken):
    job = Job(slow)
    job.await_computing()
    slow(f"scontrol requeue {job.id}")
    assert job.outcome() == ("COMPLETED", 1), job.log
    assert_unbroken(slow.folder / "plume.zarr")


def test_a_cancelled_job_stays_cancelled_and_can_be_continued(slow, assert_unbroken):
    job = Job(slow)
    job.await_computing()
    slow(f"scancel {job.id}")
    assert job.outcome() == ("CANCELLED", 0), job.log
    slow("dorkdask run slow/run.toml -o plume.zarr --resume")
    assert_unbroken(slow.folder / "plume.zarr")


def test_requeues_are_bounded(slow):
    slow.environment["DORKDASK_MAX_REQUEUES"] = "0"
    job = Job(slow)
    job.await_computing()
    slow(f"scancel --batch --signal USR1 {job.id}")
    assert job.outcome() == ("FAILED", 0), job.log
    assert job["ExitCode"] == "75:0"
    assert dk.open_trajectory(slow.folder / "plume.zarr").attrs["dorkdask_status"] == "stopped"


def test_an_error_is_not_requeued(shell):
    job = Job(shell)
    assert job.outcome() == ("FAILED", 0)
    assert "cannot read the run file" in job.log


def test_no_scheduler_starts_without_tls(slow):
    del slow.environment["DASK_CONFIG"]
    job = Job(slow)
    assert job.outcome() == ("FAILED", 0)
    assert "without TLS" in job.log
    assert not list(slow.folder.glob("dorkdask-*-dask.log"))
