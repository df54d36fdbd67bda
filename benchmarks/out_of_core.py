"""Time retractions and `compress` on a Zarr store that does not fit in the workers' memory.

    python benchmarks/out_of_core.py [--scale 0.2] [--only sweep compress modes]

At scale 1 the store holds 200,000 x 2,000 float64 in chunks of 2,000 whole rows (3.2 GB), the rank
is 20, and there are two workers of 700 MB. In the last part the modes alone take 1.6 GB. `--scale`
multiplies the numbers of rows. All files, spilled ones too, go to a temporary folder that needs
about 9 GB at scale 1, and is removed. A sweep's time is the least of `--repeats`, taken in turns.
"""

import argparse
import contextlib
import logging
import os
import tempfile
import threading
import time
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import zarr
from dask.array.linalg import svd_compressed
from distributed import Client, LocalCluster, wait
from zarr.storage import LocalStore, WrapperStore

import dorkdask as dk

COLUMNS, HEIGHT, RANK, WORKERS, MEMORY = 2000, 2000, 20, 2, 700e6
MODE_ROWS, MODE_HEIGHT = 10_000_000, 50_000
METHODS = {"subspace sweep": dk.SubspaceIteration(), "robust retraction": dk.Robust()}

K = np.arange(200)
# For each spectrum: the fewest power iterations that bring svd_compressed within 1% of the best,
# and the share of the rows, which keeps the script short.
SPECTRA = {"0.7^k": (0.7**K, 0, 1.0), "1/k": (1 / (1 + K), 1, 0.5)}


class CountingStore(WrapperStore):
    """Adds a byte to a file for each chunk that any process reads."""

    @property
    def tally(self):
        return self._store.root.with_suffix(".reads")

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("c/"):
            with self.tally.open("ab") as file:
                file.write(b".")
        return await self._store.get(key, prototype, byte_range)


class Stored:
    """A matrix with the given singular values, in a Zarr store with the default compression."""

    def __init__(self, path, rows, values, width=COLUMNS):
        self.values, self.blocks = values, rows // HEIGHT
        V = np.linalg.qr(np.random.default_rng(0).standard_normal((COLUMNS, len(values)))).Q
        self.right = (V * values).T / self.blocks**0.5
        shape, chunks = (rows, COLUMNS), (HEIGHT, width)
        target = zarr.create_array(path, shape=shape, chunks=chunks, dtype=float, overwrite=True)
        right = da.from_array(self.right, chunks=(-1, width))
        da.store(da.dot(self.left(), right), target, lock=False)
        os.sync()  # or the kernel writes the files out while a method is timed
        self._store = CountingStore(LocalStore(path, read_only=True))
        self.array = da.from_zarr(zarr.open_array(self._store, mode="r"), name=f"L-{time.time()}")

    def left(self):
        """Each block has orthonormal columns, so the singular values are known exactly."""
        chunks = (HEIGHT,) * self.blocks, (len(self.values),)
        return da.map_blocks(_orthonormal, len(self.values), chunks=chunks, meta=np.empty((0, 0)))

    def error(self, U, Z):
        """The error of ``U Zᵀ`` over the least possible, for `U` with orthonormal columns."""
        overlap, Z = da.compute(da.dot(U.T, self.left()), Z)
        total, product = np.sum(self.values**2), np.sum(overlap @ self.right * Z.T)
        return np.sqrt((total - 2 * product + np.sum(Z**2)) / np.sum(self.values[RANK:] ** 2))

    def timed(self, work):
        """The seconds that `work` takes, its CPU seconds, its reads of the store, its result."""
        self._store.tally.write_bytes(b"")
        start, cpu = time.perf_counter(), cpu_seconds()
        result = work()
        wait([A for A in result if isinstance(A, da.Array)])
        seconds, cpu = time.perf_counter() - start, cpu_seconds() - cpu
        return seconds, cpu, self._store.tally.stat().st_size / self.array.npartitions, result


