"""Compare the graph of a one-member function with the function itself."""

import numpy as np

import dorkdask as dk
from dorkdask.evaluation import by_member, compile

MEMBERS = 5
_random = np.random.default_rng(0)
PARAMETERS = {
    "a": _random.uniform(0.5, 1.5, MEMBERS),
    "v": np.linspace(-1, 1.2, MEMBERS),
    "xi": _random.standard_normal((MEMBERS, 3)),
    "kind": np.arange(MEMBERS) % 3,
}


def ensemble(rhs, shape, dtype=float):
    return dk.Ensemble.from_member(rhs, np.ones(shape, dtype), (0, 1), parameters=PARAMETERS)


def states(shape, dtype=float, seed=1):
    """A column for each member, with entries of both signs."""
    real, imag = np.random.default_rng(seed).uniform(-1, 1, (2, np.prod(shape), MEMBERS))
    return real + 1j * imag if dtype is complex else real


def plainly(rhs, t, X, shape):
    """The function's own values, a column for each member."""
    members = [{name: v[j].copy() for name, v in PARAMETERS.items()} for j in range(MEMBERS)]
    pairs = zip(X.T, members, strict=True)
    return np.array([np.ravel(rhs(t, u.reshape(shape).copy(), p)).copy() for u, p in pairs]).T


def on_blocks(graph, timed, X):
    with np.errstate(all="ignore"):
        (value,) = compile([graph]).bind(by_member(PARAMETERS))({"state": X.copy(), **timed})
    return np.broadcast_to(value, (graph.size, MEMBERS))


def assert_close(got, wanted, tol=1e-11):
    assert np.isfinite(wanted).all()
    np.testing.assert_allclose(got, wanted, rtol=0, atol=tol * max(1, abs(wanted).max()))


def assert_traced(rhs, shape, dtype=float):
    """The function has a graph, which gives its values at two times."""
    program, X = ensemble(rhs, shape, dtype).traced_rhs(np.dtype(dtype)), states(shape, dtype)
    for t in (0.2, 0.9):
        assert_close(on_blocks(*program.at(t), X), plainly(rhs, t, X, shape))
    return program
