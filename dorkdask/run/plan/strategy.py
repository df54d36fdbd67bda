"""How a run goes about its work, and how it changes that when the witnesses disagree."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from ...pilots import Unfit

Route = Literal["pilots", "factors", "dense"]

_TIGHTER, _STRICTEST, _FINEST_STEP = 30, 1e4, 1e-13


@dataclass(frozen=True)
class Strategy:
    """A checkpoint holds it. A run that changes it starts again, and keeps its earlier snapshots.

    Attributes
    ----------
    route
        Pilots and followers, every member in the factors, or every member at full order.
    time_tol
        For the error of one step, if the step is automatic.
    strictness
        How many times less than usual a step may lose to the low rank.
    insist, frugal
        Whether to change strategy for an error that is too large, and for too much work.
    norms
        Of the named fields, by which the factors weigh them.
    """

    route: Route
    witnesses: int = 0
    time_tol: float = 0.0
    strictness: float = 1.0
    insist: bool = False
    frugal: bool = False
    norms: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, saved: dict) -> "Strategy":
        """From the JSON of a checkpoint."""
        return replace(cls(**saved), norms=tuple(saved["norms"]), notes=tuple(saved["notes"]))

    def after(self, unfit: Unfit, tol: float, rank_is_fixed: bool, dense_fits: bool) -> "Strategy":
        """What to try next."""
        where = f"at t = {unfit.t:.6g}"
        finite = math.isfinite(unfit.error)
        found = f"the error was {unfit.error:.1e}" if finite else "it blew up"
        found += ", near tol," if unfit.error < tol else ""
        if unfit.cause == "cost":
            if not dense_fits:
                return replace(self, frugal=False)
            return self._noted(f"low rank does not pay {where}; {_DENSE}", route="dense")
        # Steps may be to blame as well, where the witnesses cannot tell the two apart.
        finer = self.time_tol / (min(max(3 * unfit.error / tol, 3), 1e4) if finite else 100)
        finer = max(finer, _FINEST_STEP) if self.time_tol else 0.0
        if unfit.cause == "time" or self.route == "dense":
            if finer == self.time_tol or self.time_tol < 1e-7 * tol:
                return replace(self, insist=False)
            return self._noted(f"{found} {where}; starting again with finer steps", time_tol=finer)
        if rank_is_fixed:
            note = f"followers went astray {where}; in a new start all members steer the modes"
            return self._noted(note, route="factors", insist=False)
        if self.strictness < _STRICTEST:
            strictness = self.strictness * _TIGHTER * (_TIGHTER if unfit.error > 30 * tol else 1)
            time_tol = max(self.time_tol / 10, finer) if self.route == "factors" else self.time_tol
            note = f"{found} {where}; starting again with more modes"
            return self._noted(note, strictness=strictness, time_tol=time_tol)
        if not dense_fits:
            note = "low rank does not reach tol, and full order does not fit in memory"
            return self._noted(note, insist=False, frugal=False)
        return self._noted(f"low rank does not reach tol {where}; {_DENSE}", route="dense")

    def _noted(self, note: str, **changes: object) -> "Strategy":
        return replace(self, notes=(*self.notes, note), **changes)  # type: ignore[arg-type]


_DENSE = "the run goes on at full order, and only the snapshots are factored"
