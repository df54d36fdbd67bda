"""Whether the measured error is true, on the ensembles of tests/models/rare.py, for all members.

    python benchmarks/trust.py [--only NAME ...] [--seeds 5] [--pilots N] [--points 200]

A run fails if a field is off by over 2 `tol` with no warning, if `measured_error` is under a third
of an error above ``tol / 5``, if a member is off by over 30 `tol` while its `member_error` is under
3 `tol`, or if rare events are miscounted. On so small a grid a default run often goes to full
order, because that is faster. With ``--pilots`` it stays with followers for as long as they meet
the tolerance.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path

import dask

import dorkdask as dk

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.models.rare import RARE, Grid, judged


def failed(name, seed, given):
    case, began = RARE[name](Grid(given.points)), time.process_time()
    how = {"tol": given.tol, "pilots": given.pilots or "auto", "save_every": given.save_every}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dk.DorkWarning)
        ds = dk.solve(case.ensemble(given.members, seed), **how)
    seconds, verdict = time.process_time() - began, judged(ds, case, given.tol)
    warned = any(issubclass(one.category, dk.DorkWarning) for one in caught)
    route, faults = json.loads(ds.attrs["dorkdask_settings"])["route"], verdict.faults(warned)
    figures = f"{verdict.error:9.2g}{verdict.understated:13.2g}{verdict.hidden:9.2g}{seconds:7.1f}"
    print(f"{name:36}{seed:4}{figures}  {route:7}", *["warned"] * warned, *faults, flush=True)
    if given.notes:
        print(*json.loads(ds.attrs["dorkdask_notes"]), sep="\n")
    return bool(faults)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=RARE, default=list(RARE), metavar="NAME")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--pilots", type=int)
    parser.add_argument("--points", type=int, default=200)
    parser.add_argument("--members", type=int, default=3000)
    parser.add_argument("--tol", type=float, default=1e-4)
    parser.add_argument("--save-every", type=float)
    parser.add_argument("--notes", action="store_true")
    given = parser.parse_args()
    print(f"{'':36}seed    error  understated   hidden      s  route   faults")
    failures = [sum(failed(n, seed, given) for seed in range(given.seeds)) for n in given.only]
    print(
        f"{sum(map(bool, failures))} of {len(failures)} models failed, "
        f"in {sum(failures)} of {len(failures) * given.seeds} runs"
    )
    return int(any(failures))


if __name__ == "__main__":
    with dask.config.set(num_workers=1):
        sys.exit(main())
