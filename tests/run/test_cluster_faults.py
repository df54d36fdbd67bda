"""Workers that are cut off, busy, retired, signalled or of another version, in real processes."""

import asyncio
import gc
import math
import os
import re
import signal
import time
import weakref
from contextlib import ExitStack, contextmanager

import dask
import pytest
from distributed import WorkerPlugin
from distributed.core import Status

import dorkdask as dk
from dorkdask.run.cluster import tasks
from dorkdask.run.cluster import workers as cluster
from dorkdask.store import Place
from dorkdask.tall import wire
from tests.run.faults import Braked, local_client, wait_until
from tests.run.following import FIXED, with_hook

IMPATIENT = {"dorkdask.frozen-after": "4s"}


@pytest.fixture(scope="module")
def restarting_workers():
    with local_client(3) as client:
        yield client


@pytest.fixture
def client(restarting_workers):
    """Three workers that nannies replace, and that have imported dorkdask."""
    restarting_workers.wait_for_workers(3, timeout=120)
    restarting_workers.run(lambda: dk.__version__)
    return restarting_workers


def addresses(client):
    return sorted(client.nthreads())


@contextmanager
def cut(client, *pairs):
    """New connections between these workers hang, and what is sent on old ones is lost."""

    def sever(dask_worker):
        from distributed.comm import tcp

        others = {b for pair in pairs for a, b in (pair, pair[::-1]) if a == dask_worker.address}
        connect, write = dask_worker.whole = tcp.BaseTCPConnector.connect, tcp.TCP.write

        async def connecting(self, address, *arguments, **keywords):
            if f"tcp://{address}" in others:
                await asyncio.Event().wait()
            return await connect(self, address, *arguments, **keywords)

        async def writing(self, *arguments, **keywords):
            return 0 if self.peer_address in others else await write(self, *arguments, **keywords)

        tcp.BaseTCPConnector.connect, tcp.TCP.write = connecting, writing

    def mend(dask_worker):
        from distributed.comm import tcp

        tcp.BaseTCPConnector.connect, tcp.TCP.write = dask_worker.whole

    client.run(sever)
    try:
        yield
    finally:
        client.run(mend)


@pytest.mark.slow
def test_workers_that_reach_the_scheduler_but_not_each_other(run, client, log):
    a, b, c = addresses(client)
    run.release()
    with dask.config.set(IMPATIENT | {"dorkdask.tries": 1}), cut(client, (a, b), (a, c), (b, c)):
        run.assert_unbroken(run.solve(client))
    assert ("cannot reach" in log()) != run.has_followers


def test_a_link_that_is_cut_in_mid_run_costs_one_worker_at_most(run, client, log):
    a, _, c = addresses(client)
    with dask.config.set(IMPATIENT | {"dorkdask.tries": 1}), run.running(client) as future:
        run.until_stepping(3)
        with cut(client, (a, c)):
            run.until(lambda: run.has_followers or "cannot reach" in log())
            assert len(run.until_stepping(2 + run.has_followers)) == 2 + run.has_followers
            run.release()
            run.assert_unbroken(future.result())
    assert log().count("cannot reach") == (not run.has_followers)


def test_the_walltime_ends_a_run_whose_workers_cannot_connect(run, client, use_up_walltime):
    a, b, _ = addresses(client)
    scheduler = client.cluster.scheduler
    with cut(client, (a, b)), run.running(client, walltime=3600) as future:
        task, where = ("block", "at t = 0") if run.has_followers else ("share", "before it began")
        run.until(lambda: any(task in str(key) for key in list(scheduler.tasks)))
        use_up_walltime()
        with pytest.raises(dk.Stopped, match=f"walltime ended the run {where}"):
            future.result(30)  # well before frozen-after
    wait_until(lambda: not scheduler.tasks)


@contextmanager
def occupied(client, workers, folder):
    """Another user's tasks hold the only thread of these workers."""

    def work():
        (folder / f"held-{os.getpid()}").touch()
        while not (folder / "let go").exists():
            time.sleep(0.05)

    futures = [client.submit(work, workers=[address], pure=False) for address in workers]
    wait_until(lambda: len(list(folder.glob("held-*"))) == len(workers))
    try:
        yield
    finally:
        (folder / "let go").touch()
        client.gather(futures)


