"""Regenerate the numerical figures and tables of Charous and Lermusiaux, and our accuracy tables.

Needs matplotlib. Run it as: python examples/paper FOLDER
"""

import argparse
import importlib
import time
from pathlib import Path

EXPERIMENTS = [
    "matrix_addition",
    "rank_discovery",
    "oscillators",
    "advection_diffusion",
    "fisher_kpp",
    "accuracy",
]


def main() -> None:
    parser = argparse.ArgumentParser("python examples/paper", description=__doc__)
    parser.add_argument("folder", type=Path, help="where the pictures and tables go")
    parser.add_argument("--quick", action="store_true", help="tiny sizes and rough pictures")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--reuse", action="store_true", help="keep the runs that FOLDER holds")
    arguments = parser.parse_args()
    try:
        from output import Output

        output = Output(arguments.folder, arguments.quick, arguments.reuse)
    except ModuleNotFoundError as error:
        parser.error(f"{error}; install dorkdask[plot]")
    except OSError as error:
        parser.error(f"cannot write to {arguments.folder}: {error.strerror}")
    for name in arguments.only:
        start = time.perf_counter()
        importlib.import_module(name).run(output)
        print(f"{name} took {time.perf_counter() - start:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
