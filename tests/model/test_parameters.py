import pickle

import numpy as np
import pytest
import scipy.stats as st
import xarray as xr

import dorkdask as dk
from dorkdask.parameters.parameters import Parameters

COVARIANCE = np.array([[2.0, -0.6, 0.1], [-0.6, 1.0, 0.3], [0.1, 0.3, 0.5]])
SIZE = 3000


def every_kind():
    return {
        "number": st.gamma(2),
        "count": st.poisson(3),
        "vector": st.norm([0, 10], [1, 2]),
        "normal": st.multivariate_normal([1, 2, 3], COVARIANCE),
        "t": st.multivariate_t([1, 2, 3], COVARIANCE, df=9),
        "shares": st.dirichlet([0.5, 2, 3]),
        "table": np.arange(SIZE * 4).reshape(SIZE, 2, 2),
        "field": dk.RandomField({"y": np.arange(4), "x": np.arange(5)}, length=2, mean=3),
    }


def drawn(distribution, size=2**15, **more):
    return Parameters({"k": distribution}, size=size, seed=1, **more).values(range(size))["k"]


def test_numbers_are_those_that_stored_runs_were_drawn_with():
    bits = np.random.PCG64(np.random.SeedSequence(1, spawn_key=tuple(b"k")))
    uniform = ((bits.random_raw(40_000) >> 12) + 0.5) * 2.0**-52
    direct = st.uniform(1, 2), st.uniform(scale=0.3), st.norm(), st.norm(0.1, scale=0.7)
    for distribution in *direct, st.lognorm(0.5), st.randint(0, 9), st.norm([3.0]):
        np.testing.assert_array_equal(drawn(distribution, 40_000), distribution.ppf(uniform))
    if hasattr(st, "Normal"):
        np.testing.assert_array_equal(drawn(st.Normal(), 40_000), st.Normal().icdf(uniform))


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_a_member_is_the_same_however_it_is_asked_for(sampling):
    given = every_kind() | ({"matrix": st.wishart(4, COVARIANCE)} if sampling == "random" else {})
    parameters = Parameters(given, size=None, seed=5, sampling=sampling)
    whole = parameters.values(range(SIZE))
    assert {name: values.shape[1:] for name, values in whole.items()} == parameters.shapes
    part, tables = pickle.loads(pickle.dumps(parameters.apart()))
    assert tables.keys() == whole.keys() - part.shapes.keys() == {"table"}
    np.testing.assert_array_equal(tables["table"], whole["table"])
    for members in (
        range(700, 701),
        range(2899, 699, -7),
        np.array([2899, 700, 700, 2000]),
        range(0),
    ):
        for source in parameters, part:
            for name, values in source.values(members).items():
                np.testing.assert_array_equal(values, whole[name][list(members)], strict=True)
                assert not values.flags.writeable
    del given["table"]
    larger = Parameters(dict(reversed(given.items())), size=10**6, seed=5, sampling=sampling)
    for name, values in larger.values(range(SIZE)).items():
        np.testing.assert_array_equal(values, whole[name])
    with pytest.raises(dk.DorkValueError, match=f"member {SIZE} is not among"):
        part.values(range(SIZE + 1))


def test_far_members_cost_nothing_more_and_tables_can_be_left_behind():
    far = Parameters({"k": st.norm(), "m": st.wishart(3, 1)}, size=2**53, seed=0)
    pair = far.values(np.array([2**53 - 1, 5]))
    assert pair["k"][0] == far.values(range(2**53 - 3, 2**53))["k"][-1]
    table = Parameters({"k": np.zeros((100_000, 3))}, size=None, seed=0)
    assert len(pickle.dumps(table.apart()[0])) < 4000


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_vectors_have_the_moments_of_their_distributions(sampling):
    given, shares = every_kind(), st.dirichlet([0.5, 2, 3])
    for name, mean, covariance in [
        ("vector", [0, 10], np.diag([1, 4])),
        ("normal", [1, 2, 3], COVARIANCE),
        ("t", [1, 2, 3], COVARIANCE * 9 / 7),
        ("shares", shares.mean(), shares.cov()),
    ]:
        values = drawn(given[name], sampling=sampling)
        scale = np.sqrt(np.diag(covariance))
        assert abs((values.mean(0) - mean) / scale).max() < 4 / np.sqrt(len(values))
        assert abs((np.cov(values.T) - covariance) / np.outer(scale, scale)).max() < 0.04


