"""What followers give, and who takes them: threads and real workers."""

import logging
import os
import pickle
import threading
import warnings
from contextlib import contextmanager, suppress

import dask
import numpy as np
import pytest
import scipy.stats as st
import xarray as xr
from distributed import Client, LocalCluster, SchedulerPlugin, get_worker

import dorkdask as dk
from dorkdask.run.cluster import tasks
from tests.run.faults import LOOPBACK, local_client, wait_until
from tests.run.following import (
    CASES,
    FIXED,
    assert_same,
    rare,
    small,
    unbroken,
    values,
    with_hook,
)
from tests.run.run_cases import kpp

SHORT = FIXED | {"save_every": None}


@contextmanager
def threaded_client(workers, threads):
    """Workers in this process, which nonetheless talk over TCP."""
    options = {"processes": False, "protocol": "tcp", "silence_logs": logging.CRITICAL}
    options |= {"scheduler_kwargs": {"dashboard": False}, "memory_limit": 0, **LOOPBACK}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=threads, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def errors(ds, model, **how):
    """Of each member at each time, against full order."""
    truth = values(dk.monte_carlo(model, **how))
    return np.linalg.norm(values(ds) - truth, axis=2) / np.linalg.norm(truth, axis=2), truth


@pytest.mark.parametrize("case", ["fixed", "complex"])
def test_modes_are_orthonormal_and_continuous_and_singular_values_are_the_fields(case):
    ds = unbroken(case)
    for i, X in enumerate(values(ds)):
        rank = int(ds.n_modes[i])
        U, s = ds.modes.values[i, :rank], np.linalg.svd(X, compute_uv=False)
        np.testing.assert_allclose(U @ U.conj().T, np.eye(rank), atol=1e-12)
        np.testing.assert_allclose(
            ds.singular_values[i, :rank], s[:rank], rtol=1e-6, atol=1e-14 * s[0]
        )
        if i:  # no other basis of the same space is nearer to the last
            shared = min(rank, int(ds.n_modes[i - 1]))
            overlap = U[:shared].conj() @ ds.modes.values[i - 1, :shared].T
            np.testing.assert_allclose(overlap, overlap.conj().T, atol=1e-10)
            assert np.linalg.eigvalsh(overlap).min() > 0


def test_member_error_has_the_size_of_the_true_errors():
    ds = unbroken("rank")
    true, estimate = errors(ds, small(), dt=0.05, save_every=0.1)[0][-1], ds.member_error.values[-1]
    assert 1 / 2 < np.linalg.norm(estimate) / np.linalg.norm(true) < 2
    assert (true < 5 * estimate).all()
    assert np.corrcoef(true, estimate)[0, 1] > 0.8


def test_a_log_normal_rate():
    drawn = small().parameters | {"rate": st.lognorm(0.8, scale=0.35)}
    model = kpp(5, members=3000, parameters=drawn)
    ds = dk.solve(model, dt=0.0625, tol=1e-4)
    assert errors(ds, model, dt=0.0625)[0].max() < 30e-4


def test_a_threshold_that_one_member_in_a_thousand_crosses():
    model, how = rare(4000), {"integrator": dk.IMEX(2), "dt": 0.05}
    ds = dk.solve(model, **how, tol=1e-4, pilots=16)
    found, truth = errors(ds, model, **how)
    assert found.max() < 30e-4
    assert (values(ds)[-1].max(axis=1) > 1).sum() == (truth[-1].max(axis=1) > 1).sum() == 4
    assert "pilots steer" in ds.attrs["dorkdask_notes"]


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * (i > 1)) for i, c in enumerate(CASES)]
)
def test_workers_and_a_store_give_the_run_of_one_thread(case, three_workers, tmp_path):
    model, how = CASES[case]
    assert_same(dk.solve(model(), **how, client=three_workers, store=tmp_path), unbroken(case))
    scheduler = three_workers.cluster.scheduler
    wait_until(lambda: not scheduler.tasks and not scheduler.task_metadata["dorkdask"])


