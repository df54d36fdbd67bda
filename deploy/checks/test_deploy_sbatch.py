"""The sbatch script, on the real SLURM of deploy/slurm/single-node.sh."""

import re

import pytest

import dorkdask as dk

pytestmark = pytest.mark.usefixtures("own_slurm")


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
        ends = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT"}
        self.shell.wait_until(lambda: self["JobState"] in ends)
        return self["JobState"], int(self["Restarts"])

    def await_computing(self):
        self.shell.wait_until((self.shell.folder / "computing").exists)

    @property
    def log(self):
        return (self.shell.folder / f"slurm-{self.id}.out").read_text()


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
    slow("rm brake; dorkdask run slow/run.toml -o plume.zarr --resume")
    assert_unbroken(slow.folder / "plume.zarr")


def test_requeues_are_bounded(slow):
    slow.environment["DORKDASK_MAX_REQUEUES"] = "0"
    job = Job(slow)
    job.await_computing()
    slow(f"scancel --batch --signal USR1 {job.id}")
    assert job.outcome() == ("FAILED", 0), job.log
    assert job["ExitCode"] == "75:0"
    assert dk.open_trajectory(slow.folder / "plume.zarr").attrs["dorkdask_status"] == "stopped"


def test_a_warning_before_the_first_step_also_requeues(slow, assert_unbroken):
    model = slow.folder / "slow" / "slow.py"
    stall = 'if "SLURM_RESTART_COUNT" not in os.environ: open("computing", "w"); time.sleep(200)\n'
    model.write_text(model.read_text() + stall)
    job = Job(slow)
    job.await_computing()
    slow(f"scancel --batch --signal USR1 {job.id}")
    assert job.outcome() == ("COMPLETED", 1), job.log
    assert_unbroken(slow.folder / "plume.zarr")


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
