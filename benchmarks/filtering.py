"""Measure `assimilate`: against Kalman's filter, on Lorenz 96, and at a large size.

    python benchmarks/filtering.py [kalman] [lorenz] [large]

Times are the CPU time of a whole call. Each large run has a process of its own, for its memory.
"""

import argparse
import time
from dataclasses import replace

import numpy as np
import scipy.linalg
from analysis import in_new_process, peak_memory
from scipy import stats
from scipy.integrate import solve_ivp

import dorkdask as dk
from dorkdask.problems.stencils import laplacian


def timed(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def kalman(seed, members=10_000, points=200, sigma=0.1):
    """A rod with an unknown start and source. The reference has the exact prior."""
    x, random = np.linspace(0, 1, points), np.random.default_rng(seed)
    L, source = 0.01 * laplacian(points, x[1], "mirror"), np.exp(-50 * (x - 0.3) ** 2)
    shapes, times = np.cos(np.pi * np.outer(x, range(5))), 0.2 * np.arange(1, 21)
    rod = dk.Ensemble.from_member(
        lambda t, u, p: L @ u + p["heat"] * source,
        lambda p: shapes @ p["start"],
        (0, times[-1]),
        parameters={"start": stats.multivariate_normal(np.zeros(5)), "heat": stats.norm()},
        size=members,
        seed=seed,
    )
    M = scipy.linalg.expm(0.2 * np.block([[L.toarray(), source[:, None]], [np.zeros(points + 1)]]))
    lift, H = scipy.linalg.block_diag(shapes, 1), np.eye(points + 1)[:points:40]
    truth, mean, P = lift @ random.normal(size=6), np.zeros(points + 1), lift @ lift.T
    seen, means, spreads = [], [], []
    for _ in times:
        truth, mean, P = M @ truth, M @ mean, M @ P @ M.T
        seen.append(H @ truth + sigma * random.normal(size=len(H)))
        gain = np.linalg.solve(H @ P @ H.T + sigma**2 * np.eye(len(H)), H @ P).T
        mean, P = mean + gain @ (seen[-1] - H @ mean), P - gain @ H @ P
        means.append(mean)
        spreads.append(np.sqrt(np.diag(P)))
    outputs = {"probes": lambda t, u, p: u[::40]}
    ds = dk.assimilate(rod, outputs, {"probes": seen}, sigma, output_times=times, estimate=["heat"])
    mean = np.column_stack([ds.dork.mean(), ds.heat.mean("member")])
    spread = np.column_stack([ds.dork.std(), ds.heat.std("member")])
    print(
        f"Kalman, seed {seed}: the mean is off by {abs((mean - means) / spreads).max():.3f}"
        f" and the spread by {abs(spread / spreads - 1).max():.3f} standard deviations, at worst"
    )


def lorenz96(t, u, p=None):
    return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8


def lorenz(seed, members=1000, spin_up=100, cycles=1000):
    """40 variables, all read every 0.05 with unit variance, from a start that errs by as much."""
    random, times = np.random.default_rng(seed), 0.05 * np.arange(1, spin_up + cycles + 1)
    start = solve_ivp(lorenz96, (0, 20), 8 + random.normal(size=40), rtol=1e-8).y[:, -1]
    truth = solve_ivp(lorenz96, (0, times[-1]), start, t_eval=times, rtol=1e-9, atol=1e-9).y.T
    prior = {"start": stats.multivariate_normal(start + random.normal(size=40))}
    model = dk.Ensemble.from_member(
        lorenz96, lambda p: p["start"], (0, times[-1]), parameters=prior, size=members, seed=seed
    )
    outputs, seen = {"all": lambda t, u, p: u}, {"all": truth + random.normal(size=truth.shape)}
    ds, seconds = timed(dk.assimilate, model, outputs, seen, 1.0, output_times=times)
    error = np.sqrt(((ds.dork.mean().values - truth) ** 2).mean(axis=1))[spin_up:].mean()
    spread = np.sqrt((ds.dork.std().values ** 2).mean(axis=1))[spin_up:].mean()
    print(f"Lorenz 96, seed {seed}: error {error:.3f}, spread {spread:.3f}, {seconds:.1f} s")


def large(kind, points=10_000, members=100_000):
    """Fisher-KPP with 8 wells and 20 cycles. The result is held in memory."""
    model, times = dk.problems.fisher_kpp(points, members), 12.5 * np.arange(1, 21) / 20
    if kind != "filter":
        _, seconds = timed(dk.solve, model, save_at=times if kind == "snapshots" else None)
        return seconds, peak_memory(), ""
    wells = (np.linspace(0.02, 0.4, 8) * points).astype(int)
    one = replace(model, parameters={"a": [0.33], "b": [0.5], "rate": [0.42]}, size=None)
    truth = dk.monte_carlo(one, save_at=times).field.values[1:, 0, wells]
    seen = {"wells": truth + 0.02 * np.random.default_rng(0).normal(size=truth.shape)}
    outputs = {"wells": lambda t, u, p: u[wells]}
    ds, seconds = timed(
        dk.assimilate, model, outputs, seen, 0.02, output_times=times, estimate=["rate"]
    )
    rate = ds.rate[-1].values
    return seconds, peak_memory(), f"; rate {rate.mean():.3f} ± {rate.std():.3f}, truly 0.42"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=["kalman", "lorenz", "large"])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    kinds = {"end": "Free run", "snapshots": "Free run with 20 snapshots", "filter": "Filter"}
    # These come first, because a new process inherits the peak memory of this one.
    for kind in kinds if "large" in arguments.cases else ():
        seconds, memory, found = in_new_process(large, kind)
        print(f"{kinds[kind]}: {seconds:.1f} s, {memory:.0f} MB{found}")
    for case in (kalman, lorenz):
        for seed in range(arguments.seeds * (case.__name__ in arguments.cases)):
            case(seed)


if __name__ == "__main__":
    main()
