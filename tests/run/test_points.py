"""The pilots' points, split among real workers, give the run that one process does."""

import json
import os
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.stats as st

import dorkdask as dk
from dorkdask.run.cluster import groups as workers
from dorkdask.run.plan import resources as estimate
from dorkdask.run.routes.pilots import lookahead, points
from tests.run.faults import local_client
from tests.run.following import assert_same, rare
from tests.run.run_cases import LEAPFROG, kpp

X, Y = np.linspace(0, 1, 12), np.linspace(0, 1, 9)
HOW = {"tol": 1e-3, "save_every": 0.1, "pilots": 16}


def pond(end=0.1, hook=None):
    """Two species on a grid with cells of many sizes, and a total."""

    def mixed(f):
        g = np.pad(f, 1, mode="edge")
        return g[2:, 1:-1] + g[:-2, 1:-1] + g[1:-1, 2:] + g[1:-1, :-2] - 4 * f

    def rhs(t, c, p):
        N, P = c["N"], c["P"] if hook is None else dk.pointwise(hook)(c["P"], t)
        uptake = p["growth"] * N / (1 + N) * np.minimum(P, 1)
        change = {"N": p["mixing"] * mixed(N) - uptake, "P": uptake + np.roll(P, 1, 0) - P}
        return change | {"eaten": uptake.mean()}

    def initial(p):
        patch = np.exp(-((X[:, None] - 0.5) ** 2 + (Y - 0.5) ** 2) / (0.3 * p["growth"]))
        return {"N": 2 + X[:, None] * Y, "P": patch, "eaten": 1.0}

    drawn = {"growth": st.uniform(1, 1), "mixing": st.uniform(1, 1)}
    grid = {"coords": {"x": X, "y": Y}, "weights": {"N": 1 + X[:, None] + Y}}
    return dk.Ensemble.from_member(rhs, initial, (0, end), parameters=drawn, size=100, **grid)


def waves():
    x = np.arange(128) / 128

    def rhs(t, u, p):
        slope = np.fft.ifft(1j * np.fft.fftfreq(128) * np.fft.fft(u))
        return np.cos(t) * slope - 1j * p["a"] * abs(u) ** 2 * u

    start = np.exp(np.cos(2 * np.pi * x) + 0j)
    return dk.Ensemble.from_member(rhs, start, (0, 0.2), parameters={"a": st.uniform()}, size=100)


def line(**changes):
    return kpp(0.2, points=100, members=100, **changes)


CASES = {
    "fields": (pond, HOW),
    "fft": (waves, HOW | {"dt": 0.05}),
    "implicit": (line, HOW | {"dt": 0.05, "integrator": LEAPFROG}),
    "noise": (
        lambda: replace(line(), noise=lambda t, u, p: [0.1 * u], mass=np.linspace(1, 2, 100)),
        {"dt": 0.05, "rank": 6, "pilots": 16},
    ),
}


@cache
def alone(case):
    model, how = CASES[case]
    return dk.solve(model(), **how)


def told(ds):
    return [note for note in json.loads(ds.dorkdask_notes) if "points" in note]


@pytest.mark.parametrize("case", CASES)
def test_the_same_run_as_in_one_process(case, three_workers):
    model, how = CASES[case]
    ds = dk.solve(model(), **how, split="points", client=three_workers)
    assert told(ds) == ["the points are split among 3 workers"]
    assert_same(ds, alone(case))


@pytest.mark.slow
def test_a_checkpoint_passes_between_workers_and_one_process(three_workers, tmp_path, monkeypatch):
    monkeypatch.setattr("dorkdask.store.schema._CHUNK_BYTES", 800)  # several chunks to a field
    there, store = {"split": "points", "client": three_workers}, tmp_path / "run.zarr"
    dk.solve(pond(0.1), **HOW, store=store, **there)
    monkeypatch.setattr(points, "LEAST_ROWS", 50)  # which leaves room for two
    dk.solve(pond(0.2), **HOW, store=store, resume=True, **there)
    assert not told(dk.solve(pond(0.3), **HOW, store=store, resume=True))
    ds = dk.solve(pond(0.4), **HOW, store=store, resume=True, **there)
    for end in (0.1, 0.2, 0.3, 0.4):
        reference = dk.solve(pond(end), **HOW, store=tmp_path / "alone.zarr", resume=True)
    assert len(list(store.glob("N_modes/c/1/0/*"))) > 3
    assert told(ds) == ["the points are split among 2 workers"]
    assert_same(ds, reference)


