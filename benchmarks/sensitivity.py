"""Time a map of Sobol indices, and count the members that Sobol points save.

    python benchmarks/sensitivity.py

The map is of a real run of Fisher-KPP at rank 15, and its time includes reading the store. The
errors of the mean are at full order and the last time, as a root mean square over seeds. They are
against the mean by Gauss quadrature over the three parameters, with the same grid and step.
"""

import argparse
import dataclasses
import tempfile
import time

import numpy as np
from numpy.polynomial.legendre import leggauss

import dorkdask as dk
from dorkdask.parameters.parameters import Parameters


def time_the_map(points, members):
    model = dk.problems.fisher_kpp(points, members)
    print(f"\n{points:,} points x {members:,} members\n")
    print("| Model time | Time (s) | CPU (s) | Time over that of `std` | Unexplained |")
    print("|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as store:
        dk.solve(model, dk.IMEX(), dt=0.25, rank=15, save_every=6.25, store=store)
        for index in range(3):
            ds = dk.open_trajectory(store).isel(time=index)
            start = time.perf_counter()
            variance = ds.dork.std().compute() ** 2
            middle, cpu = time.perf_counter(), time.process_time()
            found = ds.dork.sobol()
            seconds, cpu = time.perf_counter() - middle, time.process_time() - cpu
            rest = float((found.unexplained * variance).sum() / variance.sum())
            ratio = seconds / (middle - start)
            print(f"| {float(ds.time):g} | {seconds:.2f} | {cpu:.2f} | {ratio:.0f} | {rest:.0e} |")


def last_fields(model, table):
    tabulated = dataclasses.replace(model, parameters=table, size=None)
    return dk.monte_carlo(tabulated, dk.IMEX(), dt=0.25).field[-1].values


def exact_mean(model, order):
    nodes, weights = leggauss(order)
    quantiles = np.reshape(np.meshgrid(*[(nodes + 1) / 2] * 3), (3, -1))
    laws = zip(model.parameters.items(), quantiles, strict=True)
    fields = last_fields(model, {name: law.ppf(q) for (name, law), q in laws})
    return np.einsum("i,j,k", *[weights / 2] * 3).ravel() @ fields


def count_the_members(seeds, most):
    model, sizes = dk.problems.fisher_kpp(points=64), 4 ** np.arange(3, 12)
    sizes, exact, errors = sizes[sizes <= most], exact_mean(model, 24), {}
    scale = np.linalg.norm(exact)
    doubt = np.linalg.norm(exact_mean(model, 16) - exact) / scale
    for sampling in ("random", "sobol"):
        squares = []
        for seed in range(seeds):
            drawn = Parameters(model.parameters, size=sizes[-1], seed=seed, sampling=sampling)
            # A member depends only on the seed and its index, so one run holds all smaller ones.
            fields = last_fields(model, drawn.values(range(sizes[-1])))
            squares.append([np.sum((fields[:n].mean(axis=0) - exact) ** 2) for n in sizes])
        errors[sampling] = np.sqrt(np.mean(squares, axis=0)) / scale
    # The error of n random members is exactly the spread over the root of n.
    spread = np.linalg.norm(fields.std(axis=0)) / scale
    print(f"\nRelative error of the mean, {seeds} seeds. The quadrature is good to {doubt:.0e}\n")
    print("| Members | Random | Sobol points | Random members for that error | Times fewer |")
    print("|---" * 5 + "|")
    for n, random, sobol in zip(sizes, *errors.values(), strict=True):
        needed = (spread / sobol) ** 2
        print(f"| {n:,} | {random:.1e} | {sobol:.1e} | {needed:,.0f} | {needed / n:,.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["map", "points"], help="run one of the two tables")
    parser.add_argument("--scale", type=float, default=1, help="a factor for the map's two sizes")
    parser.add_argument("--seeds", type=int, default=32)
    args = parser.parse_args()
    if args.only != "points":
        time_the_map(round(10_000 * args.scale), round(100_000 * args.scale))
    if args.only != "map":
        count_the_members(args.seeds, 4096)


if __name__ == "__main__":
    main()
