import dataclasses
import json

import numpy as np
import pytest
import xarray as xr

import dorkdask as dk
from tests.run.run_cases import LEAPFROG, assert_same_run, kpp, saturating


def failing(model, *times):
    """The model, with an rhs that fails once after each of these times."""
    pending = list(times)

    def rhs(t, u, p):
        if pending and t > pending[0]:
            raise OSError(f"failed after {pending.pop(0)}")
        return model.rhs(t, u, p)

    return dataclasses.replace(model, rhs=rhs)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("run", "integrator", "how"),
    [
        (dk.solve, LEAPFROG, {"rank": 12}),
        (dk.solve, LEAPFROG, {"tol": 1e-4}),
        (dk.solve, None, {"rank": 4, "nonlinear": "sampled"}),
        (dk.solve, None, {"rank": dk.Adaptive(1e-4, angle=1e-3, initial=2, increment=1, hold=4)}),
        (dk.monte_carlo, LEAPFROG, {}),
        (dk.monte_carlo, None, {}),
    ],
)
@pytest.mark.parametrize("checkpoint_every", [1e-9, None])
def test_a_resumed_run_is_the_unbroken_one(run, integrator, how, checkpoint_every, tmp_path):
    how = how | {"dt": 0.025, "save_every": 0.4}
    model = failing(saturating(), 0.12, 0.57, 0.81)
    where = {"store": tmp_path, "resume": True, "checkpoint_every": checkpoint_every}
    for _ in range(3):
        with pytest.raises(OSError, match="failed after"):
            run(model, integrator, **how, **where)
    ds, unbroken = run(model, integrator, **how, **where), run(saturating(), integrator, **how)
    assert_same_run(ds, unbroken)
    for name in {"n_modes", "discarded", "sampling_error"} & set(ds):
        np.testing.assert_allclose(ds[name], unbroken[name], rtol=1e-4)
    assert len(list((tmp_path / "_run").glob("checkpoint-*"))) == 1


def test_the_clock_makes_checkpoints_between_snapshots(tmp_path):
    times, base = [], kpp()
    model = failing(kpp(rhs=lambda t, u, p: times.append(t) or base.rhs(t, u, p)), 1.9)
    how = {"dt": 0.01, "rank": 5, "store": tmp_path, "resume": True, "checkpoint_every": 1e-9}
    with pytest.raises(OSError, match="failed"):
        dk.solve(model, LEAPFROG, **how)
    times.clear()
    dk.solve(model, LEAPFROG, **how)
    assert 0 not in times  # which a run from the snapshot would begin with
    assert pytest.approx(2 - 0.01) in times


@pytest.mark.parametrize("rank", [None, 10])
def test_resuming_extends_the_end_on_other_numbers_of_workers(rank, three_workers, tmp_path):
    run, how = dk.monte_carlo, {"dt": 0.05, "save_every": 0.5}
    if rank:
        run, how = dk.solve, how | {"rank": rank}
    for end, client in ((0.5, None), (1.5, three_workers), (2, None)):
        ds = run(kpp(end), LEAPFROG, **how, store=tmp_path, resume=True, client=client)
    assert_same_run(ds, run(kpp(2), LEAPFROG, **how))
    assert json.loads(ds.attrs["dorkdask_settings"])["t_span"] == [0, 2]


def test_resuming_a_finished_run_does_nothing(tmp_path):
    first = dk.solve(kpp(), dt=0.5, rank=3, store=tmp_path, resume=True).compute()
    before = contents(tmp_path)
    again = dk.solve(kpp(), dt=0.5, rank=3, store=tmp_path, resume=True)
    xr.testing.assert_identical(again.compute(), first)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dt": 0.25}, "dt was 0.5 and is now 0.25"),
        ({"rank": 4}, "rank was 3 and is now 4"),
        ({"rank": None, "tol": 1e-3}, r"rank was 3 and is now chosen for tol=0.001\. Go back"),
        ({"dt": None}, "dt was 0.5 and is now automatic"),
        ({"integrator": dk.IMEX(1)}, r"integrator was IMEX\(order=2.*now IMEX\(order=1"),
        ({"save_every": 1}, "save_every was not set"),
        ({"problem": kpp(1)}, r"t_span was \[0.0, 2.0\]"),
        ({"problem": kpp(3, seed=1)}, "seed was 0 and is now 1"),
        ({"problem": kpp(3, members=48)}, "was 60 x 47 and is now 60 x 48"),
        ({"problem": saturating(3)}, "rhs has changed"),
        ({"problem": kpp(3, linear=1.0001 * kpp().linear)}, "linear has changed"),
        ({"problem": kpp(3, initial=lambda p: np.ones((60, 1)))}, "initial has changed"),
        (
            {"problem": kpp(3, parameters=kpp().parameters | {"a": np.ones(47)})},
            "parameter a has changed",
        ),
    ],
)
def test_other_settings_are_refused_by_name(changes, message, tmp_path):
    arguments = {"problem": kpp(), "dt": 0.5, "rank": 3, "store": tmp_path, "resume": True}
    dk.solve(**arguments)
    before = contents(tmp_path)
    with pytest.raises(dk.DorkValueError, match=message):
        dk.solve(**arguments | changes)
    assert contents(tmp_path) == before