@pytest.mark.slow
@pytest.mark.parametrize("workers", [2, 5])
def test_two_and_five_processes(workers):
    with local_client(workers) as client:
        for case in ("automatic", "promoted"):
            assert_same(dk.solve(CASES[case][0](), **CASES[case][1], client=client), unbroken(case))


@pytest.mark.parametrize(("threads", "case"), [(2, "promoted"), (5, "automatic")])
def test_threads_give_the_run_of_one(threads, case):
    with dask.config.set(num_workers=threads):
        assert_same(dk.solve(CASES[case][0](), **CASES[case][1]), unbroken(case))


def meeting(count):
    """A hook that holds each thread of the followers until this many are there."""
    seen, caller = set(), threading.get_ident()

    def hook(t):
        if threading.get_ident() != caller:
            seen.add(threading.get_ident())
            wait_until(lambda: len(seen) >= count)

    return hook, seen


@pytest.mark.parametrize(
    ("settings", "others"),
    [({"num_workers": 3}, 3), ({"num_workers": 1}, 0), ({"scheduler": "sync"}, 0)],
)
def test_dask_says_how_many_threads_there_are(settings, others):
    hook, seen = meeting(others)
    with dask.config.set(settings):
        dk.solve(with_hook(hook, 0.2), **SHORT)
    assert len(seen) == others


def test_every_thread_of_every_worker_is_used(tmp_path):
    caller = threading.get_ident()

    def hook(t):
        if threading.get_ident() != caller:
            (tmp_path / str(threading.get_ident())).touch()
            wait_until(lambda: len(list(tmp_path.iterdir())) == 4)

    with threaded_client(2, 2) as client:
        ds = dk.solve(with_hook(hook, 0.2), **SHORT, client=client)
    assert_same(ds, dk.solve(with_hook(end=0.2), **SHORT))


def test_pilots_go_on_while_followers_are_held():
    caller, passed = threading.get_ident(), threading.Event()

    def hook(t):
        if threading.get_ident() != caller:
            assert passed.wait(120)
        elif any(thread.name.startswith("dorkdask_") for thread in threading.enumerate()):
            passed.set()

    with dask.config.set(num_workers=2):
        assert_same(dk.solve(with_hook(hook), **FIXED), unbroken("hooked"))


@pytest.mark.parametrize("pilots", [16, pytest.param("all", marks=pytest.mark.slow)])
def test_an_adaptive_cluster_is_woken_from_no_workers(pilots, tmp_path):
    how = SHORT | {"pilots": pilots}
    with threaded_client(0, 1) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=20)
        ds = dk.solve(small(0.2), **how, client=client, store=tmp_path)
        wait_until(lambda: not client.nthreads())
    assert_same(ds, dk.solve(small(0.2), **how))


def test_tables_travel_once_and_blocks_write_their_labels(three_workers, tmp_path, monkeypatch):
    table = np.random.default_rng(0).random((36_000, 40))  # over the 10 MB at which Dask warns
    rhs = lambda t, u, p: (p["rate"] + p["table"][:, 0] / 9) * u * (1 - u)  # noqa: E731
    model = kpp(0.6, 8, len(table), parameters=small().parameters | {"table": table}, rhs=rhs)
    post, posts, how = tasks.Board.post, [], FIXED | {"save_every": 0.05}
    monkeypatch.setattr(tasks.Board, "post", lambda *a: posts.append(len(a[2])) or post(*a))

    class Spy(SchedulerPlugin):
        def update_graph(self, scheduler, *, keys, **details):
            posts.extend(len(pickle.dumps(scheduler.tasks[k].run_spec)) for k in keys)

    three_workers.cluster.scheduler.add_plugin(Spy(), name="spy")
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            ds = dk.solve(model, **how, client=three_workers, store=tmp_path)
    finally:
        three_workers.cluster.scheduler.remove_plugin("spy")
    assert table.nbytes < sum(posts) < 1.1 * table.nbytes
    np.testing.assert_array_equal(xr.open_zarr(tmp_path).table, table)
    assert_same(ds, dk.solve(model, **how))


