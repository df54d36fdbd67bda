"""The two ways in which `Adaptive` lets the rank follow the solution."""

import math

import numpy as np

from .. import tall
from ..algebra import LowRank, Operator
from ..tall.dense import H
from .adaptive import EARLY, GUARDS, Adaptive
from .base import Retraction, rank_within, tails, truncated
from .control import FixedRank, RankControl
from .draws import Draws
from .gradient_descent import GradientDescent
from .residual import grown, split
from .subspace_iteration import SubspaceIteration

_SWEEP = SubspaceIteration()
_TWO_SWEEPS = GradientDescent(_SWEEP, 2)


def rank_control(rank: int | Adaptive, single: bool = False) -> RankControl:
    """A new control for a run, or for a `single` retraction."""
    if not isinstance(rank, Adaptive):
        return FixedRank(rank)
    return GuardModes(rank, single) if rank.angle is None else AngleRule(rank)


class _Following(RankControl):
    saved = (*RankControl.saved, "changed")

    def __init__(self, rule: Adaptive) -> None:
        super().__init__()
        self.rule = rule
        self.changed = -(2**40)
        """The step in which the rank last changed."""

    def first(self, A: Operator) -> tuple[LowRank, float]:
        return self.rule.first(A)

    def _holds(self, step: int) -> bool:
        return step - self.changed <= self.rule.hold

    def _ended(self, X: LowRank, Y: LowRank, step: int) -> LowRank:
        if Y.rank != X.rank:
            self.changed = step
        return Y


class AngleRule(_Following):
    """Adds modes when a step leaves the tangent space, and drops those that are small."""

    def adapt(
        self,
        X: LowRank,
        Y: LowRank,
        target: Operator,
        draws: Draws,
        final: bool,
        refine: Retraction | None = None,
    ) -> LowRank:
        if not final:
            return Y
        rule, rank, largest = self.rule, X.rank, self.rule.largest_rank(Y)
        if self._holds(draws.step):
            return self._ended(X, truncated(Y, rank) if Y.rank > rank else Y, draws.step)
        if self._leaves(X, target, draws):
            rank = min(rank + min(rank, rule.increment), largest)
        if Y.rank < rank:
            Y = grown(Y, target, rank, refine or _TWO_SWEEPS, draws.key(rule.seed))
        errors = tails(Y.core_svd[1])
        needed = max(rank_within(errors, rule.reachable(Y) * errors[0]), 1)
        if needed >= largest:
            rule.report_limit(Y)
        rank = min(needed, rank)
        return self._ended(X, Y if rank == Y.rank else truncated(Y, rank), draws.step)

    def _leaves(self, X: LowRank, target: Operator, draws: Draws) -> bool:
        if not self.rule.angle:
            return True
        # The sine resolves small angles, which the cosine cannot.
        tangent, normal = split(target - X, X, draws.key(self.rule.seed), probes=16)
        sine = normal / math.hypot(tangent, normal) if normal else 0.0
        return math.asin(min(sine, 1.0)) > self.rule.angle


class GuardModes(_Following):
    """Keeps spare modes, measures what each stage leaves out, and mends it at once.

    Four seeded random probes estimate how much of the target was left out. Step k may lose
    ``tol / (k + 100)``, and an automatic step of a `Problem` 0.3 `tol` times its share of the
    span, if that is more. No step is asked to lose less than ten rounding errors. If a stage lost
    more, or fewer than two modes are spare, it gets another sweep if the residual is mostly
    tangent, and otherwise `increment` new modes from a sketch of the normal part. Modes are dropped
    at the end of a step, against the allowance that earlier steps did not use.
    """

    saved = (*_Following.saved, "noise")

    def __init__(self, rule: Adaptive, single: bool = False) -> None:
        super().__init__(rule)
        self.single = single
        """Whether this is a lone retraction, which may use all of the tolerance."""
        self.noise = 0.0
        """A residual that more modes were seen not to lower."""

    def allowance(self, step: int) -> float:
        return self.rule.tol * (0.3 if self.single else max(1 / (step + EARLY), self.share))

    def adapt(
        self,
        X: LowRank,
        Y: LowRank,
        target: Operator,
        draws: Draws,
        final: bool,
        refine: Retraction | None = None,
    ) -> LowRank:
        rule, step = self.rule, draws.step
        largest, tol = rule.largest_rank(Y), rule.reachable(Y)
        if Y.rank > largest:
            Y = truncated(Y, largest)
        sweeps, before = 0, math.inf
        while True:
            errors = tails(Y.core_svd[1])
            tangent, normal = split(target - Y, Y, draws.key(rule.seed))
            size = math.hypot(errors[0], tangent, normal) or 1.0
            lost = math.hypot(tangent, normal) / size
            wanted = rank_within(errors, tol * size) + GUARDS
            if before / 2 < lost < 1e3 * Y.eps:
                self.noise = 2 * lost
            allowed = max(self.allowance(step), 10 * Y.eps, self.noise)
            if lost <= allowed and Y.rank >= min(wanted, largest):
                break
            if tangent / size > max(lost, allowed) / 2 and sweeps < 2:
                Y, sweeps = _SWEEP(Y, target - Y), sweeps + 1
            elif Y.rank < largest:
                rank = min(Y.rank + rule.increment, largest)
                Y = grown(Y, target, rank, refine or _SWEEP, draws.key(rule.seed))
                sweeps, before = 0, lost
            else:
                break
        if Y.rank == largest and (lost > allowed or wanted > largest):
            rule.report_limit(Y)
        if not final:
            return Y

        # Dropping a mode costs its singular value once, paid from what earlier steps did not use.
        earned = 0.7 if self.single else math.log1p(step / EARLY)
        credit = max(min(rule.tol * earned - self.discarded - lost, rule.tol) / 2, allowed / 2)
        keep = max(wanted, rank_within(errors, credit * size), X.rank if self._holds(step) else 1)
        if keep < Y.rank and not self.single:
            keep = max(keep, _growing(X, Y, allowed * size / 4))
        if keep < Y.rank:
            lost += errors[keep] / size
            Y = truncated(Y, keep)
        self.latest, self.measured = float(lost), step
        return self._ended(X, Y, step)


def _growing(X: LowRank, Y: LowRank, limit: float) -> int:
    """The rank beyond which the step from `X` changed the modes of `Y` by at most `limit`.

    A small mode that grows faster than that would be missed, and brought back, in the next step.
    """
    P, s, Wh = Y.core_svd
    before = tall.times(X.U, Y.columns.inner(X.Z, Y.Z_qr[0]) @ P)
    change = abs(np.diag(s) - Y.space.inner(tall.times(Y.U, H(Wh)), before))[::-1, ::-1]
    corners = np.hypot.accumulate(np.hypot.accumulate(change), axis=1).diagonal()
    return int(np.count_nonzero(~(corners <= limit)))
