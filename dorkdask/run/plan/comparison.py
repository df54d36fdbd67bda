"""Compare a graph with the function that it was traced from."""

from functools import cache

import numpy as np

from ...errors import DorkValueError
from ...evaluation import Members, System, by_member, compile
from ...graph.tracing import origin_of
from ...integrators import Meter, dense_value
from ...model import Ensemble, Layout, Program, Values
from .probes import probes
from .trial import Trial

_SHAKE, _SHAKES_ALLOWED = 8, 30
"""The state is changed by so many roundings. A gap within so many times the effect is rounding."""

_AT_REAL_STATES, _AT_MADE_UP_STATES = 0.6, 0.4
"""The power of the precision that is allowed as a gap. Terms cancel more at a rough state."""

_NUDGE = 1e-3
"""A gap at a made-up state must outlast this change, or it may be a test that met a tie."""


class TraceMismatch(DorkValueError):
    """The graph does not give what the user's function does, so the run must use the function."""


class Comparison:
    """Of `rhs` or of the noise, whichever `name` says. `own` calls the user's functions."""

    def __init__(self, name: str, program: Program, own: System) -> None:
        assert isinstance(own.problem, Ensemble)
        self._name, self._program, self._own, self._ensemble = name, program, own, own.problem
        self._kernel = cache(lambda graph: compile([graph]))

    def check(self, t: float, members: Members, X: np.ndarray) -> None:
        """Raise `TraceMismatch` if they differ at states that these members have."""
        X = np.array(X, np.result_type(X, float), order="C")
        values = self._ensemble.drawn.values(members)
        theirs = self._of_function(t, values, X)
        try:
            ours = self._of_graph(t, values, X)
        except Exception as error:  # the function took these states, so a declaration is untrue
            raise self._mismatch(t, f"where it raises {type(error).__name__}") from error
        if not self._agrees(t, values, X, ours, theirs, _AT_REAL_STATES):
            raise self._mismatch(t, self._worst(members, ours, theirs))

    def check_throughout(self, trial: Trial) -> None:
        """The same over the whole span, at made-up states."""
        values_of = cache(lambda member: self._ensemble.drawn.values(np.array([member])))
        for t, member, X in probes(self._ensemble, self._program, trial):
            gap = self._gap(t, member, values_of(member), X)
            if gap and self._gap(t, member, values_of(member), X * (1 + _NUDGE)):
                raise self._mismatch(t, f"{gap}, for a made-up state")

    def _gap(self, t: float, member: int, values: Values, X: np.ndarray) -> str | None:
        """Only finite values count, since the model need not accept the state."""
        try:
            theirs = self._of_function(t, values, X)
        except Exception:
            return None
        try:
            ours = self._of_graph(t, values, X)
            finite = np.isfinite(theirs) & np.isfinite(ours)
            theirs, ours = np.where(finite, theirs, 0), np.where(finite, ours, 0)
            if self._agrees(t, values, X, ours, theirs, _AT_MADE_UP_STATES):
                return None
        except Exception as error:
            return f"where it raises {type(error).__name__}"
        return self._worst([member], ours, theirs)

    def _increments(self, count: int) -> np.ndarray:
        return np.cos(np.arange(1.0, 1 + self._own.processes * count)).reshape(-1, count)

    def _of_function(self, t: float, values: Values, X: np.ndarray) -> np.ndarray:
        count = X.shape[1]
        if self._name == "rhs":
            return dense_value(self._own.on_blocks(values, count), t, X.copy())
        kick = self._own.kick(values, count, lazy=False)
        assert kick is not None
        return dense_value(lambda t, X: kick(t, X, self._increments(count)), t, X.copy())

    def _of_graph(self, t: float, values: Values, X: np.ndarray) -> np.ndarray:
        graph, timed = self._program.at(t)
        given = {"state": X, "dW": self._increments(X.shape[1]), **timed}
        return np.broadcast_to(self._kernel(graph).bind(by_member(values))(given)[0], X.shape)

    def _agrees(
        self,
        t: float,
        values: Values,
        X: np.ndarray,
        ours: np.ndarray,
        theirs: np.ndarray,
        power: float,
    ) -> bool:
        """But for what rounding the state would change."""
        layout, precision = self._ensemble.layout, self._program.precision
        if agree(ours, theirs, layout, precision, power=power):
            return True
        shakes = 1 + _SHAKE * precision * np.random.default_rng(0).standard_normal((len(X), 1))
        noise = self._of_graph(t, values, X * shakes) - ours
        return agree(ours, theirs, layout, precision, noise, power)

    def _worst(self, members: Members | list[int], ours: np.ndarray, theirs: np.ndarray) -> str:
        sizes = Meter(self._ensemble.layout, None).typical(np.nan_to_num(theirs, True, 0, 0, 0))
        gaps = np.nan_to_num(abs(ours - theirs) / sizes, nan=np.inf)
        gaps[~np.isfinite(ours) & ~np.isfinite(theirs)] = 0
        row, column = place = np.unravel_index(gaps.argmax(), gaps.shape)
        return (
            f"where it gives {ours[place]:.10g} in place of {theirs[place]:.10g} at "
            f"{self._ensemble.layout.locate(int(row))} of member {members[int(column)]}"
        )

    def _mismatch(self, t: float, detail: str) -> TraceMismatch:
        name = self._ensemble.function_name if self._name == "rhs" else self._name
        return TraceMismatch(
            f"{origin_of(getattr(self._ensemble, self._name))}: the traced {name} differs "
            f"from the function itself at t = {t:.6g}, {detail}; make it keep no state between "
            "calls and not branch on the types of its arguments, and see that pointwise and "
            "linear_map are true of what they wrap"
        )


def agree(
    A: np.ndarray,
    B: np.ndarray,
    layout: Layout,
    precision: float,
    noise: np.ndarray | None = None,
    power: float = _AT_REAL_STATES,
) -> bool:
    """Whether two blocks are the same in each field, but for rounding and for so much `noise`."""
    finite = np.isfinite(B)
    if not finite.any() or (np.isfinite(A) != finite).any():
        return False
    meter = Meter(layout, None)
    gap, size = (meter.norms(np.where(finite, part, 0)).max(axis=1) for part in (A - B, B))
    shaken = (
        0 if noise is None else meter.norms(np.nan_to_num(noise, posinf=0, neginf=0)).max(axis=1)
    )
    return bool((gap <= precision**power * size + _SHAKES_ALLOWED * shaken).all())
