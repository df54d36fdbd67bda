"""The choice between exact and sampled nonlinear terms."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial

from ...algebra import Entrywise, LowRank, Operator
from ...algebra.sampled import Points, Tangent, missed, rough_norm
from ...errors import warn
from ...retractions import PERIOD, Draws, is_due

_MOST_CROSSES = 8

# A sampled term's cost in the units of Polynomial.cost: for each row and column and mode, and once.
_SAMPLED_COST, _SAMPLED_OVERHEAD = 10, 150_000


@dataclass
class Nonlinear:
    """Decides how each entrywise term of `rhs` is evaluated, and keeps the sampling points."""

    mode: str
    tol: float | None
    """The run's tolerance, if its rank rule promises one."""
    points: Points | None = None
    picked: int = -1
    error: float = 0.0
    """The largest relative error that a check has found since this was last reset."""
    exact_until: int = 0
    """In "auto", the step until which sampling is not tried, after it failed its check."""
    uses: int = 1
    """How many stages use each slope. An exact term is evaluated again for each of them."""
    notes: list[str] = field(default_factory=list)

    def state(self) -> dict[str, object]:
        """A copy of all that `restore` needs."""
        return {
            "points": self.points and asdict(self.points),
            "picked": self.picked,
            "error": self.error,
            "exact_until": self.exact_until,
            "notes": list(self.notes),
        }

    def restore(self, state: Mapping) -> None:
        """Go back to a `state`."""
        self.points = state["points"] and Points(**state["points"])
        self.picked, self.exact_until = state["picked"], state["exact_until"]
        self.error, self.notes = state["error"], list(state["notes"])

    def resolve(self, F: Operator, X: LowRank, draws: Draws, allowed_rate: float) -> Operator:
        """`F` with each entrywise term in a form that can multiply tall matrices.

        With `tol`, a sampled term may err by `allowed_rate` times the norm of `X`.
        """
        tangents: list[Tangent] = []

        def term(F: Entrywise) -> Operator:
            # A forcing that does not involve the state does not know of the other workers.
            if F.columns is not X.columns or F.rows is not X.rows:
                rows, columns = X.rows.merged(F.rows), X.columns.merged(F.columns)
                F = Entrywise(F.function, F.operands, rows, columns)
            sampled = None
            if self._samples(F, X, draws.step):
                tangents[:] = tangents or [self._tangent(X, draws.step)]
                sampled = self._sampled(F, X, tangents[0], draws, allowed_rate)
            self._note("exact" if sampled is None else "sampled")
            return F.exact if sampled is None else sampled

        return _each_term(term, X, {}, F)

    def _note(self, choice: str) -> None:
        note = f"nonlinear='auto' chose {choice} evaluation of a nonlinear term"
        if self.mode == "auto" and note not in self.notes:
            self.notes.append(note)

    def _samples(self, F: Entrywise, X: LowRank, step: int) -> bool:
        if self.mode != "auto":
            return self.mode == "sampled"
        polynomial = F.polynomial
        if (polynomial is not None and polynomial.degree <= 2) or F.switches:
            return False
        exact = F.blockwise_cost(X.rank)
        if polynomial is not None:
            exact = min(exact, polynomial.cost)
        sampled = _SAMPLED_COST * X.rank * (X.rows.total + X.columns.total) + _SAMPLED_OVERHEAD
        checked_always = 1 if self.tol is None else 4
        return step >= self.exact_until and sampled * checked_always < self.uses * exact

    def _tangent(self, X: LowRank, step: int) -> Tangent:
        points = self.points
        if points and len(points.rows) == X.rank and self.picked == step // PERIOD:
            tangent = Tangent(X, points)
            if tangent.amplification <= 4 * points.amplification:
                return tangent
        self.points, self.picked = Points.pick(X), step // PERIOD
        tangent = Tangent(X, self.points)
        self.points.amplification = tangent.amplification
        return tangent

    def _sampled(
        self, F: Entrywise, X: LowRank, tangent: Tangent, draws: Draws, allowed_rate: float
    ) -> Operator | None:
        """The sampled term, or None if it fails its check and the exact one may be used."""
        sampled = tangent(F)
        if self.tol is None and not is_due(draws.step):
            return sampled
        size, scale = rough_norm(sampled), X.norm()
        if self.tol is None:
            # At a fixed rank, sampling is good enough if the rank loses as much anyway.
            smallest = float(X.singular_values()[-1])
            allowed = max(1e3 * smallest / (scale or 1) * size, 1e-7 * size)
        else:
            allowed = max(allowed_rate * scale, 1e-14 * size)
        for _ in range(_MOST_CROSSES):
            cross = missed(F, sampled, draws.key())
            error, sampled = cross.norm(), sampled + cross
            passed = error <= allowed
            if passed or self.tol is None:
                break
        if not passed and self.mode == "auto":
            self.exact_until = (draws.step // PERIOD + 1) * PERIOD
            return None
        if not passed and self.tol is not None:
            warn(
                f"sampling the nonlinear term is not accurate enough for tol={self.tol:g}; "
                "use nonlinear='exact'"
            )
        self.error = max(self.error, error and error / max(size, error))
        return sampled


def _each_term(
    change: Callable[[Entrywise], Operator], X: LowRank, done: dict[Operator, Operator], F: Operator
) -> Operator:
    """`F` with a `change` to each entrywise term that has the shape of `X`. Others are exact."""
    if not isinstance(F, Entrywise):
        return F.map_operands(partial(_each_term, change, X, done))
    if F not in done:
        done[F] = change(F) if F.shape == X.shape else F.exact
    return done[F]
