"""Choose the scheme that a low-rank state, or a `Problem`, keeps for a whole run."""

from collections.abc import Callable

import numpy as np

from ...retractions import SubspaceIteration
from ..flows.blocks import BlockFlow
from ..flows.flow import Integrator
from ..linear.linear_part import LinearPart
from ..schemes.chebyshev import Chebyshev
from ..schemes.dork import GdDORK
from ..schemes.dormand_prince import DormandPrince
from ..schemes.exponential import ExponentialRK
from ..schemes.imex import IMEX
from .choice import REASONS

# Bounds on an eigenvalue times the time span, which is about three times the number of explicit
# steps that stability takes.
_MILD, _STIFF = 30, 1000

_EXPLICIT = GdDORK(4, retraction=SubspaceIteration())
_LAWSON = ExponentialRK(4, integrating_factor=True)

Chosen = tuple[Integrator, str]
"""A scheme, and what to tell the user of it."""


def for_members(flow: BlockFlow, t: float, X: np.ndarray, span: float) -> Chosen:
    """For an ensemble in factors, from a few of its members at full order."""
    radius, real = flow.stiffness(t, X, whole=not flow.linear.matrices)
    if real and radius * span > 3 * _STIFF:
        return Chebyshev.above(radius), REASONS["chebyshev"]
    return for_matrix(flow.linear, flow.is_linear, span, lambda: radius, dense=False)


def for_matrix(
    linear: LinearPart, is_linear: bool, span: float, rest: Callable[[], float], dense: bool
) -> Chosen:
    """From the linear part, and where that is stiff from `rest`, the stiffness of `rhs`."""
    explicit, name = (DormandPrince(), "DormandPrince()") if dense else (_EXPLICIT, "GdDORK(4)")
    if not linear.matrices or (rates := linear.rates) is None:
        return explicit, f"{name}, because there is no linear part that could be factored"
    whole, damping = rates
    if is_linear:
        return ExponentialRK(4), "ExponentialRK(4), which is exact for a linear equation"
    # At full order, a stage that applies an exponential or solves costs several that do not.
    if dense and whole * span < _STIFF / 3:
        return explicit, f"{name}, because no stiffness limits its step enough to matter"
    if whole * span > _MILD and whole < (8 if dense else 2) * rest():
        return explicit, f"{name}, because rhs limits the step as much as the linear part does"
    pair = len(linear.matrices) == 2
    if damping * span < (_STIFF if pair else _MILD):
        return _LAWSON, (
            "ExponentialRK(4, integrating_factor=True), because the linear part does not damp "
            "strongly"
        )
    if pair:
        return ExponentialRK(4), "ExponentialRK(4), which is exact in the stiff linear terms"
    return IMEX(4), REASONS["imex"]
