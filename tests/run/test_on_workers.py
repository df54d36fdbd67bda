import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, SchedulerPlugin, get_worker

import dorkdask as dk
from tests.run.run_cases import LEAPFROG, assert_same_run, field, kpp, saturating


def assert_idle(client):
    """No task is left on the scheduler or on a worker."""
    deadline = time.monotonic() + 30
    while client.cluster.scheduler.tasks or any(
        client.run(lambda dask_worker: len(dask_worker.state.tasks)).values()
    ):
        assert time.monotonic() < deadline
        time.sleep(0.05)


# No share has fewer than two members, so these use one, two and three workers.
@pytest.mark.parametrize("members", [1, 2, 3, 5, 47])
@pytest.mark.parametrize("stored", [False, True])
def test_workers_give_the_run_of_one_process(members, stored, three_workers, tmp_path):
    model, how = kpp(1, members=members), {"dt": 0.05, "save_every": 0.5}
    where = {"client": three_workers, "store": tmp_path if stored else None, "overwrite": True}
    for run, more in ((dk.solve, {"rank": min(members, 15)}), (dk.monte_carlo, {})):
        ds = run(model, LEAPFROG, **how, **more, **where)
        assert_same_run(ds, run(model, LEAPFROG, **how, **more))


@pytest.mark.filterwarnings("ignore:the perturbation series")
@pytest.mark.parametrize(
    ("integrator", "how"),
    [
        *(
            (dk.CrankNicolsonLeapfrog(retraction), {"rank": 3})
            for retraction in (
                dk.Robust(),
                dk.TruncatedSVD(),
                dk.Perturbative(1),
                dk.Perturbative("auto"),
                dk.ClassicPerturbative(2),
                dk.GradientDescent(dk.Robust(), tol=1e-12),
            )
        ),
        *(
            (kind(2), how)
            for kind in (dk.IMEX, dk.ExponentialRK, dk.GdDORK, dk.SoDORK, dk.BUG, dk.ProjectedRK)
            for how in ({"rank": 3}, {"tol": 1e-5})
        ),
        (dk.DORK(2), {"rank": 3}),
        (dk.ProjectorSplitting(2), {"rank": 8}),
        (dk.IMEX(2), {"rank": dk.Adaptive(1e-6, angle=1e-4, initial=3)}),
        (dk.IMEX(2), {"rank": 10, "nonlinear": "sampled"}),
        (dk.IMEX(2), {"tol": 1e-6, "nonlinear": "sampled"}),
    ],
    ids=str,
)
def test_every_method_gives_the_same_on_workers(integrator, how, three_workers):
    model = saturating(0.1)
    ds = dk.solve(model, integrator, dt=0.02, client=three_workers, **how)
    assert_same_run(ds, dk.solve(model, integrator, dt=0.02, **how))


@pytest.mark.parametrize("nonlinear", ["exact", "sampled"])
def test_complex_forcing_of_each_member_on_workers(nonlinear, three_workers, tmp_path):
    x = np.linspace(0, 1, 60)[:, None]
    model = kpp(0.2, rhs=lambda t, u, p: np.exp(1j * (x * p["b"] - t)) - 1j * abs(u) ** 2 * u)
    how = {"dt": 0.05, "rank": 12, "nonlinear": nonlinear}
    ds = dk.solve(model, **how, client=three_workers, store=tmp_path)
    assert_same_run(ds, dk.solve(model, **how))


def test_a_saved_state_starts_a_run_on_workers(three_workers, tmp_path):
    first = dk.solve(kpp(1), dt=0.05, rank=10, store=tmp_path)
    second = kpp(1, initial=first.dork.state(1.0))
    ds = dk.solve(second, dt=0.05, rank=10, client=three_workers)
    np.testing.assert_allclose(
        field(ds)[1], field(dk.solve(kpp(2), dt=0.05, rank=10))[1], atol=1e-9
    )


