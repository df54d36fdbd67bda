"""Whole runs of loops, of a restart and of derived parameters, in CPU time on one core.

    python benchmarks/loops.py [--only string|loops|restart|derived]

The first run includes loading LLVM. Errors are those of the worst field, over all members.
"""

import argparse
import sys
import time
from dataclasses import replace
from pathlib import Path

import dask
import numpy as np
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

import dorkdask as dk

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.models import loops


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def finals(ds):
    fields = ds.isel(time=-1).dork.field().transpose("member", ...)
    named = fields if isinstance(fields, xr.Dataset) else {"u": fields}
    return {name: named[name].values for name in named}


def error(ds, right):
    got = finals(ds)
    return max(
        np.linalg.norm(got[name][: len(A)] - A) / np.linalg.norm(A) for name, A in right.items()
    )


def string_in_numpy(case):
    """The step of `loops.string`, with a column for each member."""
    dt, p = case["dt"], case["parameters"]
    y = case["initial"]({"size": 1.0})["y"][:, None] * p["size"]
    v, h = np.zeros_like(y[1:]), 1 / (len(y) - 1)
    for _ in range(round(case["t_span"][1] / dt)):
        v = v + dt * np.diff(y, axis=0) / h
        y = y + dt * p["c"] ** 2 * np.diff(np.pad(v, ((1, 1), (0, 0))), axis=0) / h
    return {"v": v.T, "y": y.T}


def string(members=20_000):
    case = loops.string(members)
    solvers = {"first solve": dk.solve, "second solve": dk.solve, "monte_carlo": dk.monte_carlo}
    runs = [timed(lambda f: f(dk.Ensemble.from_step(**case)), one) for one in solvers.values()]
    right, rival = timed(string_in_numpy, case)
    print(f"string, {members:,} members: a NumPy loop over all takes {rival:.1f} s")
    for name, (ds, seconds) in zip(solvers, runs, strict=True):
        gain = f"{rival / seconds:.1f} times faster"
        print(f"  {name:12} {seconds:.2f} s, {gain}, error {error(ds, right):.0e}")


def all_loops(members=5000, checked=20):
    print(f"{members:,} members. The Python loop runs {checked}, and its time is scaled up")
    for model in loops.LOOPS:
        case = model(members)
        right, rival = timed(loops.plain, case, range(checked))
        full, in_full = timed(dk.monte_carlo, dk.Ensemble.from_step(**case))
        ds, seconds = timed(dk.solve, dk.Ensemble.from_step(**case))
        route = "pilots" if "pilots steer" in ds.dorkdask_notes else "full order"
        print(
            f"  {model.__name__:11} Python {rival * members / checked:5.1f} s | monte_carlo "
            f"{in_full:5.2f} s, error {error(full, right):.0e} | solve {seconds:5.2f} s, error "
            f"{error(ds, finals(full)):.0e}, measured {float(ds.measured_error[-1]):.0e}, {route}"
        )


def restarts():
    restart("Fisher-KPP", dk.problems.fisher_kpp(points=200, members=100_000))
    restart("string", dk.Ensemble.from_step(**loops.string(50_000)))


def restart(name, whole, repeats=3):
    end = whole.t_span[1]
    half, rounds = replace(whole, t_span=(0, end / 2)), []
    for _ in range(repeats):
        ds, first = timed(dk.solve, half)
        _, second = timed(lambda ds: dk.solve(half.restart(ds, end)), ds)
        rounds.append((first, second, timed(lambda: dk.solve(whole, save_every=end / 2))[1]))
    first, second, both = np.min(rounds, axis=0)
    print(
        f"{name}, {whole.shape[1]:,} members: {first:.2f} s and a restart of {second:.2f} s, for "
        f"{both:.2f} s in one run. That is {(first + second) / both - 1:+.0%} in all, and "
        f"{second / (both - first) - 1:+.0%} for the second half"
    )


def aquifer(members, n=20):
    """A tracer in a flow that takes one sparse solve for each member."""
    h, edge = 1 / n, sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    x, y = np.meshgrid(*[h * (np.arange(n) + 0.5)] * 2, indexing="ij")
    Dx, Dy = sp.kron(edge, sp.eye_array(n)), sp.kron(sp.eye_array(n), edge)
    waves = [(i, j) for i in range(4) for j in range(4)]
    shapes = np.array(
        [np.cos(i * np.pi * x) * np.cos(j * np.pi * y) / (1 + i + j) for i, j in waves]
    )

    def flow(p):
        k = np.exp(0.7 * np.tensordot(p["xi"], shapes, 1))
        kx, ky = 2 / (1 / k[1:] + 1 / k[:-1]), 2 / (1 / k[:, 1:] + 1 / k[:, :-1])
        ends = 2 * k * (abs(x - 0.5) > 0.5 - h)
        A = Dx.T @ sp.diags_array(kx.ravel()) @ Dx + Dy.T @ sp.diags_array(ky.ravel()) @ Dy
        A += sp.diags_array(ends.ravel())
        head = spsolve(A.tocsc(), (ends * (x < h)).ravel()).reshape(n, n)
        qx, qy = -kx * np.diff(head, axis=0) / h, -ky * np.diff(head, axis=1) / h
        return {"qx": qx, "qy": qy, "out": ends[-1] * head[-1] / h}

    def rhs(t, c, p):
        fx = p["qx"] * (c[1:] + c[:-1]) / 2 - 0.03 * np.diff(c, axis=0) / h
        fy = p["qy"] * (c[:, 1:] + c[:, :-1]) / 2 - 0.03 * np.diff(c, axis=1) / h
        dc = -np.diff(fx, axis=0, prepend=0, append=0) - np.diff(fy, axis=1, prepend=0, append=0)
        dc[-1] -= p["out"] * c[-1]
        return dc / h

    xi = np.random.default_rng(0).standard_normal((members, len(shapes)))
    start = np.exp(-((x - 0.2) ** 2 + (y - 0.5) ** 2) / 0.02)
    return dk.Ensemble.from_member(rhs, start, (0, 0.5), parameters={"xi": xi}, derived=flow)


def derived(members=5000):
    model = aquifer(members)
    _, seconds = timed(lambda: dk.solve(aquifer(members)))
    _, alone = timed(lambda: [model.derived({"xi": xi}) for xi in model.parameters["xi"]])
    print(
        f"aquifer, {members:,} members: solve takes {seconds:.1f} s, and its calls of derived "
        f"alone {alone:.1f} s. That is {seconds / alone:.2f} times"
    )


if __name__ == "__main__":
    parts = {"string": string, "loops": all_loops, "restart": restarts, "derived": derived}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    with threadpool_limits(1), dask.config.set(scheduler="sync"):
        for part in [parts[only]] if only else parts.values():
            part()
