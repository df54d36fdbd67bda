"""Factor one step of one or more variables together, about their mean and with weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ... import tall
from ...algebra import LowRank, as_operator
from ...retractions import Adaptive, RankRule, near_best
from ...tall import Tall, chunked, dense, rowwise


@dataclass(frozen=True)
class Rows:
    """One variable at one step: a matrix, a column of `weights` for its rows, and its `kind`.

    Variables of one kind, such as the components of a wind, are compared as they are. Different
    kinds are brought to the same root mean square.
    """

    matrix: Tall
    weights: np.ndarray | None
    kind: object


@dataclass(frozen=True)
class Factors:
    """Each variable is ``modes Zᴴ`` in its own units, but for a weighted norm of `residual`.

    `anomaly_norms` are those of the weighted data less its mean, if it was not centred.
    """

    modes: list[Tall]
    Z: Tall
    singular_values: np.ndarray
    residuals: list[float]
    anomaly_norms: list[float]
    scales: list[float]
    scaled: LowRank


def factored(
    variables: Sequence[Rows], rank: int | RankRule, center: bool, start: LowRank | None
) -> Factors:
    """With `center` the mean comes first, as one more mode whose coefficients are all equal."""
    matrices = [variable.matrix for variable in variables]
    means = list(map(_mean, matrices)) if center else []
    if center:
        matrices = [A - mean for A, mean in zip(matrices, means, strict=True)]
    weighted = [_weighted(A, own) for A, own in zip(matrices, variables, strict=True)]
    scales, whole = [1.0], weighted[0]
    if len(variables) > 1:
        scales = _scales(matrices, [variable.kind for variable in variables])
        parts = [scale * A for scale, A in zip(scales, weighted, strict=True)]
        whole, rank = np.concatenate(parts), _for_each(rank, parts)
    X = near_best(as_operator(whole), rank, start=start).detached()

    if len(variables) == 1 and variables[0].weights is None:
        modes = [X.U]
    else:
        # Dividing U by the weights would fail where they are zero, as at the poles.
        inverse = _pseudoinverse(X)
        modes = [_times(A, inverse) for A in matrices]
    norms = [
        _norms(A, _weighted(M, own), X.Z, not center)
        for A, M, own in zip(weighted, modes, variables, strict=True)
    ]
    Z, values = X.Z, X.singular_values()
    if center:
        each = zip(scales, means, variables, strict=True)
        size = rowwise.norm(scale * _weighted(mean, rows) for scale, mean, rows in each)
        # Of the same size as the other modes, from which statistics judge the rounding.
        modes = [tall.hstack([mean / (size or 1), M]) for mean, M in zip(means, modes, strict=True)]
        Z = tall.hstack([np.full((Z.shape[0], 1), size or 1, Z.dtype), Z])
        values = np.insert(values, 0, size * math.sqrt(Z.shape[0]))
    residuals, anomaly_norms = map(list, zip(*norms, strict=True))
    return Factors(modes, Z, values, residuals, anomaly_norms, scales, X)


def _mean(A: Tall) -> np.ndarray:
    # Taking off one column first makes the anomalies of a constant point exactly zero.
    first, wide = A[:, :1], np.result_type(A.dtype, float)
    return tall.compute(first + (A - first).mean(axis=1, dtype=wide, keepdims=True)).astype(A.dtype)


def _weighted(A: Tall, rows: Rows) -> Tall:
    return A if rows.weights is None else A * rows.weights


def _scales(matrices: Sequence[Tall], kinds: Sequence[object]) -> list[float]:
    if len(set(kinds)) == 1:
        return [1.0] * len(kinds)
    scales = {}
    for kind in set(kinds):
        alike = [A for A, own in zip(matrices, kinds, strict=True) if own == kind]
        norm = rowwise.norm(alike)
        scales[kind] = math.sqrt(sum(A.size for A in alike)) / norm if norm else 1.0
    return [scales[kind] for kind in kinds]


def _for_each(rank: int | RankRule, parts: Sequence[Tall]) -> int | RankRule:
    """A rule for the whole, under which each part meets the tolerance by itself."""
    if not isinstance(rank, Adaptive):
        return rank
    norms = [norm for A in parts if (norm := rowwise.norm([A]))]
    return replace(rank, tol=rank.tol * min(norms) / math.hypot(*norms)) if norms else rank


def _pseudoinverse(X: LowRank) -> Tall:
    """That of ``Zᴴ``."""
    P, s, Wh = X.core_svd
    used = s > 4 * X.eps * s[0]
    return tall.keep(tall.times(X.Z_qr[0], (P[:, used] / s[used]) @ Wh[used]))


def _times(A: Tall, V: Tall) -> Tall:
    operator = as_operator(A)
    return operator.apply(operator.columns.adopt(V))


def _norms(A: Tall, M: Tall, Z: Tall, of_anomalies: bool) -> tuple[float, float]:
    """The norms of ``A − M Zᴴ`` and, if wanted, of `A` less its mean, from one read of `A`."""
    if not tall.is_chunked(A):
        blocks = (A[rows] for rows in _slices(A))
        spread = rowwise.norm(B - B.mean(1, keepdims=True) for B in blocks) if of_anomalies else 0
        return _distance(A, tall.compute(M), tall.compute(Z)).item(), spread
    M, Z = (chunked.with_chunks(*pair) for pair in zip((M, Z), A.chunks, strict=True))
    calls = [
        (_distance, chunked.block(A, i, j), chunked.block(M, i), chunked.block(Z, j))
        for i, j in np.ndindex(A.numblocks)
    ]
    norms = [chunked.build("residual", calls, [A, M, Z], (1,) * len(calls), 1, float)]
    if of_anomalies:
        for part in (A.real, A.imag) if A.dtype.kind == "c" else (A,):
            variance = part.var(axis=1, dtype=float, keepdims=True).sum(keepdims=True)
            norms.append((A.shape[1] * variance) ** 0.5)
    found = tall.compute(np.concatenate(norms))
    return dense.norm(found[: len(calls)]), dense.norm(found[len(calls) :])


def _distance(A: np.ndarray, M: np.ndarray, Z: np.ndarray) -> np.ndarray:
    """Entry by entry: a difference of squares loses half the digits."""
    Zh = dense.H(Z)
    return np.array([[rowwise.norm(A[rows] - M[rows] @ Zh for rows in _slices(A))]])


def _slices(A: np.ndarray) -> list[slice]:
    step = max(2**18 // A.shape[1], 1)
    return [slice(start, start + step) for start in range(0, len(A), step)]
