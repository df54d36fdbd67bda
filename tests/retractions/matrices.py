"""Random matrices, and dense references that share no code with the package."""

import numpy as np

import dorkdask as dk


def normal(random, shape, dtype=float):
    """Gaussian entries, scaled to a Frobenius norm of 1."""
    A = random.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        A = A + 1j * random.standard_normal(shape)
    return (A / np.linalg.norm(A)).astype(dtype)


def with_spectrum(random, shape, values, dtype=float):
    """A `LowRank` with these singular values, whose modes are not its singular vectors."""
    wide, rank = np.result_type(dtype, float), len(values)
    U, V, W = (np.linalg.qr(normal(random, (size, rank), wide))[0] for size in (*shape, rank))
    return dk.LowRank((U @ W).astype(dtype), (V * np.asarray(values) @ W).astype(dtype))


def best(A, rank):
    """The truncated SVD of an array."""
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    return U[:, :rank] * s[:rank] @ Vh[:rank]


def distance(X, A):
    return np.linalg.norm(X.to_dense() - A)


def skewness(X):
    """How far the modes are from orthonormal."""
    return abs(X.U.conj().T @ X.U - np.eye(X.rank)).max()


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]
