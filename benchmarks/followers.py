"""Memory and time of runs on two workers into a store, with ten times the members.

    python benchmarks/followers.py [--members 400000]

The default needs 3 GB in the temporary folder. Times are by the clock.
"""

import argparse
import tempfile
import time
from pathlib import Path

from analysis import peak_memory
from tables import header, row
from timing import workers

import dorkdask as dk


def whole(members, client, **how):
    """The seconds of a run into a new store, and the bytes that it leaves."""
    model = dk.problems.fisher_kpp(400, members)
    with tempfile.TemporaryDirectory() as store:
        began = time.perf_counter()
        ds = dk.solve(model, dt=0.0625, tol=1e-4, client=client, store=store, **how)
        seconds = time.perf_counter() - began
        assert "pilots steer" in ds.attrs["dorkdask_notes"], ds.attrs["dorkdask_notes"]
        return seconds, sum(f.stat().st_size for f in Path(store).rglob("*") if f.is_file())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--members", type=int, default=400_000)
    fewer = parser.parse_args().members
    header("Members", "Whole run", "Store", "Peak memory of any process")
    with workers(2) as client:
        whole(1000, client, pilots=32)  # the workers import dorkdask
        for members in (fewer, 10 * fewer):
            seconds, size = whole(members, client)
            peak = max(peak_memory(), *client.run(peak_memory).values())
            row(f"{members:,}", f"{seconds:.1f} s", f"{size / 1e6:.0f} MB", f"{peak:.0f} MB")


if __name__ == "__main__":
    main()
