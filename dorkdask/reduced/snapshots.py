"""The modes that are saved, and the map from a follower's coefficients to theirs."""

from dataclasses import dataclass

import numpy as np

from ..tall import Rows, dense
from .model import GUARDS
from .modes import tails


@dataclass(frozen=True)
class Snapshot:
    """What a follower does at a saved time.

    Attributes
    ----------
    kept, dropped
        Map a window's coefficients to those that are saved, and to what that leaves out.
    turn, unit
        Map saved coefficients to nearly uncorrelated ones, and give the usual size of each.
    unexplained
        The part of the witnesses' error that their estimates lack, such as that of the steps.
    """

    kept: np.ndarray
    dropped: np.ndarray
    unit: np.ndarray
    turn: np.ndarray
    unexplained: float = 0.0

    def gram(self, z: np.ndarray) -> np.ndarray:
        """What some members add to the matrix that gives the singular values."""
        graded = (self.turn @ z) / self.unit[:, None]
        return graded @ dense.H(graded)

    def singular_values(self, gram: np.ndarray) -> np.ndarray:
        """Of the saved coefficients of all members, with small ones as accurate as large ones."""
        squares, directions = np.linalg.eigh(np.nan_to_num(gram, posinf=0, neginf=0))
        root = self.unit[:, None] * directions * np.sqrt(np.maximum(squares, 0))
        return np.linalg.svd(root, compute_uv=False)


def truncated(
    vectors: np.ndarray,
    scale: np.ndarray,
    z: np.ndarray,
    rank: int | None,
    allowed: float,
    orthonormal: bool,
    earlier: np.ndarray | None,
    rows: Rows,
) -> tuple[np.ndarray, Snapshot]:
    """The fewest modes for the states ``vectors @ z``, turned to be near the `earlier` ones.

    With `scale` each field has the norm 1. Unless the `rank` is given, they leave out `allowed`.
    """
    Q, R = rows.qr(vectors * scale[:, None])
    W, s, _ = rows.replicated(np.linalg.svd, dense.H(np.asarray(np.linalg.qr(dense.H(R @ z), "r"))))
    left = tails(s / z.shape[1] ** 0.5)
    rank = rank or int(np.count_nonzero(left > allowed)) + GUARDS
    rank = min(rank, len(W), z.shape[1])
    parts = dense.H(W) @ R
    modes, kept = dense.times(Q, W[:, :rank]) / scale[:, None], parts[:rank]
    if orthonormal:
        modes, R = rows.qr(modes)
        kept = R @ kept
    if earlier is not None:
        shared = min(rank, earlier.shape[1])
        weights = 1 if orthonormal else scale[:, None] ** 2
        overlap = rows.inner(modes[:, :shared], weights * earlier[:, :shared])
        turn = rows.replicated(dense.polar, overlap)
        modes[:, :shared], kept[:shared] = modes[:, :shared] @ turn, dense.H(turn) @ kept[:shared]
    axes, sizes, _ = np.linalg.svd(kept @ z, full_matrices=False)
    unit = np.maximum(sizes, 1e-16 * sizes[0]) if sizes[0] else np.ones(rank)
    # In the units of `z`, whose fields are weighed for the whole window and not for this time.
    dropped = parts[rank:] * (dense.norm(z) / z.shape[1] ** 0.5 / (left[0] or 1))
    return modes, Snapshot(kept, dropped, unit, dense.H(axes))