def _orthonormal(width, block_id=None):
    """Columns of a cosine transform, with their rows shuffled and signed at random."""
    random = np.random.default_rng(block_id[0])
    angles = np.pi / HEIGHT * np.outer(random.permutation(HEIGHT) + 0.5, np.arange(1, width + 1))
    return random.choice([-1, 1], (HEIGHT, 1)) * np.cos(angles) * (2 / HEIGHT) ** 0.5


def cpu_seconds():
    """The CPU time of this process and the workers."""
    me = psutil.Process()
    return sum(sum(process.cpu_times()[:2]) for process in (me, *me.children(recursive=True)))


def factors(X):
    return X.U, X.Z


def state(rows, height, seed=0):
    U = da.random.default_rng(seed).standard_normal((rows, RANK), chunks=(height, -1))
    Z = np.random.default_rng(seed).standard_normal((COLUMNS, RANK))
    X = dk.LowRank(U, Z / (rows * COLUMNS) ** 0.5)
    return dk.LowRank(X.U.persist(), X.Z)


def sweeps(L, repeats):
    """For reading the store and for each method: seconds, CPU seconds and reads."""
    X = state(len(L.array), HEIGHT)
    works = {"L.sum().compute()": lambda: [L.array.sum().compute()]}
    for name, method in METHODS.items():
        works[name] = lambda method=method: factors(dk.retract(X, L.array, method))
    runs = [{name: L.timed(work)[:3] for name, work in works.items()} for _ in range(repeats)]
    return {name: min(run[name] for run in runs) for name in works}


def row(name, seconds, cpu, reads, *notes):
    print(
        f"  {name:<34}{seconds:7.2f} s {cpu:7.2f} CPU s {reads:5.2f} reads   ", *notes, flush=True
    )


