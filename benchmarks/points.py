"""What split="points" gains on a large grid: time and memory.

    python benchmarks/points.py explicit|implicit|memory [SIDE]

SIDE is the number of cells along the grid, for a smaller trial.
"""

import json
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import scipy.stats as st
from timing import best_of, workers

import dorkdask as dk


def bloom(side, end, implicit=False, rows=None):
    """Growth, drift and diffusion on a square or its first rows, for 500 members."""
    y = (np.arange(side) + 0.5) / side
    x = y[:rows]
    patch = np.exp(-((x[:, None] - 0.4) ** 2 + (y - 0.5) ** 2) / 0.02)

    def rhs(t, u, p):
        g = np.pad(u, 1, mode="edge")
        spread = (g[2:, 1:-1] + g[:-2, 1:-1] + g[1:-1, 2:] + g[1:-1, :-2] - 4 * u) * side**2
        drift = 0.01 * side * (g[:-2, 1:-1] - u)
        return (1e-2 if implicit else p["mixing"]) * spread + drift + p["rate"] * u * (1 - u)

    drawn = {
        "mixing": st.uniform(1e-6, 1e-6),
        "rate": st.uniform(1, 1),
        "peak": st.uniform(0.3, 0.4),
    }
    return dk.Ensemble.from_member(
        rhs, lambda p: p["peak"] * patch, (0, end), parameters=drawn, size=500,
        coords={"x": x, "y": y},
    )  # fmt: skip


def timed(model, **how):
    """The seconds of a whole run with a store, and its last factors."""
    with tempfile.TemporaryDirectory() as store:
        began = time.perf_counter()
        ds = dk.solve(model, store=store, **how)
        seconds, last = time.perf_counter() - began, ds.isel(time=-1).compute(scheduler="sync")
    print(
        f"  {seconds:.1f} s, error {float(last.measured_error):.1e}:",
        *json.loads(ds.dorkdask_notes),
        sep=" | ",
    )
    return seconds, (last.modes.values.reshape(ds.sizes["mode"], -1).T, last.coefficients.values)


def distance(one, other):
    """Relative, over all points and members."""
    R = np.linalg.qr(np.hstack([one[0], other[0]]), "r")
    return np.linalg.norm(R @ np.vstack([one[1], -other[1]])) / np.linalg.norm(one[1])


def peak():
    """The most bytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def speed(side, end, implicit=False, **how):
    """Two runs with half the points each, side by side, show the most that the machine allows."""
    model, fields = bloom(side, end, implicit), {}
    half = partial(bloom, side, end, implicit, rows=side // 2)

    def alone():
        seconds, fields["here"] = timed(model, **how)
        return seconds

    def shared():
        with workers(2, memory_limit=0) as client:
            seconds, fields["there"] = timed(model, **how, split="points", client=client)
        return seconds

    def apart():
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            return max(pool.map(partial(_seconds, **how), [half, half]))

    one, two, halves = best_of(2, alone, shared, apart)
    print(f"two workers are {one / two:.2f} times as fast as one process, which takes {one:.0f} s")
    print(f"two halves that exchange nothing are {one / halves:.2f} times as fast")
    print(f"the fields differ by {distance(*fields.values()):.1e}")


def _seconds(make, **how):
    return timed(make(), **how)[0]


def explicit(side=1000):
    speed(side, 0.4)


def implicit(side=1000):
    speed(side, 0.04, implicit=True, integrator=dk.IMEX(2), dt=0.01)


def memory(side=1000):
    peaks = {}
    for count in (4, 1):
        with workers(count, memory_limit=0) as client:
            timed(bloom(side, 0.05), split="points", client=client)
            peaks[count] = max(client.run(peak).values())
    print(f"one worker needs {peaks[1] / 1e9:.2f} GB, and each of four {peaks[4] / 1e9:.2f} GB")
    print(f"that is {peaks[4] / peaks[1]:.0%}; the client needs {peak() / 1e9:.2f} GB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (explicit, implicit, memory)}
    if sys.argv[1:2] not in [[name] for name in parts]:
        sys.exit(__doc__)
    parts[sys.argv[1]](*map(int, sys.argv[2:]))
