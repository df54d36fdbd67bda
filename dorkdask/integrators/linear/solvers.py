"""Inverses that are factored once: of a mass matrix, and of ``I − hA``."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from ...algebra import BlockOperator
from ...caching import cached_property
from ...errors import DorkValueError
from ...evaluation import Multiplier
from ...tall import dense, products
from ...tall.products import Sparse

Held: TypeAlias = np.ndarray | Sparse | LinearOperator
"""A matrix in memory, or given by its action."""

Solve = Callable[[np.ndarray, bool], np.ndarray]
"""Solves for the columns of a matrix, with the adjoint if the flag is set."""


class Inverse(BlockOperator):
    """The inverse of a sparse or dense matrix, which is factored when it is first used."""

    dtype: np.dtype

    def __init__(self, A: Held) -> None:
        self.A = A
        super().__init__(np.result_type(A.dtype, float), A.shape)

    def __reduce__(self) -> tuple:
        return Inverse, (self.A,)  # factorisations cannot be pickled

    def act(self, V: np.ndarray, adjoint: bool) -> np.ndarray:
        if V.dtype.kind == "c" and self.dtype.kind != "c":
            return self.act(V.real, adjoint) + 1j * self.act(V.imag, adjoint)
        return self._solve(V.astype(self.dtype, copy=False), adjoint)

    @cached_property
    def _solve(self) -> Solve:
        return _factored(self.A)


def _factored(M: Held) -> Solve:
    if isinstance(M, np.ndarray):
        return _dense(M)
    M = M.tocoo()
    if M.shape[0] > 2 and abs(M.row - M.col).max(initial=0) <= 1:
        return _tridiagonal(*(M.diagonal(k) for k in (-1, 0, 1)))
    lu = splu(M.tocsc(), permc_spec="MMD_AT_PLUS_A")
    return lambda B, adjoint: lu.solve(B, "H" if adjoint else "N")


class Quotient(BlockOperator):
    """``M⁻¹ A``, the linear part of an equation with a mass matrix."""

    def __init__(self, A: Held, unmass: Inverse) -> None:
        self.A, self.unmass = A, unmass
        super().__init__(np.result_type(A.dtype, unmass.dtype), A.shape)

    def act(self, V: np.ndarray, adjoint: bool) -> np.ndarray:
        if adjoint:
            return np.asarray(products.multiply_adjoint(self.A, self.unmass.act(V, True)))
        return self.unmass.act(np.asarray(products.multiply(self.A, V)), False)


class Similar(BlockOperator):
    """``diag(scale) A diag(scale)⁻¹``."""

    def __init__(self, A: Held, scale: np.ndarray) -> None:
        self.A, self.scale = A, scale
        super().__init__(np.result_type(A.dtype, float), A.shape)

    def act(self, V: np.ndarray, adjoint: bool) -> np.ndarray:
        d = self.scale[:, None]
        if adjoint:
            return products.multiply_adjoint(self.A, d * V) / d
        return d * products.multiply(self.A, V / d)


def resolvent(A: Held, h: float) -> BlockOperator:
    """``(I − hA)⁻¹``, in the way that suits `A`."""
    if isinstance(A, Multiplier):
        return A.of(lambda symbol: 1 / (1 - h * symbol))
    if isinstance(A, Similar):
        return Similar(resolvent(A.A, h), A.scale)
    return Resolvent(A.A, h, A.unmass.A) if isinstance(A, Quotient) else Resolvent(A, h)


class Resolvent(Inverse):
    """``(M − hA)⁻¹ M``, where the `mass` matrix ``M`` is by default the identity."""

    def __init__(self, A: Held, h: float, mass: Held | None = None) -> None:
        super().__init__(A)
        self.h, self.mass = h, mass
        self.dtype = np.result_type(self.dtype, float if mass is None else mass.dtype)

    def __reduce__(self) -> tuple:
        return Resolvent, (self.A, self.h, self.mass)

    @cached_property
    def _solve(self) -> Solve:
        A, mass = self.A, self.mass
        M = scipy.sparse.eye_array(self.shape[0], dtype=self.dtype) if mass is None else mass
        try:
            if isinstance(A, np.ndarray):
                solve = _dense(scipy.sparse.csr_array(M).toarray() - self.h * A)
            else:
                solve = _factored(M - self.h * A) if scipy.sparse.issparse(A) else self._iterate
        except RuntimeError:
            raise DorkValueError(f"I - {self.h:g} * linear is singular; change dt") from None
        if mass is None:
            return solve
        return lambda B, adjoint: dense.H(M) @ solve(B, True) if adjoint else solve(M @ B, False)

    def _iterate(self, B: np.ndarray, adjoint: bool) -> np.ndarray:
        A: LinearOperator = self.A
        if adjoint:
            products.check_adjoint(A)
            A = A.H
        mass = scipy.sparse.eye_array(self.shape[0]) if self.mass is None else self.mass
        mass = dense.H(mass) if adjoint else mass
        M = LinearOperator(self.shape, lambda v: mass @ v - self.h * (A @ v), dtype=self.dtype)
        solved = [gmres(M, b, rtol=1e-13, restart=100, maxiter=20) for b in B.T]
        if any(failed for _, failed in solved):
            raise DorkValueError(
                "GMRES did not converge on I - dt * linear; give linear as a sparse matrix, "
                "or take a smaller dt"
            )
        return np.column_stack([x for x, _ in solved])


def _dense(M: np.ndarray) -> Solve:
    lu, pivots, singular = dense.lapack("getrf", M.dtype)(M)
    if singular:
        raise RuntimeError
    # A product is several times faster than two triangular solves.
    inverse = np.ascontiguousarray(dense.lapack("getri", M.dtype)(lu, pivots)[0])
    return lambda B, adjoint: (dense.H(inverse) if adjoint else inverse) @ B


def _tridiagonal(lower: np.ndarray, diagonal: np.ndarray, upper: np.ndarray) -> Solve:
    dtype = diagonal.dtype
    if dtype.kind == "f" and (lower * upper > 0).all():
        # Scaling its rows makes such a matrix symmetric. If that is definite too, the solver for
        # it keeps division out of the recurrence and is several times faster.
        with np.errstate(all="ignore"):
            scale = np.append(1, np.cumprod(upper / lower))
        if 1e-6 < scale.min() <= scale.max() < 1e6:
            d, e, indefinite = dense.lapack("pttrf", dtype)(scale * diagonal, scale[:-1] * upper)
            if not indefinite:
                return _symmetrised(d, e, scale[:, None])
    *factors, singular = dense.lapack("gttrf", dtype)(lower, diagonal, upper)
    if singular:
        raise RuntimeError
    solve = dense.lapack("gttrs", dtype)
    return lambda B, adjoint: solve(*factors, B, trans="C" if adjoint else "N")[0]


def _symmetrised(d: np.ndarray, e: np.ndarray, scale: np.ndarray) -> Solve:
    pttrs = dense.lapack("pttrs", d.dtype)

    def solve(B: np.ndarray, adjoint: bool) -> np.ndarray:
        if not adjoint:
            return pttrs(d, e, np.multiply(B, scale, order="F"), overwrite_b=True)[0]
        solved = pttrs(d, e, B)[0]
        solved *= scale
        return solved

    return solve
