"""Whole runs of large ensembles with default settings: on workers, into a store, and at scale.

    python benchmarks/followers.py workers    two workers against one
    python benchmarks/followers.py stream     memory and time for ten times the members
    python benchmarks/followers.py scaling    the costs of the scaling model, and what they predict
    python benchmarks/followers.py rare       a log-normal rate and a rare threshold

`stream` needs 6 GB in the temporary folder. `--scale 0.1` takes a tenth of the members, or
for `scaling` of the points and the tasks.
"""

import argparse
import itertools
import math
import tempfile
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import dask
import numpy as np
import scipy.stats as st
from analysis import peak_memory
from distributed.utils import get_mp_context
from timing import best_of, workers

import dorkdask as dk
from dorkdask.run import driver
from dorkdask.run.cluster import tasks, threads
from dorkdask.run.routes.pilots import lookahead, route
from dorkdask.run.routes.pilots.route import PilotRoute
from dorkdask.store import Writer

HOW = {"dt": 0.0625, "tol": 1e-4}
WIDTH = 2**16
"""The members of the largest block."""


def whole(model, client=None, **how):
    """The seconds of a run into a new store, and the sizes of the files that it leaves."""
    with tempfile.TemporaryDirectory() as store:
        began = time.perf_counter()
        ds = dk.solve(model, **HOW | how, client=client, store=store)
        seconds = time.perf_counter() - began
        assert "pilots steer" in ds.attrs["dorkdask_notes"], ds.attrs["dorkdask_notes"]
        return seconds, [f.stat().st_size for f in Path(store).rglob("*") if f.is_file()]


def two_workers(scale):
    model = dk.problems.fisher_kpp(400, round(1e6 * scale))

    def timed(count):
        # One cluster at a time, because an idle one takes several percent of a core.
        with workers(count) as client:
            whole(dk.problems.fisher_kpp(400, 1000), client, pilots=32)  # the workers import
            cpu = time.process_time(), sum(client.run(time.process_time).values())
            seconds = whole(model, client)[0]
            own, theirs = time.process_time(), sum(client.run(time.process_time).values())
        print(f"| {count} | {seconds:.2f} | {own - cpu[0]:.2f} | {theirs - cpu[1]:.2f} |")
        return seconds

    def on_threads(count):
        with dask.config.set(num_workers=count):
            return whole(model)[0]

    print("| Workers | Whole run (s) | CPU of client and scheduler (s) | CPU of workers (s) |")
    alone, shared = best_of(2, lambda: timed(1), lambda: timed(2))
    print(f"two workers are {alone / shared:.2f} times as fast as one")
    alone, shared = on_threads(1), on_threads(2)
    print(f"without a client: {alone:.2f} s on one thread, {shared:.2f} s on two")


def stream(scale):
    print("| Members | Whole run (s) | Store (MB) | Peak memory of the client, workers (MB) |")
    seconds = []
    with workers(2) as client:
        whole(dk.problems.fisher_kpp(400, 1000), client, pilots=32)  # the workers import dorkdask
        for members in (round(1e6 * scale), round(1e7 * scale)):
            took, size = whole(dk.problems.fisher_kpp(400, members), client)
            peaks = [peak_memory(), *client.run(peak_memory).values()]
            seconds.append(took)
            print(f"| {members:,} | {took:.1f} | {sum(size) / 1e6:.0f} | {np.round(peaks)} |")
    print(f"ten times the members take {seconds[1] / seconds[0]:.1f} times as long")


@contextmanager
def timing(clock, **functions):
    """For each name, the clock before and after each call of an ``(owner, attribute)``."""
    calls = {name: [] for name in functions}

    def timer(name, function):
        def timed(*arguments, **keywords):
            began, result = clock(), function(*arguments, **keywords)
            calls[name].append((began, clock()))
            return result

        return timed

    with ExitStack() as stack:
        for name, (owner, attribute) in functions.items():
            stack.enter_context(
                patch.object(owner, attribute, timer(name, getattr(owner, attribute)))
            )
        yield calls


def spent(calls, since=-math.inf):
    return sum(end - began for began, end in calls if began > since)


def costs_of_a_run(points):
    """From two blocks of the largest size, on one thread."""
    schema, parts = PilotRoute.schema, {
        "start": (threads.Threads, "start"),
        "blocks": (threads.Threads, "finished"),
        "pilots": (lookahead.Lookahead, "extend"),
        "tidy": (Writer, "tidy"),
        "commit": (PilotRoute, "_commit"),
    }  # fmt: skip
    with (
        dask.config.set(num_workers=1),
        patch.object(PilotRoute, "schema", lambda _, job: replace(schema(job), chunk_width=WIDTH)),
        timing(time.perf_counter, **parts) as calls,
    ):
        began = time.perf_counter()
        _, files = whole(dk.problems.fisher_kpp(points, 2 * WIDTH))
    first = calls["start"][0][0]
    return {
        "stretches": len(calls["start"]),
        "seconds before the first block": first - began,
        "seconds of the pilots after that": spent(calls["pilots"], first),
        "seconds of commits": spent(calls["commit"]),
        "seconds for a block": spent(calls["blocks"]) / 2,
        # The first checkpoint has no blocks. The pilots' file is counted as theirs, to be safe.
        "seconds to remove a checkpoint of it": spent(calls["tidy"])
        / 2
        / (len(calls["start"]) - 1),
        "files of a block": sum(size >= 8 * WIDTH for size in files) / 2,
        "bytes of a block": sum(size for size in files if size >= 8 * WIDTH) / 2,
    }