def time_sweeps(folder, L, repeats):
    rows = len(L.array)
    print(f"\nOne sweep, {rows:,} rows (targets: 1 read, at most 1.6 times the sum)")
    large = sweeps(L, repeats)
    reading = large["L.sum().compute()"][0]
    for name, figures in large.items():
        row(name, *figures, f"{figures[0] / reading:.2f} times the sum" if name in METHODS else "")

    few = max(rows // 10 // HEIGHT, 2) * HEIGHT
    print(f"{few:,} rows (target: {rows / few:.3g} times the rows in {1.1 * rows / few:.3g} times)")
    for name, figures in sweeps(Stored(folder / "few.zarr", few, L.values), repeats).items():
        row(name, *figures, f"{rows:,} rows take {large[name][0] / figures[0]:.1f} times as long")

    few = min(few, 4 * HEIGHT)
    print(f"{few:,} rows in chunks of {HEIGHT} x {COLUMNS // 2} (target: 2 reads)")
    tiled = Stored(folder / "few.zarr", few, L.values, width=COLUMNS // 2)
    for name, figures in sweeps(tiled, 1).items():
        row(name, *figures)


def time_compress(L, label, iterations):
    """Against `svd_compressed`, which either keeps the matrix on the workers or reads it again."""
    print(f"\ncompress, {len(L.array):,} rows, singular values {label}", end=" ")
    print(f"(target: 1.5 times faster than svd_compressed(n_power_iter={iterations}))")
    seconds, *figures, result = L.timed(lambda: factors(dk.compress(L.array, rank=RANK)))
    row("compress", seconds, *figures, f"error {L.error(*result):.4f} of the best")
    for compute in (False, True):

        def baseline(compute=compute):
            # With one seed for both, the second would find the result of the first on the workers.
            options = {"n_power_iter": iterations, "seed": int(compute), "compute": compute}
            u, s, vh = svd_compressed(L.array, RANK, iterator="QR", **options)
            return da.core.persist(u, vh.T * s)

        theirs, *figures, result = L.timed(baseline)
        note = f"error {L.error(*result):.4f} of the best; {theirs / seconds:.2f} times as long"
        row(f"svd_compressed, compute={compute}", theirs, *figures, note)


@contextlib.contextmanager
def watching(pids):
    """The peak resident memory of each of these processes, sampled every 10 ms."""
    peaks, done = dict.fromkeys(map(psutil.Process, pids), 0), threading.Event()

    def watch():
        with contextlib.suppress(psutil.NoSuchProcess):
            while not done.wait(0.01):
                for process, peak in peaks.items():
                    peaks[process] = max(peak, process.memory_info().rss)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield peaks
    finally:
        done.set()
        thread.join()


def time_large_modes(folder, client, rows):
    """A robust retraction of ``U Zᵀ + W Yᵀ``, with `U` in a store and `W` made as it is needed."""
    blocks = max(rows // MODE_HEIGHT, 2)
    rows = blocks * MODE_HEIGHT
    size = f"{rows * RANK * 8 / 1e9:.2f} GB of modes, {WORKERS * MEMORY / 1e9:.1f} GB of workers"
    print(f"\nRobust retraction of {rows:,} rows: {size}")
    chunks = (MODE_HEIGHT,) * blocks, (RANK,)
    U = da.map_blocks(_random_modes, blocks, 0, chunks=chunks, meta=np.empty((0, 0)))
    options = {"shape": U.shape, "chunks": U.chunksize, "dtype": float, "compressors": None}
    store = zarr.create_array(folder / "U.zarr", **options)
    da.store(U, store, lock=False)
    Z, Y = np.random.default_rng(0).standard_normal((2, COLUMNS, RANK))
    Y *= 1e-3
    W = da.map_blocks(_random_modes, blocks, 1, chunks=chunks, meta=np.empty((0, 0)))

    workers = client.run(os.getpid)
    with watching([os.getpid(), *workers.values()]) as peaks:
        X = dk.LowRank(store, Z)
        step = dk.LowRank(W, Y)
        start, cpu = time.perf_counter(), cpu_seconds()
        result = dk.retract(X, step, dk.Robust())
        wait(result.U)
        seconds, cpu = time.perf_counter() - start, cpu_seconds() - cpu
    print(f"  {seconds:.1f} s, {cpu:.1f} CPU s")
    own, *others = (f"{peak / 1e6:.0f} MB" for peak in peaks.values())
    print(f"  peak memory of the workers {' and '.join(others)}, of the client {own}")
    # W is all but orthogonal to U, so the step's normal part is that of Y outside the span of Z.
    V = np.linalg.qr(Z).Q
    left = da.hstack([X.U, W, result.U]).rechunk({1: -1})
    right = np.hstack([Z, Y, -result.Z])
    error = np.sqrt(np.sum(da.dot(left.T, left).compute() * (right.T @ right)))
    print(f"  error {error / np.linalg.norm(Y - V @ (V.T @ Y)):.3f} of the step's normal part")


def _random_modes(blocks, seed, block_id=None):
    block = np.random.default_rng([seed, block_id[0]]).uniform(-1, 1, (MODE_HEIGHT, RANK))
    return block @ np.linalg.inv(np.linalg.cholesky(blocks * block.T @ block)).T


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--repeats", type=int, default=2)
    parts = ["sweep", "compress", "modes"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    rows, began = max(round(200_000 * args.scale / HEIGHT), 4) * HEIGHT, time.perf_counter()

    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dorkdask-")))
        cluster = LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=MEMORY,
            local_directory=folder,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        )
        client = stack.enter_context(Client(stack.enter_context(cluster)))
        workers = set(client.run(os.getpid).values())
        print(f"{rows:,} x {COLUMNS:,} float64, {rows * COLUMNS * 8 / 1e9:.2f} GB, rank {RANK}")
        for index, (label, (values, iterations, share)) in enumerate(SPECTRA.items()):
            sweep = "sweep" in args.only and not index
            if sweep or "compress" in args.only:
                L = Stored(folder / "L.zarr", round(share * rows / HEIGHT) * HEIGHT, values)
            if sweep:
                time_sweeps(folder, L, args.repeats)
            if "compress" in args.only:
                time_compress(L, label, iterations)
        if "modes" in args.only:
            time_large_modes(folder, client, round(MODE_ROWS * args.scale))
        killed = len(workers - set(client.run(os.getpid).values()))
        client.run(logging.disable)  # a closing worker may complain of its last heartbeat
    print(f"\nWorkers killed: {killed}. All took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
