"""Run dorkdask on workers that dask-jobqueue submits to SLURM or PBS."""

import os
import shlex
import signal

import click
import dask
from dask_jobqueue import PBSCluster, SLURMCluster
from distributed.security import Security

from dorkdask.cli import main as dorkdask

CLUSTERS = {"slurm": SLURMCluster, "pbs": PBSCluster}


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("--queue-system", type=click.Choice(list(CLUSTERS)), required=True)
@click.option("--jobs", type=click.IntRange(min=1), required=True, help="Jobs to submit.")
@click.option("--cores", type=click.IntRange(min=1), default=1, help="Workers in each job.")
@click.option("--memory", default="2GB", show_default=True, help="Memory of each job.")
@click.option("--time", default="04:00:00", show_default=True, help="Time limit of each job.")
@click.argument("arguments", nargs=-1, required=True)
def main(
    queue_system: str, jobs: int, cores: int, memory: str, time: str, arguments: tuple[str, ...]
) -> None:
    """Submit worker jobs, pass ARGUMENTS to `dorkdask run --resume`, and cancel the jobs."""
    security = Security()
    if not security.require_encryption:
        raise click.ClickException(
            "without TLS, anyone who reaches the scheduler can run code as you; "
            "set DASK_CONFIG as in deploy/tls/README.md"
        )
    prologue = list(dask.config.get(f"jobqueue.{queue_system}.job-script-prologue"))
    if "DASK_CONFIG" in os.environ:
        # PBS does not hand the environment on to a job.
        prologue.append(f"export DASK_CONFIG={shlex.quote(os.environ['DASK_CONFIG'])}")
    # While the jobs wait in the queue, SIGTERM must cancel them as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with CLUSTERS[queue_system](
        cores=cores,
        processes=cores,
        memory=memory,
        walltime=time,
        security=security,
        interface=os.environ.get("DORKDASK_INTERFACE"),
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        log_directory="dask-logs",
        job_script_prologue=prologue,
    ) as cluster:
        cluster.scale(jobs=jobs)
        joined = ["--scheduler", cluster.scheduler_address, "--workers", str(jobs * cores)]
        dorkdask(["run", *arguments, "--resume", *joined], prog_name="dorkdask")


if __name__ == "__main__":
    main()