@pytest.mark.slow
def test_followers_become_pilots(three_workers):
    model, how = rare(), {"tol": 1e-3, "pilots": 16}
    ds = dk.solve(model, **how, split="points", client=three_workers)
    assert "16 pilots" not in ds.dorkdask_notes
    assert_same(ds, dk.solve(model, **how))


@pytest.fixture
def client():
    with local_client(3) as own:
        yield own


@pytest.mark.slow
def test_a_worker_is_lost(tmp_path, monkeypatch, client, log):
    monkeypatch.setattr(workers, "_WORTH_A_START", 0)  # its successor is taken in at once
    monkeypatch.setattr(
        lookahead, "POLICY", replace(lookahead.POLICY, stretch_windows=1, windows_ahead=1)
    )
    fuse, caller = tmp_path / "fuse", os.getpid()
    fuse.mkdir()

    def hook(P, t):
        if np.max(t) > 0.25 and os.getpid() != caller and fuse.exists():
            try:
                fuse.rmdir()
            except FileNotFoundError:  # another worker was first
                return P
            os._exit(1)
        return P

    model, how = pond(0.4, hook), HOW | {"dt": 0.05}
    ds = dk.solve(model, **how, split="points", client=client, store=tmp_path / "run.zarr")
    assert not fuse.exists()
    assert "going on with the workers that are left" in log()
    assert_same(ds, dk.solve(model, **how))


def test_a_fault_on_one_worker_is_raised_as_itself(three_workers):
    a = np.ones(100)
    a[70] = 1000  # an extreme, so a pilot, and only one worker computes its initial state
    model = line(rhs=None, initial=lambda p: np.exp(p["a"])[None], parameters={"a": a})
    with pytest.raises(dk.DorkError, match=r"initial state is inf .* member 70"):
        dk.solve(model, **HOW | {"witnesses": 0}, split="points", client=three_workers)


def test_a_blow_up_in_one_slab_is_seen_by_all(three_workers):
    spike = (np.arange(100) == 90)[:, None]
    model = line(rhs=lambda t, u, p: spike * np.exp(40 * t * (1 + u)), linear=None)
    with pytest.raises(dk.BlowUpError, match="stopped being finite"):
        dk.solve(model, dt=0.02, rank=5, pilots=16, split="points", client=three_workers)


@pytest.mark.parametrize(
    ("changes", "how", "why"),
    [
        ({}, {"client": None}, "there is no client"),
        ({}, {"pilots": "all"}, "the run has no pilots"),
        ({"initial": np.ones((100, 1))}, {}, "followers need whole modes"),
    ],
)
def test_the_notes_say_why_the_modes_stay_whole(changes, how, why, three_workers):
    how = {"dt": 0.1, "rank": 4, "pilots": 16, "client": three_workers} | how
    (note,) = told(dk.solve(line(**changes), **how, split="points"))
    assert note.startswith(f'split="points" is not used, because {why}')


def test_auto_splits_when_the_pilots_have_the_work_or_do_not_fit(three_workers, monkeypatch):
    def run(model, **how):
        return told(dk.solve(model, dt=0.1, rank=4, pilots=16, client=three_workers, **how))

    assert not run(line())
    monkeypatch.setattr(points, "_WORTH_A_WORKER", 200)
    large = kpp(0.1, points=500, members=40)
    assert run(large) == ["the points are split among 2 workers"]
    assert not run(large, split="members")
    assert not run(kpp(0.1, points=500, members=2000))
    monkeypatch.setattr(estimate.checks, "available_memory", lambda: 10**5)
    assert run(line()) == ["the points are split among 1 worker"]


def test_an_unknown_split_is_refused():
    with pytest.raises(dk.DorkError, match="split='rows' is not 'auto', 'members' or 'points'"):
        dk.solve(line(), split="rows")
