"""Models whose outputs have closed forms, and the routes that they are run on."""

import json
from functools import partial

import numpy as np
import scipy.stats

import dorkdask as dk

TOL = 1e-4
POINTS = 12
X = np.linspace(0, 1, POINTS + 2)[1:-1]
FIRST, SECOND = np.sin(np.pi * X), np.sin(2 * np.pi * X)
RATES = 4 * (POINTS + 1) ** 2 * np.sin(np.array([1, 2]) * np.pi / (2 * POINTS + 2)) ** 2
TIMES = np.sort(np.random.default_rng(0).uniform(0, 2, 120))

ROUTES = {
    "monte_carlo": dk.monte_carlo,
    "full order": dk.solve,
    "pilots": partial(dk.solve, pilots=12),
    "factors": partial(dk.solve, pilots="all"),
}


def diffusing(t, u, p):
    v = np.concatenate([[0], u, [0]])
    return p["D"] * (v[2:] - 2 * u + v[:-2]) * (POINTS + 1) ** 2


def heat(end=2.0, size=100):
    parameters = {"D": scipy.stats.uniform(0.03, 0.04), "a": scipy.stats.uniform(1, 1)}
    return dk.Ensemble.from_member(
        diffusing,
        lambda p: p["a"] * (FIRST - 0.9 * SECOND),
        (0, end),
        parameters=parameters,
        size=size,
    )


OUTPUTS = {
    "well": lambda t, u, p: u[2],
    "pair": lambda t, u, p: t * u[[0, 9]],
    "peak": dk.Peak(lambda t, u, p: u[2]),
    "dose": dk.Integral(lambda t, u, p: u[2]),
    "turn": dk.Crossing(lambda t, u, p: u[2]),
    "never": dk.Crossing(lambda t, u, p: u[2] + 9),
}


def exact(ds):
    a, t, end = ds.a.values, ds.output_time.values[:, None], float(ds.time[-1])
    slow, fast = RATES[:, None] * ds.D.values

    def at(t, i):
        return a * (FIRST[i] * np.exp(-slow * t) - 0.9 * SECOND[i] * np.exp(-fast * t))

    A, B = FIRST[2], 0.9 * SECOND[2]
    return {
        "well": at(t, 2),
        "pair": np.stack([t * at(t, 0), t * at(t, 9)], axis=-1),
        "peak": at(np.minimum(np.log(B * fast / (A * slow)) / (fast - slow), end), 2),
        "dose": a * (B * np.expm1(-fast * end) / fast - A * np.expm1(-slow * end) / slow),
        "turn": np.log(B / A) / (fast - slow),
    }


def worst(found, expected):
    """The largest error of any member, relative to the usual size."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    assert np.array_equal(np.isnan(found), np.isnan(expected))
    return np.nanmax(abs(found - expected)) / np.sqrt(np.nanmean(abs(expected) ** 2))


def check(ds, limit=3 * TOL):
    for name, expected in exact(ds).items():
        assert worst(ds[name], expected) < limit, name
    assert ds.never.isnull().all()


def notes(ds):
    return " ".join(json.loads(ds.attrs["dorkdask_notes"]))
