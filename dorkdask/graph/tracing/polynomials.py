"""Rules for polynomials, whose coefficients or arguments may vary."""

from functools import partial

import numpy as np
from numpy.polynomial import polynomial

from .array import Traced, fixed, traced
from .linear import by_matrix
from .rules import RULES, Operand, rule


@rule(np.polyval)
def _polyval(p: Operand, x: Operand) -> Traced:
    result = traced(np.zeros_like(traced(x)))
    for coefficient in p:
        result = result * x + coefficient
    return result


@rule(np.vander)
def _vander(x: Operand, N: int | None = None, increasing: bool = False) -> Operand:
    powers = [traced(x) ** k for k in range(len(x) if N is None else N)]
    return np.stack(powers if increasing else powers[::-1], 1)


def _aligned(ufunc: np.ufunc, a1: Operand, a2: Operand) -> Operand:
    size = max(len(a1), len(a2))
    return ufunc(*(np.pad(traced(a), (size - len(a), 0)) for a in (a1, a2)))


RULES[np.polyadd], RULES[np.polysub] = partial(_aligned, np.add), partial(_aligned, np.subtract)
RULES[np.polymul] = lambda a1, a2: np.convolve(traced(a1), a2)


def _of_coefficients(function: Operand, p: Operand, m: int = 1) -> Traced:
    return by_matrix(function(np.eye(len(p)), m)[::-1, ::-1], traced(p), 0)


RULES[np.polyder] = partial(_of_coefficients, polynomial.polyder)
RULES[np.polyint] = partial(_of_coefficients, polynomial.polyint)


@rule(np.polyfit)
def _polyfit(x: Operand, y: Operand, deg: int, w: Operand = None) -> Traced:
    return by_matrix(np.polyfit(fixed(x), np.eye(len(x)), deg, w=fixed(w)), traced(y), 0)
