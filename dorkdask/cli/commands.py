"""The commands and their flags."""

import importlib.util
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import click

import dorkdask as dk

from ..analysis.decompose.datafile import open_result
from ..config import logger
from ..errors import DorkValueError
from ..store import Place
from .cases import CASES
from .cluster import connected
from .datafile import open_variables
from .forecast import forecast
from .model import blamed
from .options import LENGTH, MOMENT, Count, Duration, OrWord, Real
from .plan import Plan, plan_for, settings_for
from .reporting import reported
from .runfile import ON_FAILURE, SPLITS
from .summary import summary

_POSITIVE = Real(positive=True)

_store = click.option(
    "-o", "--output", required=True, metavar="STORE", help="Zarr store: a path or an fsspec URL."
)
_rank = click.option("--rank", type=Count(), metavar="R", help="Keep this many modes.")
_tol = click.option(
    "--tol", type=_POSITIVE, metavar="E", help="Choose the rank for this relative error."
)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing dorkdask store.")
_quiet = click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="dorkdask", message="%(package)s %(version)s")
@click.option("--debug", is_flag=True, help="Show tracebacks and Dask's own log.")
@click.pass_context
def main(context: click.Context, debug: bool) -> None:
    """Dynamical low-rank approximation on Dask, saved as xarray datasets in Zarr."""
    context.obj = debug


_WHAT_TO_COMPUTE = (
    click.argument("target", metavar="CASE|RUN.toml"),
    click.option("--points", type=Count(), metavar="N", help="Size of the grid."),
    click.option("--members", type=Count(), metavar="N", help="Size of the ensemble."),
    click.option("--seed", type=Count(least=0), metavar="N", help="Seed of the random parameters."),
    click.option(
        "--parameters",
        type=click.Path(path_type=Path),
        metavar="TABLE.csv",
        help="Parameter values, one row for each member.",
    ),
    click.option("--restart", metavar="STORE", help="Go on from the last snapshot of this run."),
    click.option("--end", type=MOMENT, metavar="T", help="Model time at which to end."),
    click.option("--save-every", type=LENGTH, metavar="T", help="Model time between snapshots."),
    click.option(
        "--tol", type=_POSITIVE, metavar="E", help="Relative error to allow.  [default: 1e-4]"
    ),
    _rank,
    click.option("--dt", type=OrWord(LENGTH, "auto"), metavar="DT|auto", help="A fixed time step."),
    click.option("--max-dt", type=LENGTH, metavar="DT", help="The longest automatic step."),
    click.option(
        "--pilots",
        type=OrWord(Count(least=2), "auto", "all"),
        metavar="N|auto|all",
        help="Members that steer the modes.",
    ),
    click.option(
        "--witnesses", type=Count(least=0), metavar="N", help="Members that measure the error."
    ),
    click.option(
        "--on-failure",
        type=click.Choice(ON_FAILURE),
        help="Whether a member that blows up ends the run, or is left out.  [default: raise]",
    ),
    click.option(
        "--full-order", is_flag=True, help="Compute every member in full, as a reference."
    ),
)
_BUILT_IN = "\b\nBuilt-in cases:\n  " + ", ".join(CASES)


def _what_to_compute(command: Callable[..., None]) -> Callable[..., None]:
    for flag in reversed(_WHAT_TO_COMPUTE):
        command = flag(command)
    return command


@contextmanager
def _planned(target: str, full_order: bool, flags: dict[str, Any]) -> Iterator[Plan]:
    """The plan, and a block in which the model's own exceptions are told by their line."""
    if flags["rank"] and flags["tol"]:
        raise click.UsageError("--rank and --tol both choose the rank; give one")
    if flags["max_dt"] and flags["dt"] not in (None, "auto"):
        raise click.UsageError("--max-dt limits the automatic step, and --dt replaces it; give one")
    settings = settings_for(target, flags)
    with ExitStack() as stack:
        for reference in settings.references:
            stack.enter_context(blamed(reference, settings.arguments))
        plan = plan_for(settings, full_order=full_order)
        if full_order and plan.dt is not None and (flags["rank"] or flags["tol"]):
            logger.warning("--rank and --tol have no effect with --full-order and a fixed step")
        elif full_order and (flags["rank"] or flags["pilots"]):
            logger.warning("--rank and --pilots have no effect with --full-order")
        yield plan


def _bytes_of(store: str) -> int:
    if "://" not in store and Path(store).is_file():
        return Path(store).stat().st_size
    return sum(Place.of(store).sizes().values())


