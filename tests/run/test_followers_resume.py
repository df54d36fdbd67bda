"""Runs with followers that are stopped, killed, resumed and extended."""

import itertools
import json
import signal
from contextlib import suppress
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr

import dorkdask as dk
from dorkdask.pilots import Unfit
from dorkdask.run import control
from dorkdask.run.cluster import tasks
from dorkdask.run.routes.pilots import blocks, lookahead, promotion
from dorkdask.store import Writer
from tests.run.following import CASES, FIXED, assert_same, rare, small, unbroken, values, with_hook


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(num_workers=1):
        yield


@pytest.fixture
def followed(monkeypatch):
    """The first member of each block that is taken through a stretch."""
    calls, follow = [], blocks.follow
    monkeypatch.setattr(blocks, "follow", lambda *a: calls.append(a[1].start) or follow(*a))
    return calls


def in_short_jobs(model, store, **how):
    """The result, and what a reader saw after each job. Their walltime is over at once."""
    seen = []
    while len(seen) < 60:
        with suppress(dk.Stopped):
            return dk.solve(model, **how, store=store, resume=True, walltime=1e-9), seen
        seen.append(dk.open_trajectory(store).compute())
    raise AssertionError("the jobs make no headway")


@pytest.mark.parametrize(("end", "every"), [(6, 1), (3, 0.15)])
@pytest.mark.slow
def test_jobs_that_are_shorter_than_a_stretch_repeat_no_block(end, every, followed, tmp_path):
    """Followers become pilots in both runs, and the second also changes its course."""
    model, how = rare(end=end), CASES["promoted"][1] | {"save_every": every}
    whole = dk.solve(model, **how, store=tmp_path / "whole")
    assert "16 pilots" not in whole.attrs["dorkdask_notes"]
    once = followed.copy()
    followed.clear()
    ds, seen = in_short_jobs(model, tmp_path / "run", **how)
    assert followed == once
    assert seen[0].sizes["time"] == 0
    assert {one.attrs["dorkdask_status"] for one in seen} == {"stopped"}
    assert_same(ds, whole)
    assert len(list(tmp_path.glob("run/_run/checkpoint-*"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_stop_after_every_block(case, tmp_path):
    ds, seen = in_short_jobs(CASES[case][0](), tmp_path, **CASES[case][1])
    assert len(seen) > 4
    assert_same(ds, unbroken(case))


def stopped_after(count, monkeypatch, model, number=signal.SIGTERM, **how):
    """Run until a signal comes in this block."""
    calls, follow = itertools.count(1), blocks.follow

    def signalling(*arguments):
        if next(calls) == count:
            signal.raise_signal(number)
        return follow(*arguments)

    with monkeypatch.context() as patch, pytest.raises(dk.Stopped, match="ended the run at t = "):
        patch.setattr(blocks, "follow", signalling)
        dk.solve(model, **how, resume=True)


@pytest.mark.parametrize("case", ["automatic", "leapfrog", "rank", "fields", "complex", "noise"])
def test_a_signal_in_the_second_stretch(case, monkeypatch, tmp_path):
    (model, how), whole = CASES[case], unbroken(case)
    number = signal.SIGINT if case == "rank" else signal.SIGTERM
    stopped_after(6, monkeypatch, model(), number, **how, store=tmp_path)
    part = xr.open_zarr(tmp_path)
    assert 1 < part.sizes["time"] < whole.sizes["time"]
    np.testing.assert_allclose(values(part), values(whole)[: part.sizes["time"]], atol=1e-12)
    assert_same(dk.solve(model(), **how, store=tmp_path, resume=True), whole)


def test_a_signal_does_not_wait_for_the_pilots(followed, tmp_path):
    def hook(t):
        # The model is also tried over its span before the run listens.
        if 0.3 < t < 0.4 and callable(signal.getsignal(signal.SIGTERM)):
            signal.raise_signal(signal.SIGTERM)

    model = with_hook(hook)
    with pytest.raises(dk.Stopped, match="SIGTERM ended the run before it began"):
        dk.solve(model, **FIXED, store=tmp_path / "run")
    assert not followed
    assert not (tmp_path / "run").exists()


def test_blocks_are_not_kept_if_the_pilots_come_out_differently(followed, monkeypatch, tmp_path):
    """As on a machine that rounds in another way. Here the stretch is cut elsewhere."""
    whole = unbroken("fixed")
    stopped_after(2, monkeypatch, small(), **FIXED, store=tmp_path)
    followed.clear()
    monkeypatch.setattr(lookahead, "POLICY", replace(lookahead.POLICY, stretch_windows=8))
    assert_same(dk.solve(small(), **FIXED, store=tmp_path, resume=True), whole)
    assert followed == [0, 100, 200, 300] * 2


@pytest.mark.parametrize("dt", [0.05, pytest.param(None, marks=pytest.mark.slow)])
def test_a_later_end(dt, three_workers, tmp_path):
    how = FIXED | {"dt": dt, "store": tmp_path, "resume": True}
    dk.solve(small(0.5), **how, client=three_workers)
    ds, whole = dk.solve(small(), **how), unbroken("fixed" if dt else "automatic")
    assert abs(values(ds) - values(whole)).max() < (1e-9 if dt else 1e-4)


def unfit_late(monkeypatch, cause):
    """Have the first course fail in its second stretch, once the first is in the store."""
    missers = promotion.missers

    def failing(job, lead, planned, *more, **keywords):
        if not job.strategy.notes and planned.position.pace.t > 1.2:
            # After a small miss, the snapshots would still be what limits the steps.
            raise Unfit(cause, 1.2, 2e-2 if cause == "time" else 2e-4)
        return missers(job, lead, planned, *more, **keywords)

    monkeypatch.setattr(promotion, "missers", failing)


@pytest.mark.parametrize(
    ("case", "cause", "note"),
    [
        ("fixed", "rank", "more modes"),
        ("rank", "rank", "all members steer the modes"),
        ("fixed", "cost", "full order"),
        pytest.param("automatic", "time", "finer steps", marks=pytest.mark.slow),
        pytest.param("fields", "cost", "full order", marks=pytest.mark.slow),
    ],
)
def test_a_change_of_course_keeps_snapshots_and_resumes(case, cause, note, monkeypatch, tmp_path):
    (model, how), before = CASES[case], unbroken(case)
    unfit_late(monkeypatch, cause)
    whole = dk.solve(model(), **how, store=tmp_path / "whole")
    assert note in whole.attrs["dorkdask_notes"]
    np.testing.assert_allclose(values(whole)[:5], values(before)[:5], atol=1e-12)
    assert 0 < abs(values(whole)[-1] - values(before)[-1]).max() < 1e-3
    assert np.isfinite(whole.member_error).all()
    if note in ("more modes", "finer steps"):  # in the stretch that is repeated, and after it
        stopped_after(10, monkeypatch, model(), **how, store=tmp_path / "run")
        stopped_after(3, monkeypatch, model(), **how, store=tmp_path / "run")
        assert_same(dk.solve(model(), **how, store=tmp_path / "run", resume=True), whole)


def test_a_change_of_course_before_the_first_snapshot(monkeypatch, tmp_path):
    def failing(*arguments):
        raise Unfit("cost", 0.5, np.nan)

    stopped_after(2, monkeypatch, small(), **FIXED, store=tmp_path)
    monkeypatch.setattr(promotion, "missers", failing)
    ds = dk.solve(small(), **FIXED, store=tmp_path, resume=True)
    assert "full order" in json.loads(ds.attrs["dorkdask_notes"])[0]
    assert_same(ds, dk.solve(small(), **FIXED))


def test_a_short_job_saves_its_change_of_course(monkeypatch, tmp_path):
    failures = [Unfit("rank", 1.2, 2e-4)]

    def foresee(_):
        if failures:
            raise failures.pop()

    monkeypatch.setattr(lookahead.Lookahead, "foresee", foresee)
    with pytest.raises(dk.Stopped):
        dk.solve(small(0.2), **FIXED, store=tmp_path, walltime=1e-9)
    assert "more modes" in dk.open_trajectory(tmp_path).attrs["dorkdask_notes"]


def test_progress_counts_blocks(monkeypatch):
    steps = []
    monkeypatch.setattr(control.Control, "_show", lambda _, report: steps.append(report["step"]))
    dk.solve(small(), **FIXED, progress=True)
    assert steps == sorted(steps)
    assert sorted(set(steps)) == [0, 5, 10, 15, 20, 22, 25, 27, 30]


@pytest.mark.parametrize("helped", [True, False])
def test_workers_remove_an_old_checkpoint_and_the_client_what_they_leave(
    helped, three_workers, monkeypatch, tmp_path
):
    left, tidy = [], Writer.tidy
    monkeypatch.setattr(tasks, "_FILES_FOR_A_TASK", 2)
    monkeypatch.setattr(tasks, "_SLOWEST_REMOVAL", 60)
    monkeypatch.setattr(Writer, "tidy", lambda self: left.append(self.litter()) or tidy(self))
    if not helped:
        monkeypatch.setattr(tasks, "_removed", lambda call: 1 / 0)
    ds = dk.solve(small(), **FIXED, store=tmp_path, client=three_workers)
    assert any("members-" in key for key in left[-1]) != helped
    assert len(list(tmp_path.glob("_run/checkpoint-*"))) == 1
    assert_same(ds, unbroken("fixed"))