@contextmanager
def paused(client, workers, folder):
    """As Dask pauses a worker that is short of memory."""

    def limit(fraction, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = fraction

    states = [client.cluster.scheduler.workers[address] for address in workers]
    client.run(limit, 1e-9, workers=workers)
    wait_until(lambda: all(state.status == Status.paused for state in states))
    try:
        yield
    finally:
        client.run(limit, 0.8, workers=workers)
        wait_until(lambda: all(state.status == Status.running for state in states))


@pytest.mark.parametrize("hindered", [occupied, paused])
@pytest.mark.slow
def test_a_hindered_worker_is_left_out_until_it_is_free(hindered, run, client, log):
    first = addresses(client)[0]
    with dask.config.set(IMPATIENT), ExitStack() as stack:
        with hindered(client, [first], run.folder):
            future = stack.enter_context(run.running(client))
            assert len(run.until_stepping(2)) == 2
            told = f"going on without the worker at {first} (busy, paused" in log()
            assert told != run.has_followers  # their blocks wait for no worker in particular
        run.until_stepping(3)
    run.assert_unbroken(future.result())


@pytest.mark.parametrize("hindered", [occupied, paused])
def test_a_cluster_that_stays_hindered_is_reported(hindered, run, client, log):
    with (
        dask.config.set({"dorkdask.wait-for-workers": "1s"}),
        hindered(client, addresses(client), run.folder),
        pytest.raises(dk.ClusterError, match="no usable worker for 1 s, only the workers at"),
    ):
        run.solve(client)
    assert "waiting for the workers at" in log()


@pytest.mark.slow
def test_a_worker_that_gets_busy_just_after_it_was_chosen(run, client, log, monkeypatch):
    last, choose = addresses(client)[-1], cluster.Cluster.workers

    def choose_once(self, *arguments):
        chosen = choose(self, *arguments)
        monkeypatch.undo()
        stack.enter_context(occupied(client, [last], run.folder))
        return chosen

    monkeypatch.setattr(cluster.Cluster, "workers", choose_once)
    run.release()
    with dask.config.set(IMPATIENT), ExitStack() as stack:
        run.assert_unbroken(run.solve(client))
    if not run.has_followers:
        assert "waiting for the workers to start" in log()
        assert f"the worker at {last} did not start in 4 s" in log()


def retire(client, address):
    """What the end of a worker's `lifetime` does, with `lifetime_restart`."""

    def close(dask_worker):
        dask_worker.loop.add_callback(dask_worker.close_gracefully, restart=True)

    client.run(close, workers=[address])


def assert_no_step_is_repeated(run, leavers):
    if run.has_followers:  # but for the blocks of the task that each was in, which has up to three
        assert run.repeated_blocks() <= 3 * leavers
        return
    assert all(times == sorted(times) for times in run.steps().values())
    assert sum(times[0] == 0 for times in run.steps().values()) == 3


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.slow
def test_a_rolling_restart_loses_neither_steps_nor_workers(count, run, client):
    with dask.config.set({"dorkdask.tries": 1}), run.running(client) as future:
        run.until_stepping(3)
        gone = set()
        for address, pid in sorted(client.run(os.getpid).items())[:count]:
            retire(client, address)
            gone.add(pid)
            run.until_stepping(3, but=gone)
    run.assert_unbroken(future.result())
    assert_no_step_is_repeated(run, count)


@pytest.mark.parametrize("way", ["retire_workers", "restart_workers", "lifetime"])
@pytest.mark.parametrize("who", [slice(2, 3), slice(0, 3)], ids=["one", "all"])
@pytest.mark.slow
def test_every_orderly_way_out_saves_the_run_first(way, who, run):
    with (
        dask.config.set({"dorkdask.tries": 1}),
        local_client(3) as client,
        run.running(client) as future,
    ):
        run.until_stepping(3)
        leaving = dict(sorted(client.run(os.getpid).items())[who])
        if way == "lifetime":
            for address in leaving:
                retire(client, address)
        else:
            getattr(client, way)(list(leaving))
        if way == "retire_workers":
            client.cluster.scale(4)
        wait_until(lambda: not leaving.keys() & client.nthreads().keys())
        run.until(lambda: len(run.steps()) > 3)
        run.release()
        run.assert_unbroken(future.result())
    assert_no_step_is_repeated(run, len(leaving))


followers_only = pytest.mark.parametrize("method", ["default"])


@followers_only
def test_a_killed_worker_costs_only_its_block(run, client, log):
    with run.running(client) as future:
        victim = min(run.until_stepping(3))
        run.until(lambda: 0.05 < run.steps()[victim][-1] < 0.4 < max(run.steps()[victim]))
        os.kill(victim, signal.SIGKILL)
        run.until_stepping(3, but=[victim])
        run.until(run.repeated_blocks)
    run.assert_unbroken(future.result())
    assert run.repeated_blocks() == 1  # and not the one before it in the same task
    assert "going on" not in log()


@pytest.fixture
def own_client():
    """Two workers for one test, because a worker that was given up ends."""
    with local_client(2) as client:
        yield client


@followers_only
@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.slow
def test_the_blocks_of_a_frozen_worker_go_to_others(stored, run, own_client, log):
    where = {} if stored else {"store": None}
    with (
        dask.config.set({"dorkdask.frozen-after": "10s"}),
        run.running(own_client, **where) as future,
    ):
        victim = min(run.until_stepping(2))
        os.kill(victim, signal.SIGSTOP)
        try:
            run.release()
            ds = future.result()
        finally:
            os.kill(victim, signal.SIGCONT)
    assert "giving up the worker" in log()
    run.assert_unbroken(ds)


@followers_only
@pytest.mark.slow
def test_a_block_that_kills_every_worker_is_given_up(run, client):
    caller = os.getpid()

    def hook(t):
        if t > 1.2 and os.getpid() != caller:
            os.kill(os.getpid(), signal.SIGKILL)

    with (
        dask.config.set({"dorkdask.tries": 1}),
        pytest.raises(dk.ClusterError, match=r"members \d+ to \d+ died.*saved up to t = 1;"),
    ):
        dk.solve(with_hook(hook), **FIXED, client=client, store=run.store)


@followers_only
@pytest.mark.parametrize(
    "fault", ["cannot see", pytest.param("has dorkdask", marks=pytest.mark.slow)]
)
def test_a_late_worker_that_is_unfit_is_left_out(fault, run, client, log):
    class Spoil(WorkerPlugin):
        def setup(self, worker):
            if worker.address not in before and fault == "cannot see":
                Place.read = lambda self, key: None
            elif worker.address not in before:
                cluster.edition = tasks.edition = lambda: ("99.0", "")

    before = addresses(client)
    client.register_plugin(Spoil(), name="spoil")
    try:
        with run.running(client) as future:
            os.kill(min(run.until_stepping(3)), signal.SIGKILL)
            run.until(lambda: fault in log())
            assert len(run.until_stepping(2)) == 2
    finally:
        client.unregister_worker_plugin("spoil")
        client.restart_workers(list(set(addresses(client)) - set(before)))
    assert "Going on without it" in log()
    run.assert_unbroken(future.result())


@pytest.mark.skipif(os.name != "posix", reason="uses process groups")
@pytest.mark.parametrize(
    "number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)]
)
def test_a_signal_to_a_script_and_its_workers_saves_the_run(number, run, method, start):
    script = start("tests.run.faults", run.folder, method)
    run.until_stepping(2)
    os.killpg(script.pid, number)
    answer = script.answer()
    assert re.search(
        r"ended the run at t = " + ("0;" if run.has_followers else r"\d\.\d"), answer["stopped"]
    )
    assert answer["intact"] or number == signal.SIGTERM
    assert dk.open_trajectory(run.store).attrs["dorkdask_status"] == "stopped"
    run.assert_unbroken(run.solve(None, resume=True))


def test_workers_get_their_signals_back(run, client):
    def handlers():
        return [repr(signal.getsignal(n))[:20] for n in (signal.SIGINT, signal.SIGTERM)]

    before = client.run(handlers)
    with run.running(client, store=None) as future:
        run.until_stepping(3)
        for pid in client.run(os.getpid).values():
            os.kill(pid, signal.SIGINT)
    run.assert_unbroken(future.result())
    wait_until(lambda: client.run(handlers) == before)


def test_a_step_that_never_ends_does_not_outlast_a_stop(method, client, use_up_walltime, tmp_path):
    run = Braked(tmp_path, method, pause=math.inf)
    with (
        dask.config.set({"dorkdask.stop-within": "1s"}),
        run.running(client, walltime=99) as future,
    ):
        run.until(run.steps)
        use_up_walltime()
        with pytest.raises(dk.Stopped, match="walltime ended the run"):
            future.result(60)


def test_workers_of_another_version_are_refused(run, client, monkeypatch):
    monkeypatch.setattr(cluster, "edition", lambda: ("99.0", ""))
    with pytest.raises(dk.ClusterError, match=r"has dorkdask .* the client has 99\.0; install"):
        run.solve(client)
    assert not run.steps()


def test_workers_with_other_code_of_the_same_version_are_named(run, client, monkeypatch, log):
    monkeypatch.setattr(cluster, "edition", lambda: (dk.__version__, "changed"))
    run.release()
    run.assert_unbroken(run.solve(client))
    assert log().count("workers have other source code") == 1


def test_a_wait_that_is_given_up_logs_no_traceback(client, caplog):
    leftovers = weakref.WeakSet()

    def look():
        tasks = asyncio.all_tasks(client.loop.asyncio_loop)
        leftovers.update(t for t in tasks if "_gather.<locals>.wait" in repr(t.get_coro()))
        if leftovers:
            raise wire.PeerLost("given up")

    def collected():
        gc.collect()
        return not leftovers

    caplog.set_level("ERROR", "asyncio")
    future = client.submit(os.getpid, workers=["absent"], pure=False)
    with pytest.raises(wire.PeerLost):
        wire.patiently(client, lambda: client.gather(future), look)
    client.nthreads()  # a turn of the client's event loop, on which the gather ends
    future.cancel()
    wait_until(collected, 30)
    client.nthreads()
    assert "never retrieved" not in caplog.text
