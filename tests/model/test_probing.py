"""The matrices that are found for declared linear maps."""

import numpy as np
import pytest
import scipy.ndimage as nd
import scipy.sparse

import dorkdask as dk
from dorkdask.graph.maps import Declared
from dorkdask.graph.nodes import Mapped, ordered
from dorkdask.graph.probing import matrix_of
from tests.model.graphs import assert_traced

KERNEL = np.arange(15.0).reshape(3, 5) - 4


def far_link(u):
    """A stencil, but for one row that no single pulse shows."""
    du = nd.laplace(u)
    du[7] += 1e-6 * u[50:400].sum()
    return du


STENCILS = {
    "ends": (nd.laplace, (900,)),
    "ring": (lambda u: nd.convolve(u, KERNEL, mode="wrap"), (23, 31)),
    "box": (lambda u: nd.sobel(u, 1), (9, 10, 11)),
    "shrinking": (lambda u: np.diff(u, 3, axis=0)[:, ::2], (30, 30)),
}


def declared(function, shape):
    return Declared(function, shape, function(np.ones(shape)).size, None), int(np.prod(shape))


@pytest.mark.parametrize("name", STENCILS)
def test_a_stencil_is_found_with_few_calls(name):
    (function, shape), calls = STENCILS[name], []
    A = matrix_of(*declared(lambda u: calls.append(1) or function(u), shape))
    X = np.random.default_rng(5).standard_normal((3, *shape))
    assert scipy.sparse.issparse(A)
    assert len(calls) < A.shape[1] / 3
    for u in X:
        np.testing.assert_allclose(A @ u.ravel(), function(u).ravel(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("function", [np.cumsum, far_link])
def test_a_large_map_that_is_no_stencil_stays_a_function(function):
    assert matrix_of(*declared(function, (900,))) is None


@pytest.mark.parametrize(
    ("function", "points", "stays"),
    [(np.cumsum, 40, False), (nd.laplace, 600, False), (far_link, 600, True)],
)
def test_the_graph_gives_the_values_of_the_function(function, points, stays):
    linear = dk.linear_map(function)
    graph = assert_traced(lambda t, u, p: p["a"] * linear(u**2) - u, (points,)).at(0)[0]
    assert any(isinstance(node, Mapped) for node in ordered([graph])) == stays
