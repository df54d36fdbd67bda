"""Small matrices, and the awkward ways in which Dask may hold them."""

from collections.abc import Callable
from dataclasses import dataclass

import dask.array as da
import numpy as np
import zarr
from zarr.storage import LocalStore, WrapperStore

import dorkdask as dk

RANK = 4


def in_memory(A):
    return A


def chunks(*sizes):
    return lambda A: da.from_array(A, chunks=sizes)


def in_rows(A):
    return da.from_array(A, chunks=(32, -1))


def with_empty_chunks(A):
    return da.from_array(A, chunks=((0, 9, 0, 0, len(A) - 9, 0), (0, A.shape[1])))


def of_unknown_size(A):
    """`A`, as what is left of a longer array after a lazy selection."""
    padded = da.from_array(np.vstack([A[:5], np.full_like(A[:3], np.nan), A[5:]]), chunks=(20, -1))
    return padded[~da.isnan(padded[:, 0])]


@dataclass(frozen=True)
class Layout:
    """How the modes, the coefficients and a full matrix are held, and what is in them."""

    U: Callable = in_rows
    Z: Callable = in_memory
    full: Callable = in_rows
    shape: tuple[int, int] = (70, 30)
    dtype: type = np.float64
    deficient: bool = False

    @property
    def accuracy(self):
        """The relative difference that rounding can explain."""
        return 2000 * float(np.finfo(self.dtype).eps)

    def random(self, seed, *shape):
        real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
        return (real + 1j * imaginary if self.dtype is np.complex128 else real).astype(self.dtype)

    def factors(self):
        """`U` and `Z` in memory. If the layout is deficient, two of the modes carry nothing."""
        m, n = self.shape
        weights = np.array([1, 0.5, 0, 0] if self.deficient else [1, 0.5, 0.3, 0.2], self.dtype)
        return self.random(1, m, RANK) / m**0.5, self.random(2, n, RANK) * weights / n**0.5

    def step(self):
        """A small step. If the layout is deficient, it leaves the rank at 2."""
        (m, n), (U, _) = self.shape, self.factors()
        if self.deficient:
            return 1e-3 * U[:, :2] @ self.random(3, 2, n)
        decay = (0.5 ** np.arange(min(m, n))).astype(self.dtype)
        return 5e-4 * (self.random(3, m, len(decay)) * decay) @ self.random(4, len(decay), n)

    def states(self):
        """The same `LowRank` in memory, and in this layout."""
        U, Z = self.factors()
        return dk.LowRank(U, Z), dk.LowRank(self.U(U), self.Z(Z))


LAYOUTS = {
    "short last chunk": Layout(chunks(34, -1), full=chunks(34, -1)),
    "chunks shorter than the rank": Layout(chunks(3, -1), chunks(3, -1), chunks(3, -1), (17, 11)),
    "empty chunks": Layout(with_empty_chunks, with_empty_chunks, with_empty_chunks),
    "chunked rank axis": Layout(chunks(40, 3), chunks(16, 1), chunks(40, 16)),
    "unknown chunk sizes": Layout(of_unknown_size, of_unknown_size, of_unknown_size),
    "wide": Layout(in_memory, chunks(40, -1), chunks(-1, 40), (14, 90)),
    "wide in rows": Layout(chunks(8, -1), full=chunks(8, -1), shape=(14, 90)),
    "unequal chunks": Layout(chunks(25, -1), full=chunks(40, -1)),
    "only the step": Layout(in_memory),
    "only the modes": Layout(full=in_memory),
    "rank-deficient": Layout(deficient=True),
    "complex": Layout(Z=chunks(16, -1), dtype=np.complex128),
    "float32": Layout(dtype=np.float32),
}


def distance(A, B):
    """The relative distance of `A` from `B`, where each is an array or a `LowRank`."""
    A, B = (M.to_dense() if isinstance(M, dk.LowRank) else np.asarray(M) for M in (A, B))
    return np.linalg.norm(A - B) / np.linalg.norm(B)


def with_spectrum(values, shape, dtype=float):
    """A matrix with these singular values and random singular vectors."""
    make = Layout(dtype=np.complex128 if np.dtype(dtype).kind == "c" else np.float64).random
    U, V = (np.linalg.qr(make(size, size, len(values))).Q for size in shape)
    return ((U * values) @ V.conj().T).astype(dtype)


class LoggingStore(WrapperStore):
    """A store that notes each read of a chunk in a file, whichever process makes it."""

    @property
    def log(self):
        return self._store.root.with_suffix(".log")

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("c/"):
            with self.log.open("a") as log:
                log.write(key + "\n")
        return await self._store.get(key, prototype, byte_range)


def stored(A, chunks, folder):
    """`A` as a Zarr array, and a function that says how often it was read since the last call."""
    zarr.create_array(folder / "A.zarr", data=A, chunks=chunks)
    store = LoggingStore(LocalStore(folder / "A.zarr", read_only=True))
    array = zarr.open_array(store, mode="r")

    def reads():
        count = len(store.log.read_text().split()) if store.log.exists() else 0
        store.log.write_text("")
        return count / array.nchunks

    return array, reads
