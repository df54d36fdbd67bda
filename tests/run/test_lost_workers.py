"""Workers and schedulers that die, freeze or round differently, in real processes."""

import logging
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import dorkdask as dk
from tests.forking import METHOD, forked_workers
from tests.run.run_cases import LEAPFROG, assert_same_run, kpp, saturating

HOW = {"dt": 0.05, "save_every": 0.25}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def mixed_workers():
    """Two workers that nannies replace, of which one has the BLAS kernels of an older CPU."""
    with (
        forked_workers(),
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=1, threads_per_worker=1, **LOOPBACK, silence_logs=logging.CRITICAL
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        with pytest.MonkeyPatch.context() as patch, dask.config.set({METHOD: "spawn"}):
            patch.setenv("OPENBLAS_CORETYPE", "Nehalem")
            cluster.scale(2)
            client.wait_for_workers(2, timeout=60)
        yield client


@pytest.fixture
def client(mixed_workers):
    mixed_workers.wait_for_workers(2, timeout=60)
    return mixed_workers


def striking(member, number, marker, victim=None):
    """Fisher-KPP whose worker with this member sends a signal, by default to itself, once."""
    rate = dk.monte_carlo(kpp(), dt=2).rate.values[member]

    def rhs(t, u, p):
        if t > 0.6 and rate in p["rate"] and not (marker and marker.exists()):
            if marker:
                marker.write_text(str(os.getpid()))
            os.kill(victim or os.getpid(), number)
        return p["rate"] * u * (1 - u)

    return kpp(1, rhs=rhs)


@pytest.mark.parametrize(
    "how", [{"rank": 20}, {"tol": 1e-8}, {"rank": 15, "nonlinear": "sampled"}], ids=str
)
def test_a_worker_that_rounds_differently(how, client):
    A = np.random.default_rng(0).standard_normal((60, 60))
    if np.array_equal(*client.run(np.matmul, A, A + 1).values()):
        pytest.skip("this BLAS has one set of kernels")
    ds = dk.solve(saturating(5), LEAPFROG, **HOW, **how, client=client)
    assert_same_run(ds, dk.solve(saturating(5), LEAPFROG, **HOW, **how))


@pytest.mark.parametrize(
    ("member", "rank", "stored"),
    [
        (0, {"rank": 12}, True),
        (-1, {}, True),
        pytest.param(-1, {"tol": 1e-6}, True, marks=pytest.mark.slow),
        pytest.param(0, {}, True, marks=pytest.mark.slow),
        pytest.param(-1, {"rank": 12}, False, marks=pytest.mark.slow),
    ],
)
def test_a_killed_worker(member, rank, stored, client, tmp_path):
    run, store = dk.solve if rank else dk.monte_carlo, tmp_path / "run" if stored else None
    model = striking(member, signal.SIGKILL, tmp_path / "struck")
    ds = run(model, LEAPFROG, **HOW, **rank, client=client, store=store)
    assert not psutil.pid_exists(int((tmp_path / "struck").read_text()))
    assert_same_run(ds, run(kpp(1), LEAPFROG, **HOW, **rank))


@pytest.mark.parametrize("member", [0, -1])
@pytest.mark.slow
def test_a_frozen_worker_is_left_behind_and_does_no_harm_when_it_wakes(member, client, tmp_path):
    model = striking(member, signal.SIGSTOP, tmp_path / "struck")
    try:
        with dask.config.set({"dorkdask.frozen-after": "5s"}):
            dk.solve(model, LEAPFROG, **HOW, rank=12, client=client, store=tmp_path / "run")
    finally:
        os.kill(int((tmp_path / "struck").read_text()), signal.SIGCONT)
    unbroken = dk.solve(kpp(1), LEAPFROG, **HOW, rank=12)
    assert_same_run(dk.solve(kpp(1), LEAPFROG, **HOW, rank=12, client=client), unbroken)
    assert_same_run(dk.open_trajectory(tmp_path / "run"), unbroken)


def test_a_run_that_keeps_losing_workers_gives_up(client, tmp_path):
    with (
        dask.config.set({"dorkdask.tries": 1}),
        pytest.raises(dk.ClusterError, match=r"out of memory.*saved up to t = 0\.5; .*resume"),
    ):
        dk.solve(striking(-1, signal.SIGKILL, None), **HOW, rank=5, client=client, store=tmp_path)


def test_a_cluster_without_workers_is_waited_for_with_a_limit():
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        dask.config.set({"dorkdask.wait-for-workers": "0.5s"}),
        pytest.raises(dk.ClusterError, match=r"no usable worker for 0\.5 s"),
    ):
        dk.solve(kpp(), dt=1, rank=2, client=client)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
@pytest.mark.slow
def test_a_lost_scheduler_then_resume(number, tmp_path):
    file = tmp_path / "scheduler.json"
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, "--scheduler-file", file]
            command += ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--no-nanny", "--nthreads", "1")
        client = Client(scheduler_file=str(file), set_as_default=False, timeout=5)
        stack.callback(client.close, timeout=1)
        client.wait_for_workers(2, timeout=60)
        struck = striking(0, number, tmp_path / "struck", scheduler.pid)

        def rhs(t, u, p):
            while t > 0.7 and not (tmp_path / "noticed").exists():
                time.sleep(0.01)
            return struck.rhs(t, u, p)

        how = {"dt": 0.01, "save_every": 0.25, "rank": 12, "store": tmp_path / "run"}
        with (
            dask.config.set({"dorkdask.frozen-after": "15s"}),
            pytest.raises(dk.ClusterError, match=r"lost the scheduler.*resume"),
        ):
            dk.solve(kpp(3, rhs=rhs), LEAPFROG, **how, client=client)
        (tmp_path / "noticed").touch()
        scheduler.kill()
        ds = dk.solve(kpp(3), LEAPFROG, **how, resume=True)
    assert_same_run(ds, dk.solve(kpp(3), LEAPFROG, **how | {"store": None}))


@pytest.mark.parametrize("rank", [{"rank": 12}, {}])
def test_resume_from_two_workers_to_three_and_to_none(rank, client, three_workers, tmp_path):
    run = dk.solve if rank else dk.monte_carlo
    for end, where in ((0.5, client), (1, three_workers), (1.5, None)):
        ds = run(kpp(end), LEAPFROG, **HOW, **rank, store=tmp_path, resume=True, client=where)
    assert_same_run(ds, run(kpp(1.5), LEAPFROG, **HOW, **rank))


@pytest.mark.parametrize("processes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_sixteen_workers(processes, tmp_path):
    model, how = saturating(0.25, members=203), {"dt": 0.05, "rank": 15}
    sixteen = {"n_workers": 16, "threads_per_worker": 1, "processes": processes, "protocol": "tcp"}
    with (
        LocalCluster(**sixteen, **LOOPBACK, silence_logs=logging.CRITICAL) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        ds = dk.solve(model, LEAPFROG, **how, client=client, store=tmp_path)
    assert len(ds.coefficients.chunksizes["member"]) == 16
    assert_same_run(ds, dk.solve(model, LEAPFROG, **how))
