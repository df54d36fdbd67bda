import pickle

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

import dorkdask as dk
from dorkdask.parameters import scattered
from tests.model.routes import relative

KERNELS = {"gaussian": lambda d: np.exp(-(d**2) / 2), "exponential": lambda d: np.exp(-d)}


def grid(*shape):
    return {name: np.linspace(0, 1, size) for name, size in zip("zyx", shape, strict=False)}


def correlation(coords, length, kernel, rows=slice(None)):
    points = np.stack(np.meshgrid(*coords.values(), indexing="ij"), -1) / length
    points = points.reshape(-1, len(coords))[rows]
    return KERNELS[kernel](cdist(points, points))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("shape", [(40,), (9, 9), (4, 1, 5), (3, 4, 5)])
def test_all_the_terms_give_the_covariance(kernel, shape):
    random = np.random.default_rng(0)
    coords = {name: random.random(len(x)) for name, x in grid(*shape).items()}
    length, std = [0.3, 0.5, 0.2][: len(shape)], 1 + random.random(shape)
    field = dk.RandomField(coords, length=length, std=std, kernel=kernel, terms=std.size)
    basis = field.expansion()[1] / std.reshape(-1, 1)
    np.testing.assert_allclose(basis @ basis.T, correlation(coords, length, kernel), atol=2e-5)


@pytest.mark.parametrize("kernel", KERNELS)
def test_few_terms_keep_nearly_as_much_as_the_best_ones(kernel):
    coords = grid(20, 25)
    field = dk.RandomField(coords, length=0.6, kernel=kernel, terms=40)
    best = np.linalg.eigvalsh(correlation(coords, 0.6, kernel))[-40:].sum() / 500
    assert (field.expansion()[1] ** 2).sum() / 500 == pytest.approx(field.variance_kept)
    assert best - 0.003 < field.variance_kept < best + 1e-9