@pytest.mark.parametrize("rank", [None, 5])
def test_an_error_on_one_worker_reaches_the_caller_and_stops_all(rank, three_workers, tmp_path):
    last = dk.monte_carlo(kpp(), dt=2).rate.values[-1]

    def rhs(t, u, p):
        if t > 0.52 and last in p["rate"]:
            raise KeyError("no such species")
        return -u

    how = {"dt": 0.1, "save_every": 0.5, "store": tmp_path, "client": three_workers}
    model = kpp(1000, rhs=rhs)
    with pytest.raises(KeyError, match="no such species") as raised:
        dk.solve(model, rank=rank, **how) if rank else dk.monte_carlo(model, **how)
    assert raised.traceback[-1].name == "rhs"
    assert dk.open_trajectory(tmp_path).time.values.tolist() == [0, 0.5]
    assert_idle(three_workers)


def test_a_warning_on_the_workers_reaches_the_caller(three_workers):
    with pytest.warns(dk.DorkWarning, match="max_rank=4"):
        ds = dk.solve(kpp(0.2), dt=0.1, rank=dk.Adaptive(1e-9, max_rank=4), client=three_workers)
    assert "max_rank=4" in ds.attrs["dorkdask_notes"]


def test_two_runs_share_a_cluster(three_workers):
    models = [kpp(2), kpp(2, seed=1), kpp(2, seed=2)]
    with ThreadPoolExecutor(3) as pool:
        runs = pool.map(lambda m: dk.solve(m, dt=0.05, rank=8, client=three_workers), models)
    for model, ds in zip(models, runs, strict=True):
        assert_same_run(ds, dk.solve(model, dt=0.05, rank=8))
    assert_idle(three_workers)


def test_the_scheduler_sees_no_factors_and_no_steps(three_workers, tmp_path):
    scheduler, sizes = three_workers.cluster.scheduler, []

    class Spy(SchedulerPlugin):
        def transition(self, key, start, finish, **details):
            if finish == "memory":
                sizes.append(scheduler.tasks[key].nbytes)

    how = {"pilots": "all", "client": three_workers, "store": tmp_path}
    scheduler.add_plugin(Spy(), name="spy")
    try:
        dk.solve(kpp(1, members=6000), dt=0.02, rank=10, **how)
    finally:
        scheduler.remove_plugin("spy")
    assert len(sizes) <= 6  # two for each worker
    assert sum(sizes) < 6000 * 10 * 8 / 10


def test_the_walltime_leaves_a_clean_cluster_and_a_run_to_resume(
    run, three_workers, use_up_walltime
):
    with run.running(three_workers, walltime=3600) as future:
        run.until_stepping(3)
        use_up_walltime()
        with pytest.raises(dk.Stopped, match=r"walltime ended the run at t = .*resume"):
            future.result()
    assert_idle(three_workers)
    run.assert_unbroken(run.solve(three_workers, resume=True))


def test_a_store_that_workers_cannot_see_is_reported_before_the_run(three_workers):
    def rhs(t, u, p):
        get_worker().stepped = True
        return u

    with pytest.raises(dk.StoreError, match=r"cannot see memory://private.*shared filesystem"):
        dk.solve(kpp(rhs=rhs), dt=0.5, rank=3, store="memory://private", client=three_workers)
    assert not any(three_workers.run(lambda dask_worker: hasattr(dask_worker, "stepped")).values())


def test_a_share_must_fit_below_the_memory_at_which_a_worker_pauses():
    alone = {
        "n_workers": 1,
        "processes": False,
        "memory_limit": 0,
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(**alone, set_as_default=False) as client:
        # Set late, so that the worker does not watch the memory of this whole process.
        client.cluster.workers[0].memory_manager.memory_limit = 100 * 2**20
        model, how = kpp(points=1000, members=100_000), {"store": "memory://huge", "client": client}
        with pytest.raises(ValueError, match=r"each worker needs 9\d\..* 80\.00 MiB is available"):
            dk.solve(model, LEAPFROG, dt=1, rank=15, pilots="all", **how)
        with pytest.raises(
            ValueError, match=r"a block of members needs .* 80\.00 MiB is available"
        ):
            dk.monte_carlo(model, LEAPFROG, dt=1, **how)


def test_a_model_that_cannot_be_sent_is_explained(three_workers, tmp_path):
    with (tmp_path / "log").open("w") as log, pytest.raises(TypeError, match="cannot be sent"):
        dk.solve(kpp(rhs=lambda t, u, p: log.flush() or u), dt=1, rank=2, client=three_workers)
