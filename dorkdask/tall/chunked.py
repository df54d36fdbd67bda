"""Kernels for tall matrices that are Dask arrays, chunked by rows."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from tqdm.auto import tqdm
from tqdm.dask import TqdmCallback

from . import dense

Chunks = tuple[int, ...]

_label: ContextVar[str | None] = ContextVar("progress", default=None)


@contextmanager
def showing_progress(label: str, enabled: bool) -> Iterator[None]:
    """Draw a bar for each pass over chunked data that takes more than a moment."""
    token = _label.set(label if enabled else _label.get())
    try:
        yield
    finally:
        _label.reset(token)


def client() -> Any:
    """The `distributed` client that computations go to, if any."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def persist(*arrays: da.Array) -> tuple[da.Array, ...]:
    """Compute the arrays together, so that shared inputs are read once, and keep the blocks."""
    bar = {"desc": _label.get(), "delay": 0.2, "unit": "task"}
    if bar["desc"] is None:
        return dask.persist(*arrays)
    if client() is None:
        with TqdmCallback(**bar):
            return dask.persist(*arrays)
    from distributed import as_completed, futures_of

    kept = dask.persist(*arrays)
    futures = futures_of(list(kept))
    for _ in tqdm(as_completed(futures), total=len(futures), **bar):
        pass
    return kept


def compute(A: da.Array) -> np.ndarray:
    """The array in memory."""
    return np.asarray((A if _label.get() is None else persist(A)[0]).compute())


def bounds(chunks: Chunks) -> list[tuple[int, int]]:
    """The start and stop of each chunk."""
    return list(pairwise([0, *accumulate(chunks)]))


def tidy(A: da.Array) -> da.Array:
    """The same array with chunks of known size, none of them empty."""
    if np.isnan(A.shape).any():
        A = A.copy().compute_chunk_sizes()
    for axis, chunks in enumerate(A.chunks):
        if 0 in chunks and A.size:
            A = A.blocks[(slice(None),) * axis + (np.flatnonzero(chunks).tolist(),)]
    return A


def with_chunks(A: Any, chunks: Chunks) -> da.Array:
    """`A` in blocks of whole rows with these heights."""
    wanted = (chunks, (A.shape[1],))
    if not isinstance(A, da.Array):
        return da.from_array(A, chunks=wanted, name=False)
    return A if A.chunks == wanted else A.rechunk(wanted, method="tasks")


def build(
    label: str,
    calls: Sequence[tuple[Any, ...]],
    inputs: Sequence[da.Array],
    chunks: Chunks,
    width: int,
    dtype: Any,
) -> da.Array:
    """A tall array whose i-th block is ``function(*arguments)`` for the i-th call."""
    name = f"{label}-{uuid.uuid4().hex}"
    layer = {(name, i, 0): Task((name, i, 0), *call) for i, call in enumerate(calls)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=inputs)
    return da.Array(graph, name, (chunks, (width,)), meta=np.empty((0, 0), dtype))


def block(A: da.Array, i: int) -> TaskRef:
    """The i-th block of `A`, as an argument in `build`."""
    return TaskRef((A.name, i, 0))


def map_rows(
    function: Callable[..., np.ndarray], arrays: Sequence[Any], width: int, dtype: Any
) -> da.Array:
    """Apply `function` to matching blocks of rows."""
    chunks = next(A.chunks[0] for A in arrays if isinstance(A, da.Array))
    arrays = [with_chunks(A, chunks) for A in arrays]
    calls = [(function, *(block(A, i) for A in arrays)) for i in range(len(chunks))]
    return build("rows", calls, arrays, chunks, width, dtype)


def sum_rows(
    function: Callable[..., np.ndarray], arrays: Sequence[Any], shape: tuple[int, int], dtype: Any
) -> np.ndarray:
    """The sum of the small matrices that `function` makes of matching blocks of rows."""
    parts = map_rows(partial(_flat, function), arrays, shape[0] * shape[1], dtype)
    parts = da.Array(parts.dask, parts.name, ((1,) * parts.numblocks[0], parts.chunks[1]), dtype)
    return compute(parts.sum(axis=0, split_every=16)).reshape(shape)


def _flat(function: Callable[..., np.ndarray], *blocks: np.ndarray) -> np.ndarray:
    return function(*blocks).reshape(1, -1)


def qr(A: da.Array) -> tuple[da.Array, np.ndarray]:
    """Tall-skinny QR, with the same signs as `dense.qr` whatever the chunks."""
    chunks, width = A.chunks[0], A.shape[1]
    if A.shape[0] <= width:
        Q, R = dense.qr(compute(A))
        return with_chunks(Q, chunks), R
    # Dask's tsqr needs every block but the last to be at least as tall as it is wide.
    tall_enough = (
        chunks
        if min(chunks) >= width
        else da.core.normalize_chunks(max(*chunks, 2 * width), A.shape[:1])[0]
    )
    kept, triangle = persist(*da.linalg.tsqr(with_chunks(A, tall_enough)))
    R = compute(triangle)
    sign = np.copysign(1, R.diagonal().real)
    return with_chunks(kept * sign, chunks), R * sign[:, None]


def detach(A: da.Array) -> da.Array:
    """Compute `A` and make the scheduler forget how, so that a loop's history does not pile up."""
    (A,) = persist(A)
    if (owner := client()) is None:
        return A
    from . import wire

    name = f"state-{uuid.uuid4().hex}"
    return da.Array(wire.rename_blocks(owner, A, name), name, A.chunks, meta=A._meta)
