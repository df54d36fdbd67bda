"""The recipes that start a cluster by hand, through MPI and through dask-jobqueue."""

import os
import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.usefixtures("own_slurm")

QSUB = """#!/bin/bash
cp "$1" "job-$$.sh"
env -u DASK_CONFIG setsid bash "job-$$.sh" > "job-$$.log" 2>&1 < /dev/null &
echo $!
"""
QDEL = '#!/bin/bash\nkill -- "-$1" 2> /dev/null || true\n'


LOGGED = " 2> >(tee run.log >&2)"


def until_logged(text):
    return f"until grep -qs '{text}' run.log; do kill -0 $run; sleep 0.2; done"


def during(command, action):
    """A script that acts on the process $run while it computes the slow model."""
    return (
        f"{command.replace('examples/saturating', 'slow').strip()} &\nrun=$!\n"
        f"until [[ -e computing ]]; do kill -0 $run; sleep 0.5; done\n{action}\n"
    )


def test_a_cluster_started_by_hand(shell, assert_unbroken):
    assert "on 2 of 2 workers" in shell(shell.readme("tls")[1])
    assert_unbroken(shell.folder / "plume.zarr")
    assert "tls://127.0.0.1" in (shell.folder / "workers.log").read_text()


def test_the_commands_own_workers_use_the_certificates(shell):
    log = shell("dorkdask --debug run burgers --end 0.01 -o out.zarr --workers 1")
    assert "tls://127.0.0.1" in log
    assert "tcp://" not in log


def test_the_scheduler_serves_no_http_page(shell):
    script = """
import urllib.error, urllib.request, distributed
with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0",
        protocol="tcp", security=distributed.Security(require_encryption=False)) as cluster:
    try:
        url = f"http://127.0.0.1:{cluster.scheduler.http_server.port}/json/identity.json"
        print("status", urllib.request.urlopen(url).status)
    except urllib.error.HTTPError as error:
        print("status", error.code)
"""
    assert "status 404" in shell(f"python -c '{script}'")
    assert "status 200" in shell(f"DASK_CONFIG=nothing python -c '{script}'")


def test_mpi_stops_at_its_walltime_and_the_readme_command_continues(shell, assert_unbroken):
    (command,) = shell.readme("mpi")
    assert "Stopped" in shell(command.replace("50m", "0.01s"), code=75)
    shell(command)
    assert_unbroken(shell.folder / "plume.zarr")


def test_mpi_continues_after_a_signal_to_mpirun(slow, assert_unbroken):
    (command,) = slow.readme("mpi")
    slow(during(command, "kill $run; if wait $run; then exit 1; fi; rm brake"))
    assert "resuming" in slow(command.replace("examples/saturating", "slow"))
    assert_unbroken(slow.folder / "plume.zarr")


def test_mpi_ends_every_rank_after_an_error(shell):
    (command,) = shell.readme("mpi")
    assert "cannot read the run file" in shell(command.replace("run.toml", "no.toml"), code=1)
    assert "at least 3" in shell(command.replace("-n 4", "-n 2"), code=1)


def test_jobqueue_on_slurm(shell, assert_unbroken):
    shell(shell.readme("jobqueue")[0])
    assert_unbroken(shell.folder / "plume.zarr")
    assert len(list((shell.folder / "dask-logs").glob("*.err"))) == 2
    shell.wait_until(lambda: not shell("squeue --noheader"))


def test_jobqueue_goes_on_without_a_job_that_has_ended(slow, assert_unbroken):
    cancel = "scancel $(squeue --noheader --format %i | head -n 1)"
    action = f"{cancel}; {until_logged('on 1 of 1 workers')}; rm brake; wait $run"
    slow(during(slow.readme("jobqueue")[0].strip() + LOGGED, action))
    assert_unbroken(slow.folder / "plume.zarr")


OUTLASTING = """
import dataclasses, os, threading, time
import dask, dorkdask as dk, numpy as np
from distributed import Client

dask.config.set({{"dorkdask.tries": 1}})
{manual}
kpp, caller = dk.problems.fisher_kpp(60, 47), os.getpid()

def rhs(t, u, p):
    if os.getpid() != caller:
        with open(f"steps-{{os.getpid()}}", "a") as file:
            print(t, file=file)
        time.sleep(sum(name.startswith("steps-") for name in os.listdir()) < 3)
    return kpp.rhs(t, u, p)

how = {{"integrator": dk.CrankNicolsonLeapfrog(), "dt": 0.05, "rank": 12}}
with cluster, client:
    ds = dk.solve(dataclasses.replace(kpp, rhs=rhs), **how, store="kpp.zarr", client=client)
np.testing.assert_allclose(ds.dork.field(), dk.solve(kpp, **how).dork.field(), atol=1e-9)
"""


def test_a_run_outlasts_the_lifetime_of_the_manuals_workers(shell):
    page = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text()
    (manual,) = re.findall(
        r"```text\n(import dask\nfrom dask_jobqueue.*?)\nwith cluster", page, re.DOTALL
    )
    manual += "\nclient = Client(cluster)"
    for large, small in (("55m", "40s"), ("4m", "5s"), ("=20", "=2"), ("4GB", "1GB")):
        manual = manual.replace(large, small)
    (shell.folder / "script.py").write_text(OUTLASTING.format(manual=manual))
    shell("DASK_CONFIG=nothing DASK_JOBQUEUE__SLURM__INTERFACE=lo python script.py")
    steps = [list(map(float, file.read_text().split())) for file in shell.folder.glob("steps-*")]
    assert len(steps) > 2
    assert all(times == sorted(times) for times in steps)
    assert sum(times[0] == 0 for times in steps) <= 2


def test_jobqueue_cancels_its_waiting_jobs_when_it_is_ended(shell):
    shell.environment["DASK_JOBQUEUE__SLURM__JOB_EXTRA_DIRECTIVES"] = '["--hold"]'
    shell(
        f"{shell.readme('jobqueue')[0].strip()}{LOGGED} &\nrun=$!\n"
        "until (($(squeue --noheader --states PD | wc -l) == 2)); do kill -0 $run; sleep 1; done\n"
        f"{until_logged('waiting up to')}; kill $run; wait $run",
        code=130,
    )
    assert shell("squeue --noheader --states PD") == ""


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
