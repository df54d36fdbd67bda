"""A run that lasts for as long as a test needs it to, so that faults can be aimed at it.

``python -m tests.run.faults FOLDER METHOD [SCHEDULER]`` is a user's script that makes this run.
"""

import json
import logging
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import dask
import numpy as np
from distributed import Client, LocalCluster

import dorkdask as dk
from dorkdask.run.routes.pilots import route
from tests.forking import forked_workers
from tests.run.run_cases import LEAPFROG, assert_same_run, kpp

METHODS = {"default": {"rank": 12}, "all": {"rank": 12, "pilots": "all"}}
"""The keywords of `solve` for each way in which a run uses workers."""

# Followers get more blocks than is usual for so few, so that workers always find another.
BLOCKS = 32

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
END, DT = 0.8, 0.01


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@contextmanager
def local_client(workers, **options):
    """Workers that nannies replace. They are forked, so that they have nothing to import."""
    with (
        forked_workers(),
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            **LOOPBACK | options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def has_followers(method):
    return METHODS[method].get("pilots") != "all" and "split" not in METHODS[method]


def model(method, brake=lambda t, block: None):
    """Fisher-KPP, which calls `brake` at each step, with a number that tells the blocks apart."""

    def rhs(t, u, p):
        brake(t, 0)
        return p["rate"] * u * (1 - u)

    @dk.pointwise  # a traced model repeats no other side effect
    def growth(t, u, rate):
        brake(np.max(t), np.ravel(rate)[0])
        return rate * u * (1 - u)

    if has_followers(method):
        return kpp(END, members=64 * BLOCKS, rhs=lambda t, u, p: growth(t, u, p["rate"]))
    return kpp(END, rhs=rhs)


@cache
def unbroken(method, save_every=None):
    return dk.solve(model(method), LEAPFROG, dt=DT, save_every=save_every, **METHODS[method])


class Braked:
    """Fisher-KPP, whose steps take `pause` seconds on a worker, and ever more, until `release`.

    A worker has a step to take for each of its blocks of followers, so theirs are shorter.
    """

    def __init__(self, folder, method, pause=0.1, save_every=None):
        self.folder, self.store = Path(folder), Path(folder, "run.zarr")
        self._method, self._pause, self._save_every = method, pause, save_every
        self._future, self.has_followers = None, has_followers(method)

    def solve(self, client, **more):
        folder, pause, caller = self.folder, self._pause, os.getpid()
        in_blocks, began = self.has_followers, time.time()

        def brake(t, block):
            if os.getpid() != caller and not (folder / "released").exists():
                with (folder / f"steps-{os.getpid()}").open("a") as file:
                    print(t, block, file=file)
                slowed = pause / 20 + (time.time() - began) / 500 if in_blocks else pause + 4 * t
                end = time.monotonic() + slowed
                while time.monotonic() < end and not (folder / "released").exists():
                    time.sleep(0.005)

        how = {"dt": DT, "save_every": self._save_every, "store": self.store}
        how |= METHODS[self._method] | more
        with mock.patch.object(route, "FEW_BLOCKS", BLOCKS):
            return dk.solve(model(self._method, brake), LEAPFROG, client=client, **how)

    @contextmanager
    def running(self, client, **more):
        """The future of the run, which is released and awaited at the end of the block."""
        with ThreadPoolExecutor(1) as pool:
            self._future = pool.submit(self.solve, client, **more)
            try:
                yield self._future
            finally:
                self.release()
                self._future = None

    def release(self):
        (self.folder / "released").touch()

    def calls(self):
        """The times and blocks for which each process has called `rhs`."""
        files = {int(file.name[6:]): file.read_text() for file in self.folder.glob("steps-*")}
        return {
            pid: [tuple(map(float, line.split())) for line in text.split("\n")[:-1]]
            for pid, text in files.items()
        }

    def steps(self):
        """The times alone."""
        return {pid: [t for t, _ in calls] for pid, calls in self.calls().items()}

    def repeated_blocks(self):
        """How many blocks of followers more than one process has begun."""
        blocks = [block for calls in self.calls().values() for block in {b for _, b in calls}]
        return len(blocks) - len(set(blocks))

    def until(self, condition):
        """Wait, but fail at once if the run ends first."""

        def check():
            if (future := self._future) is not None and future.done():
                raise AssertionError("the run has ended") from future.exception()
            return condition()

        return wait_until(check)

    def until_stepping(self, workers, but=()):
        """Wait until this many processes, other than some, take further steps. Return them."""
        before = self.steps()

        def stepping():
            pids = {
                p for p, times in self.steps().items() if len(times) > len(before.get(p, ())) + 2
            }
            return len(pids - set(but)) >= workers and pids - set(but)

        return self.until(stepping)

    def assert_unbroken(self, ds=None):
        ds = dk.open_trajectory(self.store) if ds is None else ds
        assert_same_run(ds, unbroken(self._method, self._save_every))


def main(folder, method, scheduler=None):
    logging.basicConfig(format="%(message)s")
    own = {"n_workers": 2, "threads_per_worker": 1, **LOOPBACK}
    with Client(scheduler, timeout=120) if scheduler else Client(**own) as client:
        client.wait_for_workers(3 if scheduler else 2, timeout=120)
        before = set(client.nthreads())
        try:
            Braked(folder, method).solve(client, resume=True)
            print(json.dumps({"finished": True}))
        except dk.Stopped as stopped:
            answers = client.run(os.getpid, on_error="ignore")
            print(json.dumps({"stopped": str(stopped), "intact": set(answers) == before}))


if __name__ == "__main__":
    main(*sys.argv[1:])
