"""A run whose factors are Dask arrays, on workers that fail it."""

import os
import signal
from contextlib import ExitStack

import dask
import pytest

import dorkdask as dk
from dorkdask.run import control
from tests.chunked.layouts import LAYOUTS, RANK, distance
from tests.chunked.test_chunked_integrators import DT, last
from tests.run.faults import local_client, wait_until
from tests.run.test_cluster_faults import addresses, cut, paused, retire

LAYOUT, STEPS = LAYOUTS["short last chunk"], 4


@pytest.fixture(scope="module")
def two_workers():
    with local_client(2) as client:
        yield client


@pytest.fixture
def client(two_workers):
    two_workers.wait_for_workers(2, timeout=120)
    two_workers.run(lambda: dk.__version__)
    return two_workers


def decay(client, store, strike=None, **more):
    """Solve, call `strike` once in the third step, and compare with the exact steps."""
    pending = [strike] if strike else []

    def rhs(t, X):
        if t > 1.5 * DT and pending:
            pending.pop()()
        return -X

    plain, chunked = LAYOUT.states()
    how = {"dt": DT, "save_every": DT, "rank": RANK, "store": store, "client": client}
    ds = dk.solve(dk.Problem(rhs, chunked, (0, STEPS * DT)), dk.GdDORK(1), **how, **more)
    assert not pending
    assert distance(last(ds), (1 - DT) ** STEPS * plain.to_dense()) < 1e-12


def holder(client):
    """The process that holds the most chunks."""
    held = client.has_what()
    return client.run(os.getpid)[max(held, key=lambda address: len(held[address]))]


def test_workers_must_see_the_store(client):
    with pytest.raises(dk.StoreError, match=r"cannot see memory://unseen.*shared filesystem"):
        decay(client, "memory://unseen")


@pytest.mark.parametrize(
    "number", [signal.SIGSTOP, pytest.param(signal.SIGKILL, marks=pytest.mark.slow)]
)
def test_a_run_goes_on_without_a_lost_worker(number, client, tmp_path):
    struck = []

    def strike():
        struck.append(holder(client))
        os.kill(struck[0], number)

    try:
        with dask.config.set({"dorkdask.frozen-after": "4s"}):
            decay(client, tmp_path, strike)
    finally:
        if number == signal.SIGSTOP:
            os.kill(struck[0], signal.SIGKILL)


@pytest.mark.slow
def test_a_retirement_is_no_failure(client, tmp_path):
    def strike():
        leaving = max(held := client.has_what(), key=lambda address: len(held[address]))
        retire(client, leaving)
        wait_until(lambda: leaving not in client.nthreads())

    with dask.config.set({"dorkdask.tries": 1}):
        decay(client, tmp_path, strike)


@pytest.mark.slow
def test_the_walltime_ends_a_run_that_waits_for_a_frozen_worker(client, tmp_path, monkeypatch):
    struck = []

    def strike():
        struck.append(holder(client))
        os.kill(struck[0], signal.SIGSTOP)
        monkeypatch.setattr(control.Control, "reason", "the walltime")

    try:
        with (
            dask.config.set({"dorkdask.frozen-after": "1h"}),
            pytest.raises(dk.Stopped, match=f"the walltime ended the run at t = {2 * DT:g};"),
        ):
            decay(client, tmp_path, strike, walltime=3600)
    finally:
        os.kill(struck[0], signal.SIGCONT)
    monkeypatch.undo()
    decay(client, tmp_path, resume=True)


@pytest.mark.parametrize("fault", ["paused", "cut"])
@pytest.mark.slow
def test_tasks_that_make_no_headway_end_the_run(fault, client, tmp_path, log):
    both = addresses(client)
    hindrance = paused(client, both, tmp_path) if fault == "paused" else cut(client, both)
    with (
        ExitStack() as stack,
        dask.config.set({"dorkdask.wait-for-workers": "4s"}),
        pytest.raises(dk.ClusterError, match=r"no worker has computed .* saved up to"),
    ):
        decay(client, tmp_path, lambda: stack.enter_context(hindrance))
    assert "waiting for the workers, none of which is computing" in log()
