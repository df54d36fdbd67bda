"""How a run goes about its work, and how it changes that when the witnesses disagree."""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum

from ...integrators.members import FINEST, Method
from ...pilots import Unfit


class RouteName(StrEnum):
    """Pilots and followers, every member in the factors, or every member at full order."""

    PILOTS, FACTORS, DENSE = "pilots", "factors", "dense"


class Tuned(StrEnum):
    """How far the method and the tolerance of full order are settled."""

    NOT_YET = "not yet"
    ON_TRIAL = "on trial"
    """A small ensemble runs in NumPy, for as long as that is quicker than compiling."""
    DUE = "due"
    DONE = "done"


_MOST_NARROWED = 2

_TIGHTER, _STRICTEST = 30, 1e4
"""A new start for more modes lets a step lose this many times less, up to the second in all."""


@dataclass(frozen=True)
class Strategy:
    """A checkpoint holds it. A run that changes it starts again, and keeps its earlier snapshots.

    Attributes
    ----------
    time_tol
        For the error of one step, if the step is automatic.
    strictness
        How many times less than usual a step may lose to the low rank.
    insist, frugal
        Whether to change strategy for an error that is too large, and for too much work.
    norms
        Of the named fields, by which the factors weigh them.
    method, block
        At full order: how members are stepped, and how many make a block, if not a whole chunk.
    takes_over
        Whether full order goes on from the last snapshot that followers have saved.
    untraced
        Why the run has turned from the graph to the user's function, if it has.
    narrowed
        How often the outputs' shared panels have been made narrower.
    """

    route: RouteName
    witnesses: int = 0
    time_tol: float = 0.0
    strictness: float = 1.0
    insist: bool = False
    frugal: bool = False
    norms: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    method: Method = field(default_factory=Method)
    tuned: Tuned = Tuned.DONE
    block: int = 0
    takes_over: bool = False
    untraced: str = ""
    narrowed: int = 0

    @classmethod
    def of(cls, saved: dict) -> "Strategy":
        """From the JSON of a checkpoint."""
        kinds = {"route": RouteName, "norms": tuple, "notes": tuple, "tuned": Tuned}
        typed = {name: kinds[name](saved[name]) for name in kinds.keys() & saved.keys()}
        return replace(cls(**saved | typed), method=Method(**saved.get("method", {})))

    def at_full_order(self, why: str) -> "Strategy":
        """On that route, for this reason."""
        note = f"{why}; the run goes on at full order, and only the snapshots are factored"
        return self._noted(note, route=RouteName.DENSE, tuned=Tuned.NOT_YET)

    @property
    def may_narrow(self) -> bool:
        """Whether there is still a remedy for outputs that are too rough for their panels."""
        return self.route is RouteName.PILOTS or self.narrowed < _MOST_NARROWED

    def after(self, unfit: Unfit, tol: float, rank_is_fixed: bool, dense_fits: bool) -> "Strategy":
        """What to try next."""
        if unfit.cause == "cost" and self.tuned is Tuned.ON_TRIAL:
            return replace(self, tuned=Tuned.DUE)
        if self.takes_over:
            return self._noted("the followers' error has grown; starting again", takes_over=False)
        where = f"at t = {unfit.t:.6g}"
        if unfit.cause == "panels":
            if self.route is RouteName.PILOTS and (
                self.narrowed >= _MOST_NARROWED or unfit.error > 1
            ):
                return self.at_full_order("the members' outputs need times of their own")
            note = f"an output changed abruptly {where}; starting again with more readings"
            return self._noted(note, narrowed=self.narrowed + 1)
        finite = math.isfinite(unfit.error)
        of = " of an output" * (unfit.cause == "outputs")
        found = f"the error{of} was {unfit.error:.1e}" if finite else "it blew up"
        found += ", near tol," if unfit.error < tol else ""
        if unfit.cause == "cost":
            if not dense_fits:
                return replace(self, frugal=False)
            return self.at_full_order(f"low rank does not pay {where}")
        # Steps may be to blame as well, where the witnesses cannot tell the two apart.
        finer = self.time_tol / (min(max(3 * unfit.error / tol, 3), 1e4) if finite else 100)
        finer = max(finer, FINEST) if self.time_tol else 0.0
        if unfit.cause == "time" or self.route is RouteName.DENSE:
            if finer == self.time_tol or self.time_tol < 1e-7 * tol:
                return replace(self, insist=False)
            return self._noted(f"{found} {where}; starting again with finer steps", time_tol=finer)
        if rank_is_fixed:
            note = f"followers went astray {where}; in a new start all members steer the modes"
            return self._noted(note, route=RouteName.FACTORS, insist=False)
        if unfit.cause == "outputs" and self.strictness < _STRICTEST:
            strictness = self.strictness * min(max(5 * unfit.error / tol, 10), _STRICTEST)
            note = f"{found} {where}; starting again with more modes and finer steps"
            return self._noted(note, strictness=strictness, time_tol=finer)
        if self.strictness < _STRICTEST:
            strictness = self.strictness * _TIGHTER * (_TIGHTER if unfit.error > 30 * tol else 1)
            time_tol = (
                max(self.time_tol / 10, finer) if self.route is RouteName.FACTORS else self.time_tol
            )
            note = f"{found} {where}; starting again with more modes"
            return self._noted(note, strictness=strictness, time_tol=time_tol)
        if not dense_fits:
            note = "low rank does not reach tol, and full order does not fit in memory"
            return self._noted(note, insist=False, frugal=False)
        return self.at_full_order(f"low rank does not reach tol {where}")

    def _noted(self, note: str, **changes: object) -> "Strategy":
        return replace(self, notes=(*self.notes, note), **changes)  # type: ignore[arg-type]