def crowd(client, blocks):
    """With a task for each tiny block: CPU seconds of the client, the scheduler and opening."""
    model = replace(dk.problems.fisher_kpp(20, 64 * blocks), t_span=(0, 0.125))
    parts = {"stretch": (PilotRoute, "_followed"), "open": (driver, "open_trajectory")}
    with (
        patch.object(route, "FEW_BLOCKS", blocks),
        patch.object(tasks, "_MOST_BLOCKS", 1),
        timing(lambda: np.array([time.thread_time(), time.process_time()]), **parts) as calls,
    ):
        files = whole(model, client, pilots=16)[1]
    (own, both), (opening, _) = (np.subtract(*calls[name][-1][::-1]) for name in parts)
    return np.array([own, both - own, opening, len(files)])


def scaling(scale):
    costs, few, many = costs_of_a_run(round(10_000 * scale)), 64, 64 + round(1000 * scale)
    stretched, start, pilots, commits, block, removal, files, size = costs.values()
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        get_mp_context().set_forkserver_preload(["distributed", "dorkdask.run"])
        with workers(16) as client:
            _, less, more = (crowd(client, blocks) for blocks in (few, few, many))
    own, scheduler, opening, written = (more - less) / (many - few)
    costs["client's seconds for a task"], costs["scheduler's seconds for a task"] = own, scheduler
    costs["seconds to open a file"] = opening / written
    for name, value in costs.items():
        print(f"{name}: {value:.3g}")
    terms = "Blocks", "Scheduler", "Pilots", "Start", "Last blocks", "Removal", "Client"
    print("| Members | Workers |", " | ".join(terms), "| Seconds | Efficiency | Store, GB/s |")
    for members, count in itertools.product((1e7, 1e8, 1e9), (16, 256)):
        blocks = math.ceil(members / WIDTH)
        shares = len(tasks._shared_out(dict.fromkeys(range(blocks)), count, True))
        # These three go on at the same time, and the others come on top.
        together = blocks * block / count, stretched * shares * (own + scheduler), pilots
        alone = commits + blocks * files * opening / written
        # The client lists an old checkpoint, and waits while tasks remove its files.
        removers = max(min(blocks // tasks._FILES_FOR_A_TASK, count), 1)
        removing = blocks * (opening / written + removal / removers) + removers * (own + scheduler)
        on_top = start, block * (1 - min(blocks / count, 1) / 2), (stretched - 1) * removing, alone
        seconds, one = max(together) + sum(on_top), blocks * block + start + pilots + alone
        cells = " | ".join(f"{term:.1f}" for term in (*together, *on_top, seconds))
        rate = blocks * size / seconds / 1e9
        print(f"| {members:.0e} | {count} | {cells} | {one / count / seconds:.0%} | {rate:.1f} |")


def threshold(members):
    """Fisher-KPP, in which growth flares up where the density passes what one in 1,000 reaches."""
    model = dk.problems.fisher_kpp(100, members)
    model = replace(model, t_span=(0, 5))
    level = np.quantile(dk.monte_carlo(model, dt=HOW["dt"]).field[-1].max("x"), 0.999).item()

    def rhs(t, u, p):
        return p["rate"] * u * (1 - u) + 20 * np.maximum(u - level, 0) * (1 - u)

    return replace(model, rhs=rhs), level


def rare(scale):
    members = round(1e5 * scale)
    model = dk.problems.fisher_kpp(100, members)
    skewed = replace(model, parameters=model.parameters | {"rate": st.lognorm(0.5, scale=0.35)})
    print("| Case | Worst member, in tol | Its estimate | Members that cross | In monte_carlo |")
    cases = {"Log-normal": (skewed, None), "Threshold": threshold(members)}
    for name, (model, level) in cases.items():
        ds, truth = dk.solve(model, **HOW), dk.monte_carlo(model, dt=HOW["dt"]).field.values[-1]
        found = ds.coefficients.values[-1].T @ ds.modes.values[-1]
        errors = np.linalg.norm(found - truth, axis=1) / np.linalg.norm(truth, axis=1) / HOW["tol"]
        estimate = ds.member_error.values[-1, errors.argmax()] / HOW["tol"]
        counts = [(A.max(axis=1) > level).sum() if level else "" for A in (found, truth)]
        print(f"| {name} | {errors.max():.1f} | {estimate:.1f} | {counts[0]} | {counts[1]} |")
        print(ds.attrs["dorkdask_notes"])


def main():
    parts = {"workers": two_workers, "stream": stream, "scaling": scaling, "rare": rare}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--scale", type=float, default=1, help="of the number of members")
    options = parser.parse_args()
    parts[options.part](options.scale)


if __name__ == "__main__":
    main()