def test_awkward_multivariate_distributions():
    np.testing.assert_allclose(drawn(st.dirichlet([1e-4, 1e-4]), 500).sum(1), 1)
    tied = drawn(st.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), 500)
    np.testing.assert_allclose(tied[:, 0], tied[:, 1], atol=1e-12)
    matrices = drawn(st.wishart(4, COVARIANCE), 5000)
    np.testing.assert_allclose(matrices.mean(0), 4 * COVARIANCE, atol=0.3)
    assert len(np.unique(matrices[:, 0, 0])) == 5000


def test_sobol_points_are_scipys():
    given = {"b": st.uniform([0, 0, 0]), "a": st.uniform(), "c": st.uniform()}
    values = Parameters(given, size=2**17, seed=3, sampling="sobol").values(range(2**17))
    points = st.qmc.Sobol(5, bits=32, seed=np.random.default_rng(3)).random(2**17)
    np.testing.assert_array_equal(np.column_stack([values[k] for k in "acb"]), points + 2.0**-33)
    with pytest.warns(dk.DorkWarning, match="'m' has no quantile function"):
        Parameters(given | {"m": st.wishart(3, 1)}, size=8, seed=0, sampling="sobol")


def test_random_fields_are_drawn_as_numbers_and_seen_on_their_grid():
    parameters = Parameters(every_kind(), size=None, seed=0)
    values = parameters.values(range(6))
    mean, basis = parameters.expansion("field")
    assert parameters.grids == {"field": (4, 5)}
    assert parameters.expansion("vector") is None
    expected = (mean + values["field"] @ basis.T).reshape(6, 4, 5)
    np.testing.assert_allclose(parameters.seen(values)["field"], expected)


@pytest.mark.parametrize("size", [10, 400_000])
def test_coordinates_are_lazy_for_a_large_ensemble(size):
    table = xr.DataArray(np.arange(3.0 * size).reshape(3, -1), dims=("i", "member"))
    given = {"a": st.uniform(), "xi": table.assign_attrs(units="m")}
    parameters = Parameters(given, size=size, seed=0)
    labels = parameters.coordinates()
    assert all((label.chunks is not None) == (size > 10) for label in labels.values())
    assert (labels["xi"].dims, labels["xi"].attrs) == (("member", "xi_dim_0"), {"units": "m"})
    np.testing.assert_array_equal(labels["xi"], table.T)
    np.testing.assert_array_equal(labels["member"], np.arange(size))
    np.testing.assert_array_equal(labels["a"], parameters.values(range(size))["a"])


@pytest.mark.parametrize("change", [{"length": 2.1}, {"std": 1.01}, {"mean": 1e6 + 1}])
def test_the_fingerprint_knows_a_random_field(change):
    def fingerprint(**more):
        field = dk.RandomField(np.arange(9), **{"length": 2, "terms": 5, "mean": 1e6} | more)
        return np.concatenate(
            list(Parameters({"f": field}, size=9, seed=0).fingerprint().values()), None
        )

    np.testing.assert_array_equal(fingerprint(), fingerprint())
    assert abs(fingerprint() - fingerprint(**change)).max() > 1e-3


class OwnGenerator:
    def rvs(self, size, random_state):
        return np.random.default_rng().random(size)


@pytest.mark.parametrize(
    ("given", "more", "message"),
    [
        (np.ones((5, 2)), {}, "parameter 'k' has 5, size is 4"),
        (st.norm(), {"other_sizes": {"initial has": 40}}, "size is 4, initial has 40"),
        (st.norm(), {"size": None}, "give size"),
        (st.norm(), {"sampling": "halton"}, "use 'random' or 'sobol'"),
        (st.norm(), {"sampling": "sobol", "size": 2**33}, "use sampling='random'"),
        (np.ones(4), {"sampling": "sobol"}, "no parameter to draw"),
        ([[1, 2], [3, np.inf]], {}, "inf for member 1"),
        ([[1, 2], [3]], {}, "different shapes"),
        (np.ma.masked_equal([1, 2, 3, 4], 3), {}, "masked for member 2"),
        (3.0, {}, "one row for each member"),
        (st.dirichlet, {}, "with its arguments"),
        (st.norm([0, 0], [1, -1]), {}, "invalid arguments"),
        (st.multivariate_normal([0, 0], [[1, 5], [0, 1]]), {}, "not symmetric and positive"),
        (OwnGenerator(), {}, "other values for the same random_state"),
    ],
)
def test_bad_parameters(given, more, message):
    with pytest.raises(dk.DorkError, match=message):
        Parameters({"k": given}, **{"size": 4, "seed": 0} | more)
