"""The functions of exponential integrators: φ₀ = exp and φₖ(z) = (φₖ₋₁(z) − φₖ₋₁(0)) / z.

How ``φₖ(hL)`` is found depends on the linear part:

- One matrix that is dense or small: it is formed once.
- One large sparse matrix, as for diffusion: a Chebyshev series in a resolvent, whose cost does not
  depend on the stiffness.
- Any other large matrix: Taylor series over substeps, whose number grows with ``‖hL‖``.
- A pair with well-conditioned eigenvectors and at most 4,096 rows each: an entrywise product in
  the eigenvectors, with weights compressed to 1e-14.
- Any other pair: Gauss quadrature of ``exp(θhA) F exp(θhB)ᵀ``, which is several times slower.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.polynomial import chebyshev
from scipy.linalg import get_blas_funcs
from scipy.sparse.linalg import aslinearoperator, onenormest

from ...algebra import BlockOperator
from ...errors import DorkValueError
from ...evaluation import Multiplier
from ...tall import Whole, dense
from ...tall.products import Sparse
from .solvers import Quotient, Similar, resolvent

_DEGREE, _SHIFT = 36, 0.04

LARGEST_FORMED = 256
"""The largest sparse matrix whose functions are formed as arrays."""


def of_numbers(k: int, z: np.ndarray) -> np.ndarray:
    """``φₖ`` of each entry."""
    small = abs(z) < (0.5 if k else 0)
    safe = np.where(small, 1, z)
    value = np.exp(safe)
    for j in range(k):
        value = (value - 1 / math.factorial(j)) / safe
    value[small] = np.polyval([1 / math.factorial(j + k) for j in range(16, -1, -1)], z[small])
    return value


def of_matrix(k: int, h: float, A: Whole) -> Whole:
    """``φₖ(hA)``: an array if `A` is small or dense, and otherwise an operator."""
    size = A.shape[0]
    if isinstance(A, Multiplier):
        return A.of(lambda symbol: of_numbers(k, np.atleast_1d(h * symbol)).reshape(symbol.shape))
    if isinstance(A, Similar):
        return Similar(of_matrix(k, h, A.A), A.scale)
    if size > LARGEST_FORMED and not isinstance(A, np.ndarray):
        return _Action(k, h, A)
    # The exponential of this block matrix has the φ functions in its first row.
    blocks = np.eye((k + 1) * size, k=size, dtype=np.result_type(A.dtype, float))
    blocks[:size, :size] = h * as_dense(A)
    return np.ascontiguousarray(scipy.linalg.expm(blocks)[:size, k * size :])


def as_dense(A: Whole) -> np.ndarray:
    """A square matrix of any kind as an array."""
    if isinstance(A, np.ndarray):
        return A
    return A.toarray() if hasattr(A, "toarray") else A @ np.eye(A.shape[0])


def norm_bound(A: Whole) -> float:
    """The 1-norm, or an estimate for an operator."""
    if isinstance(A, np.ndarray) or scipy.sparse.issparse(A):
        return float(abs(A).sum(axis=0).max())
    return float(onenormest(A, t=1))  # one column, so that it draws no random numbers


def rates(A: Whole) -> tuple[float, float]:
    """Bounds on the size of the eigenvalues, and on that of their real parts."""
    if isinstance(A, np.ndarray) or scipy.sparse.issparse(A):
        return norm_bound(A), norm_bound(A + dense.H(A)) / 2
    A = aslinearoperator(A)
    return norm_bound(A), norm_bound(A + A.H) / 2


class _Action(BlockOperator):
    """``φₖ(hA)`` for a large sparse `A`.

    If the spectrum is near the negative real axis, as for diffusion, a Chebyshev series in
    ``(I − γhA)⁻¹`` converges whatever the stiffness. Otherwise Taylor series are taken over
    substeps, whose number grows with ``‖hA‖``.
    """

    def __init__(self, k: int, h: float, A: Whole) -> None:
        super().__init__(np.result_type(A.dtype, float), A.shape)
        self._k, self._h, self._A = k, h, aslinearoperator(A)
        self._substeps = max(math.ceil((size := h * norm_bound(A)) / 4), 1)
        tau, sparse = 1 / self._substeps, scipy.sparse.issparse(A)
        self._exp = _Taylor(A, h * tau, size * tau) if sparse and k == 0 else None
        self._resolvent: BlockOperator | None = None
        if self._substeps > 3 and (scipy.sparse.issparse(A) or isinstance(A, Quotient)):
            shifted = resolvent(A, _SHIFT * h)
            probe = np.random.default_rng(0).standard_normal((A.shape[0], 1))
            try:
                # Chebyshev polynomials stay bounded only on the spectrum that the series is for.
                last = _chebyshev([0] * _DEGREE + [1], shifted, probe, adjoint=False)
                if dense.norm(last) < 10 * dense.norm(probe):
                    self._resolvent = shifted
            except DorkValueError:
                pass
        self._series = chebyshev.chebinterpolate(partial(_of_resolvent, k), _DEGREE)  # type: ignore[type-var]

    def act(self, V: np.ndarray, adjoint: bool) -> np.ndarray:
        if self._resolvent is not None:
            return _chebyshev(self._series, self._resolvent, V, adjoint)
        # φₖ(hA) V is y(1) for y' = hA y + V s^(k−1) / (k−1)!, from V if k is 0, and else from 0.
        k, A, tau = self._k, self._A.H if adjoint else self._A, 1 / self._substeps
        V = V.astype(np.result_type(V, self.dtype))
        if self._exp is not None:
            for _ in range(self._substeps):
                V = self._exp(V, adjoint)
            return V
        y = V if k == 0 else np.zeros_like(V)
        for i in range(self._substeps):
            forcing = [
                math.comb(k - 1, j) * i ** (k - 1 - j) * tau ** (k - 1) / math.factorial(k - 1)
                for j in range(k)
            ]
            term, y = y, y.copy()
            for j in range(1, 60):
                term = self._h * A.matmat(term)
                if j <= len(forcing):
                    term += forcing[j - 1] * V
                term *= tau / j
                y += term
                if j > k and dense.norm(term) <= 1e-17 * dense.norm(y):
                    break
        return y


class _Taylor:
    """``exp(hA)`` of a sparse matrix, by Horner's rule, where ``‖hA‖`` is at most `size`."""

    def __init__(self, A: Sparse, h: float, size: float) -> None:
        self._terms = next(j for j in range(1, 60) if size**j < 1e-16 * math.factorial(j))
        A = scipy.sparse.csr_array(h * A)
        # A real matrix multiplies faster, so that of a wave equation is taken as i times one.
        self._unit: complex = 1j if A.dtype.kind == "c" and not A.data.real.any() else 1
        A = A if self._unit == 1 else A.imag
        self._sides = A, A.conj().T.tocsr()

    def __call__(self, V: np.ndarray, adjoint: bool) -> np.ndarray:
        A, V = self._sides[adjoint], np.ascontiguousarray(V)
        unit = self._unit.conjugate() if adjoint else self._unit
        parts = V.dtype if A.dtype.kind == "c" else V.real.dtype
        y, weight = V, complex(1) if V.dtype.kind == "c" else 1.0
        axpy = get_blas_funcs("axpy", (V,))
        for j in range(self._terms - 1, 0, -1):
            # Scaled by a factorial, so that a term takes one product and one sum.
            y, weight = (A @ y.view(parts)).view(V.dtype), weight * j / unit
            axpy(V.ravel(), y.ravel(), a=weight)
        return y / weight


def _of_resolvent(k: int, x: np.ndarray) -> np.ndarray:
    """``φₖ(z)``, where ``x = 2 / (1 − γz) − 1``."""
    return of_numbers(k, (1 - 2 / (x + 1)) / _SHIFT)


def _chebyshev(
    series: Sequence[float] | np.ndarray, S: BlockOperator, V: np.ndarray, adjoint: bool
) -> np.ndarray:
    """The series in ``2S − I``, applied to `V`."""
    before, term = V, 2 * S.act(V, adjoint) - V
    total = series[0] * before + series[1] * term
    for weight in series[2:]:
        before, term = term, 4 * S.act(term, adjoint) - 2 * term - before
        total += weight * term
    return total
