"""Whole runs that are killed, signalled or run out of disk, in real processes."""

import os
import resource
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import dask
import numpy as np
import psutil
import pytest
import xarray as xr

import dorkdask as dk
from dorkdask.store import Place
from dorkdask.store.root import Root
from tests.forking import forking_context
from tests.run import following
from tests.run.faults import wait_until
from tests.run.run_cases import LEAPFROG, assert_same_run, distance, field, kpp
from tests.run.victims import HOW, model, run_until_killed


def assert_whole(store, unbroken):
    """Every reader sees the first snapshots of the unbroken run, and nothing else."""
    if not (store / "zarr.json").exists():
        return 0
    ds, plain = dk.open_trajectory(store), xr.open_zarr(store)
    count = ds.sizes["time"]
    assert plain.sizes.get("time", 0) == count
    assert np.array_equal(ds.time, unbroken.time[:count])
    if count:
        assert distance(ds, field(unbroken)[:count]) < 1e-9
        assert np.array_equal(field(plain), field(ds))
    return count


def has_unfinished_write(store, count):
    written = [*store.glob(f"*/c/{count}/*/*"), *store.glob("_run/scratch-*/.*")]
    return bool(written) or len(list(store.glob("_run/checkpoint-*"))) > 1


@pytest.mark.parametrize(
    ("rank", "stride"),
    [
        ({"tol": 1e-5}, 7),
        ({}, 5),
        ({"tol": 1e-4, "pilots": 16}, 11),
        pytest.param({"tol": 1e-4, "pilots": 16}, 1, marks=pytest.mark.slow),
        pytest.param({"tol": 1e-5}, 1, marks=pytest.mark.slow),
        pytest.param({}, 1, marks=pytest.mark.slow),
    ],
)
def test_a_kill_at_any_write_loses_nothing(rank, stride, tmp_path):
    """Each process dies a little later into its writes than the one before."""
    store, run = tmp_path / "run", dk.solve if rank else dk.monte_carlo
    unbroken, counts = run(model(0.3, rank), LEAPFROG, **HOW, **rank), []
    processes = forking_context()
    for writes in range(0, 200, stride):
        process = processes.Process(target=run_until_killed, args=[store, 0.3, rank, writes])
        process.start()
        process.join()
        counts.append(assert_whole(store, unbroken))
        if process.exitcode != -signal.SIGKILL:
            break
    assert process.exitcode == 0
    assert len(counts) > 5
    assert counts == sorted(counts)
    assert_same_run(dk.open_trajectory(store), unbroken)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.timeout(900)
def test_twenty_kills_of_a_run_and_its_workers(tmp_path):
    store, random, inside = tmp_path / "run", np.random.default_rng(0), 0
    command = [sys.executable, "-m", "dorkdask", "run", "fisher-kpp", "-o", store, "--resume", "-q"]
    command += ["--points=60", "--members=47", "--dt=0.025", "--save-every=0.05", "--workers=2"]
    unbroken = dk.solve(kpp(12.5), LEAPFROG, dt=0.025, rank=15, save_every=0.05)

    def saved():
        return (Root.read(Place.of(store)) or Root()).count

    def stopped_inside_a_write():
        os.killpg(process.pid, signal.SIGSTOP)
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]
        wait_until(lambda: all(each.status() in ("stopped", "zombie") for each in family))
        return has_unfinished_write(store, saved()) or os.killpg(process.pid, signal.SIGCONT)

    for kill in range(20):
        target = saved() + random.integers(1, 4)
        with subprocess.Popen(command, start_new_session=True) as process:
            try:
                wait_until(lambda: saved() >= target or process.poll() is not None)  # noqa: B023
                if kill % 4 == 0:
                    wait_until(stopped_inside_a_write)
            finally:
                os.killpg(process.pid, signal.SIGKILL)
        assert process.returncode == -signal.SIGKILL
        inside += has_unfinished_write(store, assert_whole(store, unbroken))
    assert inside >= 5
    subprocess.run(command, check=True)
    assert_same_run(dk.open_trajectory(store), unbroken)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_at_a_checkpoint(number, tmp_path):
    base, pending, times = kpp(20), [number], []

    def rhs(t, u, p):
        times.append(t)
        if t > 0.12 and pending:
            signal.raise_signal(pending.pop())
        return base.rhs(t, u, p)

    before, how = signal.getsignal(number), {"dt": 0.05, "rank": 10, "store": tmp_path}
    with pytest.raises(dk.Stopped, match=r"(Ctrl-C|SIGTERM) ended the run at t = .*--resume"):
        dk.solve(kpp(20, rhs=rhs), LEAPFROG, **how)
    assert signal.getsignal(number) is before
    assert dk.open_trajectory(tmp_path).attrs["dorkdask_status"] == "stopped"
    ds = dk.solve(kpp(20, rhs=rhs), LEAPFROG, **how, resume=True)
    assert_same_run(ds, dk.solve(base, LEAPFROG, dt=0.05, rank=10))
    # Between the steps, it is tried for the fingerprint.
    steps = [t for t in times if isinstance(t, float) and t > 0.05 and round(20 * t, 9) % 1 == 0]
    assert len(steps) == len(set(steps)) == 398


def check_full_disk(store, fill, empty):
    base, pending = kpp(0.5), [fill]

    def rhs(t, u, p):
        if t > 0.22 and pending:
            pending.pop()()
        return base.rhs(t, u, p)

    unbroken = dk.solve(base, LEAPFROG, **HOW, rank=10)
    try:
        with pytest.raises(dk.StoreError, match="make room, and resume"):
            dk.solve(kpp(0.5, rhs=rhs), LEAPFROG, **HOW, rank=10, store=store)
    finally:
        empty()
    assert assert_whole(store, unbroken) == 3
    assert xr.open_zarr(store).attrs["dorkdask_status"] == "failed"
    assert not list(store.glob("_run/lock-*"))
    assert_same_run(dk.solve(base, LEAPFROG, **HOW, rank=10, store=store, resume=True), unbroken)


def test_a_limit_on_file_size_then_resume(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    check_full_disk(
        tmp_path,
        lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1])),
        lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limits),
    )


def test_followers_that_meet_a_limit_on_file_size_then_resume(tmp_path):
    limits, caller = resource.getrlimit(resource.RLIMIT_FSIZE), threading.get_ident()

    def hook(t):
        if t > 1.2 and threading.get_ident() != caller:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))

    try:
        with dask.config.set(num_workers=2), pytest.raises(dk.StoreError, match="make room"):
            dk.solve(following.with_hook(hook), **following.FIXED, store=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert assert_whole(tmp_path, following.unbroken("hooked")) == 11
    assert xr.open_zarr(tmp_path).attrs["dorkdask_status"] == "failed"
    ds = dk.solve(following.with_hook(), **following.FIXED, store=tmp_path, resume=True)
    following.assert_same(ds, following.unbroken("hooked"))


@pytest.mark.slow
def test_a_full_disk_then_resume(tmp_path):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", tmp_path]).returncode:
        pytest.skip("needs the right to mount a small filesystem")

    def fill():
        with suppress(OSError):
            (tmp_path / "filler").write_bytes(bytes(2**23))

    try:
        check_full_disk(tmp_path / "run", fill, (tmp_path / "filler").unlink)
    finally:
        subprocess.run(["umount", tmp_path], check=True)
