"""What outputs add to a whole run of Fisher-KPP, in CPU time on one core.

    python benchmarks/outputs.py [--points 10000] [--members 100000]

Writing is the time that blocks take to spread their readings over the output times and store them.
"""

import argparse
import tempfile
import time

import dask
import numpy as np
from scipy.integrate import solve_ivp
from whole_runs import END, Case

import dorkdask as dk
from dorkdask.run.routes.pilots.tallying import BlockTally

WELLS, TIMES = 20, 500


def timed(model, **how):
    """Seconds in all and in writing, and the last members' part of the result."""
    write, writing = BlockTally.write, [0.0]

    def watched(*arguments):
        began = time.process_time()
        found = write(*arguments)
        writing[0] += time.process_time() - began
        return found

    BlockTally.write, began = watched, time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        ds = dk.solve(model(), store=folder, **how)
        seconds, BlockTally.write = time.process_time() - began, write
        return seconds, writing[0], ds.isel(member=slice(-4, None)).load()


def error(case, ds, rows):
    """Of the worst well, against SciPy."""
    model, truth = case.model(), []
    for j in range(ds.sizes["member"]):
        p = {name: float(ds[name][j]) for name in model.parameters}
        how = {"t_eval": ds.output_time, "rtol": 1e-9, "atol": 1e-13, "lband": 1, "uband": 1}
        truth.append(
            solve_ivp(model.rhs, (0, END), model.initial(p), "LSODA", args=(p,), **how).y[rows]
        )
    wells = zip(ds.output.values, np.transpose(truth, (1, 2, 0)), strict=True)
    return max(np.linalg.norm(ds[name] - u) / np.linalg.norm(u) for name, u in wells)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--points", type=int, default=10_000)
    parser.add_argument("--members", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    dask.config.set(scheduler="sync")
    case, rows = Case(options.points, options.members), np.arange(WELLS) * options.points // 50
    outputs = {f"well{i}": lambda t, u, p, row=int(row): u[row] for i, row in enumerate(rows)}
    times = np.random.default_rng(0).uniform(0, END, TIMES)
    plain, full, writing = np.inf, np.inf, 0
    for _ in range(options.repeats):
        plain = min(plain, timed(case.model)[0])
        seconds, spent, ds = timed(case.model, outputs=outputs, output_times=times)
        full, writing = min((full, writing), (seconds - spent, spent))
    print("| Without outputs | With them | Ratio | Writing them | Error of the worst well |")
    print("|---|---|---|---|---|")
    worst = error(case, ds, rows)
    print(f"| {plain:.2f} s | {full:.2f} s | {full / plain:.2f} | {writing:.1f} s | {worst:.0e} |")
    print(ds.attrs["dorkdask_notes"])


if __name__ == "__main__":
    main()
