"""Run dorkdask under MPI: rank 0 is the scheduler, rank 1 the command, the rest are workers.

Usage: mpirun -n RANKS python run.py CASE|RUN.toml -o STORE [FLAGS OF dorkdask run]
"""

import logging
import os
import sys

import dask
from dask_mpi import initialize
from distributed import Client
from distributed.security import Security
from mpi4py import MPI

from dorkdask.cli import main as dorkdask


def refuse(reason: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"Error: {reason}", file=sys.stderr, flush=True)
    MPI.COMM_WORLD.Barrier()
    sys.exit(1)


def main() -> None:
    workers = MPI.COMM_WORLD.size - 2
    if workers < 1:
        refuse("the scheduler and the command take two ranks; start at least 3")
    if not Security().require_encryption:
        refuse(
            "without TLS, anyone who reaches the scheduler can run code as you; "
            "set DASK_CONFIG as in deploy/tls/README.md"
        )
    # All ranks share one terminal.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    is_command = initialize(
        interface=os.environ.get("DORKDASK_INTERFACE"),
        protocol="tls",
        dashboard=False,
        dashboard_address="127.0.0.1:0",
        worker_options={"dashboard_address": "127.0.0.1:0"},
        exit=False,
    )
    if not is_command:
        return
    address = dask.config.get("scheduler_address")
    joined = ["--scheduler", address, "--workers", str(workers)]
    try:
        dorkdask(["run", *sys.argv[1:], "--resume", *joined], prog_name="dorkdask")
    finally:
        with Client(address) as client:
            # After an early error, a worker that is still starting would miss the shutdown.
            client.wait_for_workers(workers, timeout=60)
            client.shutdown()


if __name__ == "__main__":
    main()