@pytest.mark.parametrize(
    ("shape", "kernel", "error"),
    [
        ((10**6,), "gaussian", 0.005),
        ((10**5,), "exponential", 0.025),
        ((1000, 1000), "gaussian", 0.01),
        ((100, 100, 100), "gaussian", 0.02),
    ],
)
def test_large_grids_have_the_covariance_by_default(shape, kernel, error):
    coords = grid(*shape)
    field = dk.RandomField(coords, length=0.4, kernel=kernel)
    assert len(pickle.dumps(field)) < 16 * sum(shape) + 10**6
    basis, rows = field.expansion()[1], np.random.default_rng(0).integers(np.prod(shape), size=200)
    columns = np.array_split(np.eye(field.terms), -(-field.terms // 4), axis=1)
    sample = np.hstack([(basis @ some)[rows] for some in columns])
    assert abs(sample @ sample.T - correlation(coords, 0.4, kernel, rows)).max() < error


def matern(d, nu):
    z = np.maximum(np.sqrt(2 * nu) * d, 1e-30 ** (1 / max(nu, 1)))
    return 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)


@pytest.mark.parametrize("nu", [0.25, 0.5, 1, 1.5, 2.5, 10])
@pytest.mark.parametrize("shape", [(20,), (5, 6), (3, 3, 3), "mesh"])
def test_matern_kernels_have_their_covariance(nu, shape):
    if shape == "mesh":
        coords = points = np.random.default_rng(0).random((30, 2))
    else:
        coords = grid(*shape)
        points = np.stack(np.meshgrid(*coords.values(), indexing="ij"), -1).reshape(-1, len(shape))
    field = dk.RandomField(coords, length=0.2, kernel="matern", nu=nu, terms=len(points))
    basis = field(np.eye(field.terms)).reshape(field.terms, -1)
    np.testing.assert_allclose(basis.T @ basis, matern(cdist(points, points) / 0.2, nu), atol=1e-4)


@pytest.mark.parametrize("kernel", ["gaussian", "matern"])
def test_a_large_mesh_has_the_covariance_with_nearly_the_fewest_terms(kernel, monkeypatch):
    monkeypatch.setattr(scattered, "MOST_TERMS", 1000)
    monkeypatch.setattr(scattered, "_LARGEST_HELD", 0)
    nodes = np.random.default_rng(0).standard_normal((5000, 3))
    nodes /= np.linalg.norm(nodes, axis=1, keepdims=True)
    field = dk.RandomField(nodes, length={"x": 1, "y": 1, "z": 2}, std=2, kernel=kernel)
    basis, d = field(np.eye(field.terms))[:, ::10] / 2, cdist(*[nodes[::10] / [1, 1, 2]] * 2)
    right = matern(d, 1.5) if kernel == "matern" else KERNELS[kernel](d)
    assert abs(basis.T @ basis - right).max() < 0.01
    best = np.linalg.eigvalsh(right)[-field.terms :].sum() / 500
    assert best - 0.002 < field.variance_kept == pytest.approx((basis**2).sum() / 500, abs=1e-3)


def test_a_symmetric_mesh_has_the_same_terms_however_it_is_rounded():
    nodes = np.stack(np.meshgrid(*grid(12, 12).values()), -1).reshape(-1, 2)
    a, b = (dk.RandomField(nodes * c, length=0.5 * c, kernel="matern") for c in (1, 0.37))
    np.testing.assert_allclose(a(np.eye(a.terms)), b(np.eye(a.terms)), atol=1e-8)


@pytest.mark.slow
def test_a_field_on_a_mesh_on_workers_and_across_a_resume(three_workers, tmp_path):
    nodes = np.random.default_rng(0).random((50, 2))

    def run(end, nu):
        field = dk.RandomField(nodes, length=1, std=0.1, mean=1, kernel="matern", nu=nu, terms=8)
        model = dk.Ensemble.from_member(
            lambda t, u, p: -p["k"] * u, np.ones(50), (0, end), parameters={"k": field}, size=300
        )
        ds = dk.solve(model, store=tmp_path, resume=True, client=three_workers)
        ds = ds.compute(scheduler="sync")
        return relative(ds.dork.field()[-1].transpose("member", ...), np.exp(-end * field(ds.k)))

    assert run(0.5, 2.5) < 1e-4
    with pytest.raises(dk.DorkValueError, match="parameter k has changed"):
        run(1, 2.4)
    assert run(1, 2.5) < 1e-4


def test_names_match_lengths_and_means_to_axes():
    mean = xr.DataArray(np.arange(4.0), dims="z")
    named = dk.RandomField(grid(4, 4), length={"y": 2, "z": 0.5}, mean=mean)
    plain = dk.RandomField(grid(4, 4), length=[0.5, 2], mean=mean.values[:, None])
    np.testing.assert_array_equal(named(np.ones(named.terms)), plain(np.ones(plain.terms)))


def test_losing_much_variance_is_reported():
    with pytest.warns(dk.DorkWarning, match=r"3 terms .* only \d\d% .* more terms"):
        dk.RandomField(grid(50), length=0.05, terms=3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"std": -1}, "not positive; use std > 0"),
        ({"length": 0}, "use length > 0"),
        ({"length": [1, 2]}, "one for each of"),
        ({"length": {"x": 1}}, "one for each of"),
        ({"kernel": "spherical"}, "use 'gaussian' or 'exponential'"),
        ({"nu": 1.5}, "use kernel='matern'"),
        ({"kernel": "matern", "nu": 0}, "0.25 <= nu"),
        ({"coords": np.ones((2, 9))}, "a row for each node"),
        ({"coords": np.ones((9, 2)), "terms": 2}, "terms <= 1"),
        ({"coords": np.full((9, 2), np.nan)}, "missing or infinite"),
        ({"terms": 11}, "terms <= 10"),
        ({"mean": np.ones(3)}, r"for the grid \(10,\)"),
        ({"mean": np.nan}, "missing or infinite"),
        ({"coords": {}}, "1 to 3"),
        ({"coords": np.ones((3, 3))}, "1-D array for each axis"),
        ({"coords": {"x": ["a", "b"]}}, "real numbers"),
        ({"coords": grid(10**4), "length": 1e-5}, "change length"),
    ],
)
def test_bad_fields(change, message):
    with pytest.raises(dk.DorkError, match=message):
        dk.RandomField(**{"coords": grid(10), "length": 0.3} | change)