def test_tasks_of_many_blocks_stream_members_to_the_store(three_workers, tmp_path):
    model = dk.problems.fisher_kpp(8, 210_000)
    how = {"dt": 6.25, "rank": 3, "integrator": dk.IMEX(1), "pilots": 8}
    ds = dk.solve(model, **how, client=three_workers, store=tmp_path)
    assert ds.coefficients.chunksizes["member"] == (5250,) * 40
    assert_same(ds, dk.solve(model, **how))


def untraceable(tmp_path):
    x = np.linspace(0, 4, 40)
    return lambda p: np.array([float(f"{a:.17g}") * np.exp(-a * x**2) for a in p["a"]]).T


def stored(tmp_path):
    return dk.solve(small(0.2), **SHORT, store=tmp_path / "first").dork.state(0.2)


def array(tmp_path):
    return values(unbroken("fixed"))[-1].T


@pytest.mark.parametrize("initial", [untraceable, stored, array])
def test_an_initial_state_that_is_not_traced(initial, three_workers, tmp_path):
    model = small(0.2, initial=initial(tmp_path))
    ds = dk.solve(model, **SHORT, client=three_workers, store=tmp_path / "run")
    assert "pilots steer" in ds.attrs["dorkdask_notes"]
    assert ("cannot be traced" in ds.attrs["dorkdask_notes"]) == (initial is untraceable)
    assert np.sqrt(np.mean(errors(ds, model, dt=0.05)[0] ** 2)) < 1e-4


@pytest.mark.parametrize("on_workers", [False, True])
def test_the_users_own_exception_reaches_the_caller(on_workers, three_workers, tmp_path):
    caller = os.getpid(), threading.get_ident()

    def hook(t):
        if t > 1.2 and (os.getpid(), threading.get_ident()) != caller:
            raise TimeoutError("no such species")

    where = {"store": tmp_path, "client": three_workers if on_workers else None}
    with dask.config.set(num_workers=2), pytest.raises(TimeoutError, match="no such sp") as raised:
        dk.solve(with_hook(hook), **FIXED, **where)
    assert raised.traceback[-1].name == "hook"
    assert dk.open_trajectory(tmp_path).time.values[-1] == 1
    assert_same(dk.solve(with_hook(), **FIXED, **where, resume=True), unbroken("hooked"))


def test_a_store_that_workers_cannot_see_is_left_as_it_was(three_workers):
    how = SHORT | {"store": "memory://unseen-by-followers", "overwrite": True}
    before = dk.solve(small(0.1), **how).compute()
    with pytest.raises(dk.StoreError, match=r"cannot see memory://unseen.*shared filesystem"):
        dk.solve(small(0.2), **how, client=three_workers)
    assert_same(dk.open_trajectory(how["store"]), before)


def test_a_model_that_cannot_be_sent_leaves_no_store(three_workers, tmp_path):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to workers"):
        model = with_hook(lambda t: lock.locked(), 0.2)
        dk.solve(model, **SHORT, client=three_workers, store=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_credentials_are_neither_saved_nor_logged(tmp_path, caplog):
    secret = "a-password-of-this-test"

    def hook(t):
        files = [file.read_bytes() for file in tmp_path.rglob("*.npz")] if t > 1.2 else []
        with suppress(ValueError):
            worker = get_worker()
            if files:
                told = repr([task.run_spec for task in worker.state.tasks.values()])
                raise KeyError(any(secret.encode() in one for one in [*files, told.encode()]))

    where = {"store": tmp_path, "storage_options": {"password": secret}}
    with threaded_client(1, 1) as client:
        logger = logging.getLogger("distributed")
        logger.addHandler(caplog.handler)
        try:
            with caplog.at_level("INFO", "distributed"), pytest.raises(KeyError, match="False"):
                caplog.set_level("DEBUG", "dorkdask")
                dk.solve(with_hook(hook), **FIXED, **where, client=client)
        finally:
            logger.removeHandler(caplog.handler)
    assert "of storage" in caplog.text
    assert secret not in caplog.text
