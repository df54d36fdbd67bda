"""Whole runs of one ensemble by `solve`, by `monte_carlo` and by sparse-grid collocation.

python benchmarks/collocation.py

Each method must give every member's last state to a relative error of 1e-4, which is checked on
128 members against SciPy. Times are CPU seconds on one thread.

Collocation is dimension-adaptive polynomial interpolation on Leja points. It is favoured in two
ways: the search for its nodes is free, and the true error tells it when to stop. It pays for
solving its nodes, in one batch and without witnesses, and for the factors of all members.
`monte_carlo` is timed on two smaller ensembles, and the line through those times is extended.
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.integrate import solve_ivp
from tables import header, row
from threadpoolctl import threadpool_limits

import dorkdask as dk

TOL, END, CHECKED = 1e-4, 6.0, 128
x, dx = np.linspace(-20, 20, 300, retstep=True)
WAVES = np.cos(np.pi * np.outer((x + 20) / 40, np.arange(30)))
WAVES *= 0.05 * np.exp(-((np.arange(30) / 14) ** 2))


# Fisher-KPP fronts. Each law gives the growth rate and the first state from numbers y in [-1, 1],
# for one member or, with the members along the first axis, for many.
def smooth(y):
    height, width = 0.3 + 0.1 * y[..., 1:2], 0.6 + 0.3 * y[..., 2:3]
    return 0.4 + 0.15 * y[..., 0:1], height * np.exp(-width * x**2)


def field(y):
    return 0.4 + y @ WAVES.T, 0.3 * np.exp(-0.6 * x**2)


def kinked(y):
    """The scarcer of two nutrients sets the rate."""
    rate = 0.4 + 0.15 * np.minimum(y[..., 0:1], y[..., 1:2])
    return rate, (0.3 + 0.1 * y[..., 2:3]) * np.exp(-0.6 * x**2)


def slope(u, rate):
    padded = np.concatenate([u[..., :1], u, u[..., -1:]], axis=-1)
    return np.diff(padded, 2) / dx**2 + rate * u * (1 - u)


def ensemble(law, y):
    return dk.Ensemble.from_member(
        lambda t, u, p: slope(u, law(p["y"])[0]),
        lambda p: law(p["y"])[1],
        (0, END),
        parameters={"y": y},
    )


def by_scipy(law, y):
    rate, start = law(y)
    shape = len(y), len(x)

    def flat(t, u):
        return slope(u.reshape(shape), rate).ravel()

    first = np.broadcast_to(start, shape).ravel()
    return solve_ivp(flat, (0, END), first, "DOP853", [END], rtol=1e-9, atol=1e-11).y.reshape(shape)


def leja(count):
    """Each point is as far as can be from those before it, by the product of the distances."""
    grid, points, product = np.cos(np.linspace(0, np.pi, 20001)), [0.0], 1.0
    while len(points) < count:
        product = product * 2 * abs(grid - points[-1])
        points.append(grid[product.argmax()])
    return np.array(points)


LEJA = leja(400)
# The value of each Newton polynomial at its own point, over that of the one before at its own.
_OWN = np.array([np.prod(LEJA[k] - LEJA[:k]) for k in range(len(LEJA))])
GROWTH = _OWN[1:] / _OWN[:-1]


def moved(index, axis, by):
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


class Grid:
    """A node and a Newton polynomial for each multi-index. Those below an index come before it."""

    def __init__(self, indices):
        place = {index: k for k, index in enumerate(indices)}
        self.nodes, self._recipes = LEJA[np.array(indices)], []
        for index in indices[1:]:
            axis = index.index(max(index))
            self._recipes.append((place[moved(index, axis, -1)], axis, index[axis] - 1))

    def polynomials(self, y):
        """A row for each polynomial, at the cost of one product for each value."""
        values, y, factors = np.ones((len(self.nodes), len(y))), y.T.copy(), {}
        for k, (parent, axis, degree) in enumerate(self._recipes, 1):
            if (axis, degree) not in factors:
                factors[axis, degree] = (y[axis] - LEJA[degree]) / GROWTH[degree]
            np.multiply(values[parent], factors[axis, degree], out=values[k])
        return values

    def surpluses(self, states):
        return scipy.linalg.solve_triangular(self.polynomials(self.nodes).T, states, lower=True)


def adapted(law, y, truth, most):
    """The first grid that meets the tolerance on these members, or else the best that was seen."""
    axes = range(y.shape[1])
    indices, refined, states = [(0,) * len(axes)], set(), np.empty((0, len(x)))
    while True:
        grid = Grid(indices)
        states = np.vstack([states, by_scipy(law, grid.nodes[len(states) :])])
        surpluses, values = grid.surpluses(states), grid.polynomials(y)
        if error(values.T @ surpluses, truth) < 0.9 * TOL or len(indices) >= most:
            break
        gains = np.linalg.norm(surpluses, axis=1) * np.linalg.norm(values, axis=1)
        waiting = [k for k, index in enumerate(indices) if index not in refined]
        best = sorted(waiting, key=lambda k: -gains[k])[: 1 + len(waiting) // 6]
        # The oldest is refined too, in case its surplus vanished by chance.
        chosen = [indices[k] for k in (*best, waiting[0])]
        refined.update(chosen)
        above = dict.fromkeys(moved(index, axis, 1) for index in chosen for axis in axes)
        indices += [
            index
            for index in above
            if index not in indices
            and all(moved(index, axis, -1) in refined for axis in axes if index[axis])
        ]
    rest, errors = truth.copy(), []
    for value, surplus in zip(values[:most], surpluses, strict=False):
        rest -= np.outer(value, surplus)
        errors.append(max(np.linalg.norm(rest) / np.linalg.norm(truth), 0.9 * TOL))
    return indices[: np.argmin(errors) + 1]


def collocate(law, y, indices):
    """Coefficients and modes, as `solve` gives them."""
    grid = Grid(indices)
    ds = dk.monte_carlo(ensemble(law, grid.nodes), tol=TOL / 3, witnesses=0)
    states = ds.field[-1].values
    _, sizes, modes = np.linalg.svd(states, full_matrices=False)
    modes = modes[sizes > 0.1 * TOL * np.linalg.norm(sizes)]
    surpluses = grid.surpluses(states @ modes.T)
    blocks = np.array_split(y, -(-len(y) // 4096))
    return np.vstack([grid.polynomials(block).T @ surpluses for block in blocks]), modes


def error(states, truth):
    return np.linalg.norm(states - truth) / np.linalg.norm(truth)


@dataclass
class Outcome:
    seconds: float
    error: float

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.error:.0e}"


def timed(method, law, y, truth):
    start = time.process_time()
    ds = method(ensemble(law, y), tol=TOL)
    seconds = time.process_time() - start
    states = ds.isel(time=-1, member=slice(len(truth))).dork.field().values
    return Outcome(seconds, error(states, truth))


def compare(law, inputs, members, most):
    y = np.random.default_rng(0).uniform(-1, 1, (members, inputs))
    truth = by_scipy(law, y[:CHECKED])
    ours, plain = timed(dk.solve, law, y, truth), timed(dk.monte_carlo, law, y[:500], truth)
    if members > 500:
        more = timed(dk.monte_carlo, law, y[:2500], truth).seconds
        plain.seconds += (more - plain.seconds) * (members - 500) / (min(members, 2500) - 500)
    indices = adapted(law, y[:CHECKED], truth, most)
    start = time.process_time()
    coefficients, modes = collocate(law, y, indices)
    rival = Outcome(time.process_time() - start, error(coefficients[:CHECKED] @ modes, truth))
    return f"{members:,}", str(ours), str(plain), str(rival), f"{len(indices):,}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--members", type=int, default=100_000)
    parser.add_argument("--nodes", type=int, default=2000, help="the most that collocation gets")
    args = parser.parse_args()
    cases = {
        "Three smooth parameters": (smooth, 3, args.members),
        "A field with 30 terms": (field, 30, args.members),
        "A kink in the parameters": (kinked, 3, args.members),
        "A small ensemble": (smooth, 3, 50),
    }
    header("Case", "Members", "`solve`", "`monte_carlo`", "Collocation", "Its nodes")
    with threadpool_limits(1):
        dk.solve(ensemble(smooth, np.linspace(-1, 1, 900).reshape(-1, 3)))  # first imports
        for name, case in cases.items():
            row(name, *compare(*case, args.nodes))


if __name__ == "__main__":
    main()
