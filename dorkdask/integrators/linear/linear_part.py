"""The linear part of an equation: ``A X``, or ``A X + X Bᵀ``."""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np

from ... import tall
from ...algebra import (
    Factored,
    Matrix,
    Operator,
    Outer,
    Weighted,
    as_operator,
    map_entries,
    product_of,
)
from ...caching import cached_property
from ...errors import DorkTypeError, DorkValueError
from ...retractions import approximate
from ...tall import Axis, Tall, dense
from . import phi
from .solvers import Quotient, resolvent

# The numbers that factorisations may hold together, and a guess of them for each row of one.
_KEPT_ENTRIES, _FILL = 2**25, 30

_LARGEST_DENSE = 4096
"""The largest matrix that is diagonalised, or brought into memory to be factored."""


def _left(A: Operator, X: Any) -> Any:
    """``A X``, where `X` is an array or an operator."""
    return A.local_apply(X) if isinstance(X, np.ndarray) else product_of(A, X)


def _right(X: Any, B: Operator) -> Any:
    """``X Bᵀ``."""
    return B.local_apply(X.T).T if isinstance(X, np.ndarray) else product_of(X, B.T)


def _between(A: Operator, X: Any, B: Operator) -> Any:
    return _right(_left(A, X), B)


class LinearPart:
    """Applies the linear part and functions of it, to arrays and to operators alike."""

    def __init__(self, matrices: tuple[Matrix, ...]) -> None:
        self.matrices = matrices
        self._made: dict[tuple, Any] = {}
        sizes = [A.shape[0] for A in matrices]
        entries = sum(n * (n if n <= phi.LARGEST_FORMED else _FILL) for n in sizes)
        entries += sum(A.A.size for A in matrices if isinstance(A.A, np.ndarray))
        self._room = min(max(_KEPT_ENTRIES // max(entries, 1), 6), 2000)

    def __call__(self, X: Any) -> Any:
        A, *B = self.matrices
        return _left(A, X) + _right(X, B[0]) if B else _left(A, X)

    def times_mass(self, X: np.ndarray) -> np.ndarray:
        """The linear part as it is written, before the inverse of a mass matrix is applied."""
        if not self.matrices:
            return np.zeros_like(X)
        return A.A @ X if isinstance(A := self.matrices[0].A, Quotient) else self(X)

    def check_solvable(self) -> None:
        """Refuse a pair of matrices, for which there is no `solve`."""
        if len(self.matrices) == 2:
            raise DorkValueError(
                "IMEX and CrankNicolsonLeapfrog need linear to be one matrix; "
                "for linear=(A, B) use ExponentialRK"
            )

    @cached_property
    def rates(self) -> tuple[float, float] | None:
        """Bounds on its eigenvalues and on their real parts, unless it is too large to be held."""
        if self._too_large:
            return None
        try:
            sides = {id(A): A for A in self._held}.values()
            bounds = np.mean([phi.rates(A) for A in sides], axis=0) * len(self._held)
        except (NotImplementedError, TypeError):  # an operator without an adjoint
            return None
        return float(bounds[0]), float(bounds[1])

    def solve(self, h: float, X: Any) -> Any:
        """``(I − hA)⁻¹ X``."""
        self.check_solvable()
        if not self.matrices:
            return X
        return _left(self._once(("solve", h), lambda: as_operator(resolvent(self._held[0], h))), X)

    def phi(self, k: int, h: float, X: Any) -> Any:
        """``φₖ(hL) X``, where ``L`` is the whole linear part."""
        if not self.matrices:
            return X / math.factorial(k)
        if len(self.matrices) == 1:
            return _left(self._phi(0, k, h), X)
        if k == 0:
            return _between(self._phi(0, 0, h), X, self._phi(1, 0, h))
        if not isinstance(X, np.ndarray) and (factors := X.thin_factors()) is not None:
            X = Factored(factors[0], factors[1], X.rows, X.columns)
        if self._eigen is None:
            return reduce(add, (w * self.phi(0, time, X) for time, w in self._quadrature(k, h)))
        return self._diagonalised(k, h, X)

    def _once(self, key: tuple, make: Callable[[], Any]) -> Any:
        """What was made for this key, if it is among those that were used last."""
        made = self._made.pop(key, None)  # in one call each, because threads share this
        made = self._made[key] = make() if made is None else made
        for oldest in list(self._made)[: -self._room] if len(self._made) > self._room else ():
            self._made.pop(oldest, None)
        return made

    @property
    def _too_large(self) -> bool:
        return any(tall.is_chunked(A.A) and A.shape[0] > _LARGEST_DENSE for A in self.matrices)

    @cached_property
    def _held(self) -> list[Any]:
        """The matrices, in memory."""
        if self._too_large:
            raise DorkTypeError(
                "a chunked linear part cannot be factored; give it as a sparse matrix, "
                "or use an explicit integrator such as GdDORK()"
            )
        return [tall.compute(A.A) for A in self.matrices]

    def _phi(self, side: int, k: int, h: float) -> Operator:
        side = side * (self._held[side] is not self._held[0])
        return self._once((side, k, h), lambda: as_operator(phi.of_matrix(k, h, self._held[side])))

    @cached_property
    def _eigen(self) -> list[tuple[np.ndarray, Operator, Operator]] | None:
        """The eigenvalues, eigenvectors and their inverse on each side, if these are sound."""
        sides: list[tuple[np.ndarray, Operator, Operator]] = []
        for matrix in self._held:
            if sides and matrix is self._held[0]:
                return sides * 2
            if matrix.shape[0] > _LARGEST_DENSE:
                return None
            A = phi.as_dense(matrix)
            A = A.astype(np.result_type(A, float))
            for unit in (1, 1j):
                if np.array_equal(M := A / unit, dense.H(M)):
                    values, P = np.linalg.eigh(M if M.imag.any() else M.real)
                    values, inverse = unit * values, dense.H(P)
                    break
            else:
                values, P = np.linalg.eig(A)
                if not np.linalg.cond(P) < 1e3:
                    return None
                inverse = np.linalg.inv(P)
            sides.append((values, as_operator(P), as_operator(inverse)))
        return sides

    def _diagonalised(self, k: int, h: float, X: Any) -> Any:
        """Among the eigenvectors, ``φₖ`` scales entries, by a matrix that has a low rank."""
        assert self._eigen is not None
        (a, P, P_inverse), (b, Q, Q_inverse) = self._eigen

        def compressed() -> Factored:
            axes = Axis(len(a)), Axis(len(b))
            z = Outer(h * a, None, *axes) + Outer(None, h * b, *axes)
            return approximate(map_entries(partial(phi.of_numbers, k), z), None, tol=1e-14)[0]

        inside = _between(P_inverse, X, Q_inverse)
        if isinstance(X, np.ndarray):
            scaled = phi.of_numbers(k, h * (a[:, None] + b)) * inside
        else:
            weights = self._once(("weights", k, h), compressed)
            if isinstance(inside, Factored) or len(a) * len(b) <= 2**18:
                scaled = (weights * inside).exact
            else:
                scaled = Weighted(weights.U, weights.Z, inside, inside.rows, inside.columns)
        result = _between(P, scaled, Q)
        if result.dtype.kind == "c" and all(A.dtype.kind != "c" for A in (X, *self.matrices)):
            return result.real if isinstance(result, np.ndarray) else _KnownReal(result)
        return result

    def _quadrature(self, k: int, h: float) -> list[tuple[float, float]]:
        """Times and weights for ``φₖ(hL) = ∫ exp(θhL) (1 − θ)^(k−1) / (k−1)! dθ`` over [0, 1].

        Panels halve towards 0 until they resolve the stiffness, and are short enough everywhere
        for what the skew parts rotate.
        """
        stiffness = h * sum(map(phi.norm_bound, self._held))
        turning = h * sum(
            phi.norm_bound(A - (A.H if hasattr(A, "matvec") else dense.H(A))) for A in self._held
        )
        halvings = max(math.ceil(math.log2(max(stiffness, 1))) - 1, 0)
        even = np.linspace(0, 1, math.ceil(turning / 8) + 1)
        edges = np.union1d(even, [0, *0.5 ** np.arange(halvings + 1)])
        nodes, weights = np.polynomial.legendre.leggauss(7)
        rule: list[tuple[float, float]] = []
        for start, stop in pairwise(edges):
            theta = start + (stop - start) * (nodes + 1) / 2
            scaled = weights * (stop - start) / 2 * (1 - theta) ** (k - 1) / math.factorial(k - 1)
            rule += zip((h * theta).tolist(), scaled.tolist(), strict=True)
        return rule


class _KnownReal(Operator):
    """A real matrix that is computed by way of complex ones."""

    def __init__(self, A: Operator) -> None:
        self.A, self.rows, self.columns, self.dtype = A, A.rows, A.columns, np.dtype(float)

    def local_apply(self, V: Tall) -> Tall:
        product = self.A.local_apply(V)
        return product if V.dtype.kind == "c" else product.real.copy()

    def local_adjoint(self, W: Tall) -> Tall:
        product = self.A.local_adjoint(W)
        return product if W.dtype.kind == "c" else product.real.copy()
