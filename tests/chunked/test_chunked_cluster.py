"""Chunks on workers that are other processes, and loops that leave nothing behind."""

import dask.array as da
import numpy as np
import pytest
from distributed import Client, Event, LocalCluster

import dorkdask as dk
from dorkdask.analysis.decompose import unfolding
from dorkdask.tall import passes
from tests.analysis_decompose.fields import ensemble
from tests.chunked.layouts import LAYOUTS, RANK, distance, stored, with_spectrum
from tests.chunked.test_chunked_integrators import DT, INTEGRATORS, last, problems
from tests.chunked.test_chunked_retractions import RETRACTIONS
from tests.forking import forked_workers
from tests.run.faults import wait_until

LAYOUT = LAYOUTS["short last chunk"]
FIRST_ORDER = [type(scheme)(1) if hasattr(scheme, "order") else scheme for scheme in INTEGRATORS]


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with forked_workers(), LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster, threads):
    with Client(cluster) as client:
        yield client


@pytest.mark.parametrize("method", RETRACTIONS, ids=repr)
def test_retraction(client, method):
    layout = LAYOUTS["complex"] if method == dk.Robust() else LAYOUT
    (plain, X), step = layout.states(), layout.step()
    Y = dk.retract(X, layout.full(step), method)
    assert len(client.futures_of(Y.U)) == 3
    assert distance(Y, dk.retract(plain, step, method)) < layout.accuracy


@pytest.mark.parametrize("integrator", FIRST_ORDER, ids=repr)
def test_integrator(client, integrator, tmp_path):
    plain, chunked = problems(LAYOUT, steps=1)
    ds = dk.solve(chunked, integrator, dt=DT, rank=RANK, store=tmp_path / "run", client=client)
    assert distance(last(ds), last(dk.solve(plain, integrator, dt=DT, rank=RANK))) < LAYOUT.accuracy


def test_workers_read_a_store_once(client, tmp_path):
    (plain, X), step = LAYOUT.states(), LAYOUT.step()
    array, reads = stored(step, (34, 30), tmp_path)
    Y = dk.retract(X, array, dk.Robust())
    assert distance(Y, dk.retract(plain, step, dk.Robust())) < LAYOUT.accuracy
    assert reads() == 1


def test_compress_and_discover_rank_show_progress(client, capsys, monkeypatch):
    monkeypatch.setattr(passes, "_QUIET_SECONDS", 0)
    A = with_spectrum(0.3 ** np.arange(30), LAYOUT.shape)
    X = dk.compress(LAYOUT.full(A), rank=RANK, progress=True)
    assert distance(X, dk.compress(A, rank=RANK)) < LAYOUT.accuracy
    Y = dk.discover_rank(X, LAYOUT.full(A) - X, tol=1e-3, progress=True)
    assert distance(Y, A) <= 1e-3
    shown = capsys.readouterr().err
    assert "compress" in shown
    assert "discover rank" in shown


def test_decompose(client, tmp_path, monkeypatch):
    monkeypatch.setattr(unfolding, "_LOADED_BYTES", 0)
    data, options = ensemble()[:2], {"columns": "member", "along": "time", "rank": 3}
    ds = dk.decompose(data.chunk(lat=2), store=tmp_path / "out.zarr", **options)
    np.testing.assert_allclose(ds.modes, dk.decompose(data, **options).modes, atol=1e-11)


@pytest.mark.timeout(30)
@pytest.mark.parametrize("progress", [False, True])
def test_a_failed_read_reaches_the_caller(client, progress):
    def unreadable(block):
        raise OSError("the disk is gone")

    step = LAYOUT.full(LAYOUT.step()).map_blocks(unreadable, meta=np.empty((0, 0)))
    with pytest.raises(OSError, match="the disk is gone"):
        dk.retract(LAYOUT.states()[1], step, progress=progress)


@pytest.mark.timeout(30)
def test_a_progress_bar_does_not_wait_for_tasks_that_a_failure_has_made_pointless(client):
    def read(block_id=None):
        if block_id == (0,):
            raise OSError("the disk is gone")
        Event("mended").wait(20)
        return np.zeros(1)

    # Each block has a worker, so the first fails while the second is still being read.
    blocks = da.map_blocks(read, chunks=((1, 1),), meta=np.empty(0))
    try:
        with passes.showing_progress("reading", True):
            (total,) = passes.persist(blocks.sum(keepdims=True))
        assert any(client.processing().values())
        with pytest.raises(OSError, match="the disk is gone"):
            passes.compute(total)
    finally:
        Event("mended").set()


def held_for(client):
    """How many of each kind of record the scheduler has, once the client's releases are in."""

    def settled(name, held, dask_scheduler):
        wanted = {task.key for task in dask_scheduler.clients[name].wants_what}
        return [held_by(dask_scheduler)] if wanted <= held else None

    def counted():
        client.nthreads()  # a turn of the client's event loop, on which futures are released
        return client.run_on_scheduler(settled, client.id, set(client.futures.copy()))

    return wait_until(counted)[0]


def held_by(scheduler):
    spans = scheduler.extensions["spans"].spans.values()
    return np.array(
        [
            len(scheduler.tasks),
            len(scheduler.task_prefixes),
            len(spans),
            sum(len(span.groups) for span in spans),
            sum(len(span.metadata["collections"]) for span in spans if span.metadata),
        ]
    )


def assert_bounded(counts):
    """Fewer than one record of each kind is left behind by a step."""
    early, late = (np.min(part, axis=0) for part in (counts[2:5], counts[-3:]))
    steps_between = len(counts) - 5
    assert (late - early < steps_between).all(), (early, late)


def test_the_scheduler_forgets_the_steps_of_a_loop(client):
    X, step, counts = LAYOUT.states()[1], LAYOUT.full(LAYOUT.step()), []
    for _ in range(12):
        X = dk.retract(X, step, dk.Robust())
        assert len(X.U.dask) == X.U.npartitions
        counts.append(held_for(client))
    assert_bounded(counts)


def test_the_scheduler_forgets_the_steps_of_a_run(client):
    counts = []

    def rhs(t, X):
        counts.append(held_for(client))
        return -X

    problem = dk.Problem(rhs, LAYOUT.states()[1], (0, 12 * DT))
    ds = dk.solve(problem, dk.GdDORK(1), dt=DT, rank=RANK, client=client)
    assert distance(last(ds), (1 - DT) ** 12 * problem.initial.to_dense()) < 1e-12
    assert_bounded(counts[-12:])


def test_the_graph_does_not_grow_without_a_cluster():
    X, step = LAYOUTS["complex"].states()[1], da.from_array(LAYOUT.step(), 20)
    for _ in range(3):
        X = dk.retract(X, step)
        assert (len(X.U.dask), len(X.Z.dask)) == (X.U.npartitions, X.Z.npartitions)


def test_a_lost_worker_gives_an_error_and_no_endless_wait(client):
    step = LAYOUT.full(LAYOUT.step())
    X = dk.retract(LAYOUT.states()[1], step, dk.Robust())
    holders = next(iter(client.who_has(client.futures_of(X.U)).values()))
    client.restart_workers(list(holders))
    with pytest.raises(dk.ClusterError, match="lost worker"):
        dk.retract(X, step, dk.Robust())
