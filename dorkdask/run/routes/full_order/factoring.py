"""Factor a snapshot that no process holds.

Each block factors its own members. The client merges the blocks' modes as they come, as a
tall-skinny QR merges its blocks, and each chunk then turns its coefficients to the common modes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ....algebra import as_operator
from ....integrators import Meter, rms
from ....model import Values
from ....outputs import Names, Tallied
from ....reduced.modes import tails
from ....reduced.snapshots import truncated
from ....retractions import approximate
from ....store import Sink
from ....tall import dense
from ...plan.job import Job
from ...process import tuned
from ..in_blocks import cut, write_labels
from .policy import POLICY

Arrays = dict[str, np.ndarray]

OUTPUTS = "outputs/"
"""What the names of a block's outputs begin with, in its files."""

# The shares of the tolerance that a block, and each merging, may leave out.
_LOCAL, _MERGING = 0.1, 0.02

# A Gram matrix up to this size is quicker than a sketch. It resolves tolerances down to the second.
_SMALL_GRAM, _GRAM_TOL = 256, 1e-6

_TINY = 2.0**-40
"""Coefficients near the largest number are scaled by this, so that their sums are finite."""

_MERGED_AT_ONCE = 192
"""Columns are gathered up to so many, or twice those that were kept, before they are merged."""


def factors_file(block: range) -> str:
    """The name of a block's own factors in a checkpoint."""
    return f"factors-{block.start}"


def keeps_each_row(job: Job) -> bool:
    """Whether the tolerance of the snapshots holds for each row by itself."""
    limited = isinstance(job.rank, int) or getattr(job.rank, "max_rank", None)
    return job.problem.shape[0] <= POLICY.few_rows and not limited


def _basis(job: Job, A: np.ndarray, share: float) -> np.ndarray:
    """Orthonormal columns that span nearly all of a scaled block."""
    if keeps_each_row(job):
        return np.eye(len(A), dtype=A.dtype)
    most = job.rank if isinstance(job.rank, int) else getattr(job.rank, "max_rank", None)
    most = most and 2 * most + 10
    tol = (
        1e-14
        if isinstance(job.rank, int)
        else share * job.goal / len(job.problem.layout.fields) ** 0.5
    )
    if min(A.shape) > _SMALL_GRAM:
        return np.asarray(approximate(as_operator(A), most, tol, slack=0.3)[0].U)
    wide = A.shape[0] <= A.shape[1]
    if tol < _GRAM_TOL:
        vectors, sizes, _ = np.linalg.svd(A, full_matrices=False)
    else:
        squares, vectors = np.linalg.eigh(A @ dense.H(A) if wide else dense.H(A) @ A)
        vectors, sizes = vectors[:, ::-1], np.sqrt(np.maximum(squares[::-1], 0))
    left = tails(sizes)
    vectors = vectors[:, : max(np.count_nonzero(left > tol * left[0]), 1)][:, :most]
    return vectors if wide or tol < _GRAM_TOL else np.asarray(dense.qr(A @ vectors)[0])


def _root(C: np.ndarray) -> np.ndarray:
    """A matrix that is no wider than tall, with the same ``C Cᴴ``."""
    return dense.H(np.asarray(np.linalg.qr(dense.H(C), "r")))


def _loses_a_row(job: Job, span: np.ndarray, modes: np.ndarray, projector: np.ndarray) -> bool:
    """By truncation, or by rounding in the type that is stored."""
    sizes, C = np.hypot.reduce(abs(span), axis=1), projector @ span
    errors = abs(span - modes @ C) + np.finfo(job.dtype).eps * (abs(modes) @ abs(C))
    # A row of zeros, as at a boundary, has no size of its own.
    sizes = np.where(sizes > 0, sizes, sizes.min(where=sizes > 0, initial=np.inf))
    return bool((np.hypot.reduce(errors, axis=1) > _LOCAL * job.goal * sizes).any())


def _whole_basis(A: np.ndarray, members: int) -> np.ndarray:
    """Orthonormal columns that lose nothing of any row, however small."""
    if members >= len(A):
        return np.eye(len(A), dtype=A.dtype)
    # With the largest rows first and with pivots, QR is accurate row by row.
    order = np.argsort(-abs(A).max(axis=1))
    Q = scipy.linalg.qr(A[order], mode="economic", pivoting=True, check_finite=False)[0]
    return np.asarray(Q[np.argsort(order)])


def local_factors(job: Job, X: np.ndarray, floors: np.ndarray) -> tuple[Arrays, Arrays]:
    """What the client needs of a block's snapshot, and what stays until the modes are known."""
    meter, X = job.dynamics.meter, X.astype(np.result_type(X, float), copy=False)
    failed = np.isnan(X).any(axis=0)
    X = np.where(failed, 0, X) if failed.any() else X
    shrunk = None
    if job.outputs and job.outputs.masks:
        # One that is on its way to failing would dwarf the others, so each counts alike.
        shrunk = np.where((largest := abs(X).max(axis=0)) > 1e-300, largest, 1.0)
        X, floors = X / shrunk, np.minimum(floors / shrunk.max(), 1)
    sizes = meter.norms(X)
    scale = meter.scale(np.maximum(rms(sizes), floors))[:, None]
    Q = _basis(job, A := scale * X, _LOCAL)
    U, C = Q / scale, dense.H(Q) @ A
    weighted = U @ _root(C)
    told = {"span": weighted, "norms": np.hypot.reduce(sizes, axis=1), "floors": floors}
    lost = meter.norms(X - U @ C)
    stays = {"U": U, "C": np.where(failed, np.nan, C), "sizes": sizes, "lost": lost}
    return told, stays | ({} if shrunk is None else {"shrunk": shrunk})