@main.command(epilog=_BUILT_IN)
@_store
@_what_to_compute
@click.option(
    "--workers",
    type=Count(least=0),
    metavar="N",
    help="Start N workers here; with --scheduler, wait for N.",
)
@click.option("--split", type=click.Choice(SPLITS), help="What the workers share.")
@click.option("--scheduler", metavar="ADDRESS|FILE", help="Run on an existing Dask cluster.")
@click.option(
    "--wait",
    type=Duration(),
    help="Time for that cluster to appear.  [default: 10s; 10m with --workers]",
)
@click.option("--walltime", type=Duration(), help="Stop at a checkpoint after this long.")
@click.option(
    "--checkpoint-every", type=Duration(), help="Time between checkpoints.  [default: 5m]"
)
@click.option("--resume", is_flag=True, help="Continue the store's run, or start it.")
@_overwrite
@_quiet
@click.pass_obj
def run(
    debug: bool,
    target: str,
    output: str,
    full_order: bool,
    workers: int | None,
    scheduler: str | None,
    wait: float | None,
    walltime: float | None,
    checkpoint_every: float | None,
    resume: bool,
    overwrite: bool,
    quiet: bool,
    **flags: Any,
) -> None:
    """Integrate a built-in case or a run file into a store.

    Flags override the run file. A run file that names a model runs that Python code.

    Ctrl-C, SIGTERM and --walltime stop at a checkpoint, with exit code 75.
    """
    started = time.monotonic()
    if resume and overwrite:
        raise click.UsageError("--resume keeps the store and --overwrite replaces it; give one")
    if wait is not None and scheduler is None:
        raise click.UsageError("--wait is the time for a cluster to appear; add --scheduler")
    with reported(debug=debug, quiet=quiet):
        with (
            _planned(target, full_order, flags) as plan,
            connected(workers, scheduler, wait) as client,
        ):
            if walltime is not None:
                # A queue's clock also runs while the model loads and the workers start.
                walltime = max(walltime - (time.monotonic() - started), 1e-3)
            dataset = plan.run(
                store=output,
                client=client,
                resume=resume,
                overwrite=overwrite,
                progress=not quiet,
                walltime=walltime,
                checkpoint_every=checkpoint_every,
            )
        if not quiet:
            took = time.monotonic() - started
            click.echo(summary(dataset, output, took, _bytes_of(output)))


@main.command(epilog=_BUILT_IN)
@_what_to_compute
@click.option(
    "--walltime", type=Duration(), default="30s", show_default=True, help="Time for the trials."
)
@click.pass_obj
def check(debug: bool, target: str, full_order: bool, walltime: float, **flags: Any) -> None:
    """Try a run on a few members, and forecast its time, memory and disk.

    It takes the run file and the flags of `run`, and leaves no file behind.
    """
    deadline = time.monotonic() + walltime
    with reported(debug=debug, quiet=True), _planned(target, full_order, flags) as plan:
        click.echo(forecast(plan, target, deadline))


@main.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@_store
@click.option("--var", multiple=True, metavar="NAME", help="A variable. Repeat it for several.")
@click.option("--columns", required=True, metavar="DIM", help="The dimension of the columns.")
@click.option("--along", metavar="DIM", help="Factor anew at each step of this dimension.")
@_rank
@_tol
@click.option("--center", is_flag=True, help="Factor the anomalies from the mean over the columns.")
@click.option("--weights", metavar="NAME", help="coslat, or a latitude, or the areas of the cells.")
@click.option("--drop-gaps", is_flag=True, help="Leave out the points that lack a value anywhere.")
@_overwrite
@_quiet
@click.pass_obj
def decompose(
    debug: bool,
    files: tuple[str, ...],
    output: str,
    var: tuple[str, ...],
    quiet: bool,
    **keywords: Any,
) -> None:
    """Factor variables of NetCDF, Zarr or .npy files into a store.

    Several files are joined along --columns and --along. The dimensions of a two-dimensional .npy
    file are named row and column.
    """
    started = time.monotonic()
    if (keywords["rank"] is None) == (keywords["tol"] is None):
        raise click.UsageError("give either --rank or --tol")
    with reported(debug=debug, quiet=quiet):
        for file in (file for file in files if "://" not in file + output):
            if Path(file).resolve().is_relative_to(Path(output).resolve()):
                raise DorkValueError(f"the output {output} would replace the input; choose another")
        dims = [dim for dim in (keywords["columns"], keywords["along"]) if dim is not None]
        data = open_variables(files, var, dims, keywords["weights"] or "")
        dataset = dk.decompose(data, store=output, progress=not quiet, **keywords)
        if not quiet:
            click.echo(summary(dataset, output, seconds=time.monotonic() - started))


@main.command()
@click.argument("store")
@click.pass_obj
def info(debug: bool, store: str) -> None:
    """Summarise a store, also while its run goes on, or a NetCDF copy of one."""
    with reported(debug=debug):
        click.echo(summary(open_result(store), store, stored=_bytes_of(store)))


@main.command()
@click.argument("store")
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FIGURE",
    help="Picture to write: .png, .pdf or .svg; or .gif, for a film of a 2-D run.",
)
@click.pass_obj
def plot(debug: bool, store: str, output: Path) -> None:
    """Draw an overview sheet of a store, or of a NetCDF copy of one."""
    with reported(debug=debug):
        if importlib.util.find_spec("matplotlib") is None:
            raise DorkValueError("plotting needs Matplotlib; run: pip install matplotlib")
        import matplotlib
        from matplotlib.backend_bases import FigureCanvasBase

        formats = sorted({"gif", *FigureCanvasBase.get_supported_filetypes()})
        if output.suffix[1:].lower() not in formats:
            raise DorkValueError(
                f"{output} is not the name of a picture; end it in one of: .{', .'.join(formats)}"
            )
        if not output.parent.is_dir():
            raise DorkValueError(f"the folder {output.parent} does not exist; create it first")
        matplotlib.use("agg")
        plots = open_result(store).dork.plot
        if output.suffix.lower() == ".gif":
            save = partial(plots.animation().save, writer="pillow", dpi=100)
        else:
            save = partial(plots.overview().savefig, dpi=150)
        try:
            save(output)
        except OSError as error:
            raise DorkValueError(
                f"cannot write {output}: {error.strerror}; choose another place"
            ) from error
