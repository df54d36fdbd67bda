"""Butcher tableaus, and what the explicit Runge-Kutta families share."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from operator import add, iadd
from typing import Any, ClassVar

import numpy as np

from ... import checks
from ...errors import DorkTypeError, DorkValueError


@dataclass(frozen=True)
class Tableau:
    """An explicit Runge-Kutta method.

    Parameters
    ----------
    a : rows of numbers
        The coefficients of each stage: a strictly lower triangular matrix, or only its rows up to
        the diagonal, of which the first is empty. A stage is at the time that its row sums to.
    b : numbers
        The weights.

    Examples
    --------
    The strong-stability-preserving method of Shu and Osher:

    >>> ssp3 = Tableau([[], [1], [1 / 4, 1 / 4]], [1 / 6, 1 / 6, 2 / 3])
    >>> dk.GdDORK(tableau=ssp3).order
    3
    """

    a: Sequence[Sequence[float]]
    b: Sequence[float]

    def __post_init__(self) -> None:
        try:
            b = tuple(checks.real("b", weight) for weight in self.b)
            a = [tuple(checks.real("a", weight) for weight in row) for row in self.a]
        except TypeError as error:
            raise DorkTypeError(f"a must be rows of numbers, and b numbers: {error}") from None
        if len(a) == len(b) - 1 and (not a or any(a[0])):
            a.insert(0, ())
        if len(a) != len(b) or any(not i <= len(row) <= len(b) for i, row in enumerate(a)):
            raise DorkValueError(f"b has {len(b)} weights, so a needs {len(b)} matching rows")
        if any(any(row[i:]) for i, row in enumerate(a)):
            raise DorkValueError("the tableau is implicit; a must be strictly lower triangular")
        object.__setattr__(self, "a", tuple(row[:i] for i, row in enumerate(a)))
        object.__setattr__(self, "b", b)
        if not self.attained_order():
            raise DorkValueError(f"the weights b sum to {sum(b)!r}; they must sum to 1")

    def attained_order(self) -> int:
        """The order, up to 4, from the order conditions."""
        b = np.array(self.b)
        A = np.array([[*row, *[0.0] * (len(b) - len(row))] for row in self.a])
        c = A.sum(axis=1)
        conditions = [
            [b.sum()],
            [2 * b @ c],
            [3 * b @ c**2, 6 * b @ A @ c],
            [4 * b @ c**3, 8 * (b * c) @ A @ c, 12 * b @ A @ c**2, 24 * b @ A @ A @ c],
        ]
        held = [np.allclose(values, 1, rtol=0, atol=1e-8) for values in conditions]
        return [*held, False].index(False)


EULER = Tableau([[]], [1])
HEUN = Tableau([[], [1]], [1 / 2, 1 / 2])
KUTTA = Tableau([[], [1 / 2], [-1, 2]], [1 / 6, 2 / 3, 1 / 6])
CLASSICAL = Tableau([[], [1 / 2], [0, 1 / 2], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6])
STANDARD = {1: EULER, 2: HEUN, 3: KUTTA, 4: CLASSICAL}


def weighted(weights: Sequence[float], slopes: Sequence[Any], dt: float) -> Any:
    """``dt Σ wᵢ kᵢ``."""
    terms = [(dt * w) * k for w, k in zip(weights, slopes, strict=True) if w]
    alike = all(type(term) is np.ndarray and term.dtype == terms[0].dtype for term in terms)
    return reduce(iadd if alike else add, terms) if terms else 0 * slopes[0]


@dataclass(frozen=True, repr=False)
class RungeKutta:
    """The fields of a family that takes any explicit tableau."""

    order: int = None  # type: ignore[assignment]  # settled in __post_init__
    _: KW_ONLY
    tableau: Tableau | None = None

    one_step: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.tableau is None:
            order = checks.integer("order", self.order, most=4) if self.order is not None else 2
        elif not isinstance(self.tableau, Tableau):
            raise DorkTypeError(f"tableau={self.tableau!r} is not a Tableau(a, b)")
        else:
            reached = self.tableau.attained_order()
            order = reached if self.order is None else checks.integer("order", self.order)
            if reached < min(order, 4):
                raise DorkValueError(f"order={order} exceeds the tableau's order of {reached}")
        object.__setattr__(self, "order", order)

    def stages(self) -> list[tuple[Sequence[float], bool]]:
        """The weights of each point after the first, and whether it ends the step."""
        tableau = self.tableau or STANDARD[self.order]
        return [*((row, False) for row in tableau.a[1:]), (tableau.b, True)]

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"
