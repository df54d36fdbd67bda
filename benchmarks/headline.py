"""Measure the headline tables of docs/performance.md again, and print them.

    python benchmarks/headline.py [--only NAME ...]

Each script runs alone, in a new process. A table whose rival is not installed is left out.
"""

import argparse
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

# For each table: a script with its arguments, and the packages of its rivals.
TABLES = {
    "choice": ("full_order.py choice", []),
    "sizes": ("full_order.py sizes", []),
    "kpp": ("whole_runs.py", ["numba"]),
    "collocation": ("collocation.py", []),
    "compiled": ("full_order.py compiled", ["numba"]),
    "diffrax": ("full_order.py diffrax", ["diffrax"]),
    "lsoda": ("full_order.py lsoda", []),
    "routes": ("routes.py", []),
    "accuracy": ("accuracy.py --tol 1e-4", []),
    "trust": ("trust.py", []),
    "outputs": ("outputs.py", ["numba"]),
    "loops": ("loops.py", []),
    "forcing": ("forcing.py", ["netCDF4"]),
    "calibration": ("calibration.py", ["emcee", "iterative_ensemble_smoother"]),
    "filtering": ("filtering.py", []),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    failed = []
    for name in parser.parse_args().only:
        command, rivals = TABLES[name]
        print(f"\n## {name}: python benchmarks/{command}\n", flush=True)
        if missing := [package for package in rivals if find_spec(package) is None]:
            print("Left out. It needs: pip install", *missing, flush=True)
            continue
        script, *arguments = command.split()
        if subprocess.call([sys.executable, Path(__file__).with_name(script), *arguments]):
            failed.append(name)
    return f"These ended with a failure: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