@dataclass(frozen=True)
class Common:
    """The modes of a snapshot, the map from a state to its coefficients, and what a member's error
    is relative to if its own field is smaller."""

    modes: np.ndarray
    projector: np.ndarray
    least: np.ndarray
    time_error: float


class Merger:
    """A few columns whose Gram matrix is nearly that of all members. Blocks must come in order."""

    def __init__(self, job: Job) -> None:
        self._job, self._meter, fields = job, job.dynamics.meter, len(job.problem.layout.fields)
        self._spans, self._kept = list[np.ndarray](), 0
        self._norms, self._floors = np.zeros(fields), np.zeros(fields)

    @property
    def norms(self) -> np.ndarray:
        """Of each field of a typical member."""
        return np.maximum(self._norms / self._job.problem.shape[1] ** 0.5, self._floors)

    def add(self, told: Arrays) -> None:
        """Take in a block."""
        self._spans.append(told["span"])
        self._norms = np.hypot(self._norms, told["norms"])
        self._floors = np.maximum(self._floors, told["floors"])
        if sum(span.shape[1] for span in self._spans) > max(_MERGED_AT_ONCE, 2 * self._kept):
            self._merge()

    def _merge(self) -> None:
        scale = self._meter.scale(self.norms)[:, None]
        A = scale * np.hstack(self._spans)
        Q = _basis(self._job, A, _MERGING)
        self._spans = [Q @ _root(dense.H(Q) @ A) / scale]
        self._kept = self._spans[0].shape[1]

    def common(self, earlier: np.ndarray | None, time_error: float) -> tuple[Common, np.ndarray]:
        """With modes near the `earlier` ones, and the singular values."""
        job, (points, members) = self._job, self._job.problem.shape
        if len(self._spans) > 1:
            self._merge()
        (span,), scale = self._spans, self._meter.scale(self.norms)
        fixed = job.rank if isinstance(job.rank, int) else None
        count = min(max(span.shape[1] + 2, fixed or 0), points, members)
        span = np.pad(span[:, :count], ((0, 0), (0, max(count - span.shape[1], 0))))
        typical, single = np.eye(count) * (count / members) ** 0.5, len(self._norms) == 1

        def modes_at(rank: int | None) -> np.ndarray:
            return truncated(
                span, scale, typical, rank, job.goal, single, earlier, self._meter.rows
            )[0]

        modes, most = modes_at(fixed), getattr(job.rank, "max_rank", None)
        modes = modes_at(most) if most and modes.shape[1] > most else modes
        Q, R = np.linalg.qr(scale[:, None] * modes)
        projector = np.linalg.solve(R, dense.H(Q) * scale)
        if keeps_each_row(job) and _loses_a_row(job, span, modes, projector):
            scale = np.ones(points) if single else scale
            Q = _whole_basis(scale[:, None] * span, members)
            modes, projector = Q / scale[:, None], dense.H(Q) * scale
        least = np.maximum(0.1 * self.norms, self._floors)
        return Common(modes, projector, least, time_error), np.linalg.svd(
            projector @ span, compute_uv=False
        )


def singular_values_of(roots: list[np.ndarray], count: int) -> np.ndarray:
    """So many, from what all chunks have given."""
    values = np.linalg.svd(np.hstack(roots), compute_uv=False) / _TINY
    return np.pad(values, (0, count - len(values)))


@dataclass(frozen=True)
class Turning:
    """The `BlockTask` that writes a chunk's coefficients, from the files of its blocks.

    It gives, for each snapshot and field, the norm of all that was left out. If members were
    scaled, it also gives for each snapshot its part of the `singular_values_of` them.
    """

    snapshots: Sequence[Common]
    meter: Meter
    dtype: np.dtype
    checkpoint: str
    width: int
    outputs: Names | None = None

    def reads(self, block: range) -> Sequence[tuple[str, str]]:
        return [(self.checkpoint, factors_file(own)) for own in cut(block, self.width)]

    def __call__(
        self, sink: Sink, block: range, values: Values, pause: Callable[[], bool]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        files, left_out, roots = [sink.kept(*key) for key in self.reads(block)], [], []
        with tuned(), np.errstate(all="ignore"), sink.together() as batch:
            write_labels(batch, block, values)
            for index, common in enumerate(self.snapshots):
                parts = (
                    self._turned(common, *(file[f"{index}:{n}"] for n in ("U", "C", "lost")))
                    for file in files
                )
                C, lost = (np.hstack(part) for part in zip(*parts, strict=True))
                sizes = np.maximum(
                    np.hstack([file[f"{index}:sizes"] for file in files]), common.least[:, None]
                )
                errors = np.hypot(
                    (lost / np.where(sizes > 0, sizes, np.inf)).max(axis=0), common.time_error
                )
                if f"{index}:shrunk" in files[0]:
                    C = np.nan_to_num(
                        C * np.hstack([file[f"{index}:shrunk"] for file in files]), nan=np.nan
                    )
                    roots.append(_root(np.nan_to_num(C) * _TINY))
                batch.write_at(
                    "coefficients", dense.H(C).astype(self.dtype), block.start, sink.count + index
                )
                batch.write_at("member_error", errors, block.start, sink.count + index)
                left_out.append(np.hypot.reduce(np.nan_to_num(lost), axis=1))
        if self.outputs is not None:
            found = Tallied.joined([Tallied.restored(file, OUTPUTS) for file in files])
            sink.write_outputs(self.outputs.split(found), block.start, found.first)
        return np.array(left_out), roots

    def _turned(
        self, common: Common, U: np.ndarray, C: np.ndarray, lost: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        turn = common.projector @ U
        return turn @ C, np.hypot(lost, self.meter.norms((U - common.modes @ turn) @ C))
