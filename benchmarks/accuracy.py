"""The models of tests/models, but for `FRONTS`, with nothing but `tol`, against SciPy.

python benchmarks/accuracy.py [--members N] [--tol E ...] [NAME ...]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from full_order import route

import dorkdask as dk

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.models import HARD, OWN, PAYING, truth

CHECKED = 6


def error_of(ds, answers):
    """Of the worst field at the end, over the first members."""
    found, errors = ds.isel(time=-1, member=slice(len(answers))).dork.field(), []
    for name in answers[0]:
        expected = np.array([answer[name] for answer in answers])
        values = found[name] if len(answers[0]) > 1 else found
        errors.append(np.linalg.norm(values.values - expected) / np.linalg.norm(expected))
    return max(errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--members", type=int, default=400)
    parser.add_argument("--tol", type=float, nargs="+", default=[1e-3, 1e-4, 1e-6])
    given = parser.parse_args()
    print(f"{'':22}{'tol':>7}{'error/tol':>11}{'measured/error':>16}{'seconds':>9}  route")
    for model in PAYING + HARD + OWN:
        if given.names and model.__name__ not in given.names:
            continue
        case = model(given.members)
        answers = [truth(case, member, model.method, 1e-11) for member in range(CHECKED)]
        for tol in given.tol:
            began = time.process_time()
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                ds = dk.solve(dk.Ensemble.from_member(**case), tol=tol)
            seconds, error = time.process_time() - began, error_of(ds, answers)
            figures = f"{error / tol:11.2f}{ds.measured_error.values[-1] / error:16.2f}"
            warned = "".join(f"; warns: {str(one.message)[:45]}" for one in caught)
            line = f"{model.__name__:22}{tol:7.0e}{figures}{seconds:9.1f}  {route(ds)}{warned}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
