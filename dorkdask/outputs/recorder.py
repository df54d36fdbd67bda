"""Members at full order whose outputs are tallied, and who may stop or fail.

A block shares its panels. A member whose readings are too rough for one goes through it again, in
pieces of its own that close in on its kink, its stop or its failure, or on each output time.
"""

import numpy as np

from ..evaluation import Members
from ..integrators import Dynamics, Timing
from ..integrators.members import FINER, Method, Pause
from ..integrators.members.solution import Arrays, never
from ..model import Ensemble, Values
from . import polynomials
from .panels import DEGREE, Panel
from .passage import Passage, Passer, PastStop, States
from .pieces import Pieces
from .plan import OutputPlan
from .stride_tally import StrideTally
from .strides import Strides
from .tally import Ratios

FIRST_WIDTH, _NARROWEST, WIDEST = 1 / 64, 1e-6, 1 / 4
"""Of the span, for a panel."""

_STEPS_TO_A_NODE = 3
"""With more, a brief pulse that the steps resolve could pass between two nodes."""

_SERVED_WELL = 0.9
"""A panel is as wide as suits this share of its members."""

_LANDINGS = 50
"""A member whose series are rough lands on up to so many output times, which pieces would cost."""

_ROUGH = 100
"""A member that errs so many times too much is more likely to have a kink than to be fast."""


def next_width(width: float, ratio: float, steps: float) -> float:
    """After a panel whose error had this `ratio` to its allowance, and which took so many steps."""
    growth = min(0.9 * max(ratio, 1e-9) ** (-1 / DEGREE), _STEPS_TO_A_NODE * DEGREE / (steps or 1))
    return width * min(max(growth, 0.25), 3)


class Recorder:
    """A `Solution`, at the start or where its `pacing` says. It pauses only between panels."""

    def __init__(
        self,
        plan: OutputPlan,
        dynamics: Dynamics,
        timing: Timing,
        method: Method,
        members: Members,
        values: Values | None = None,
        levels: list[np.ndarray] | None = None,
        pacing: Arrays | None = None,
    ) -> None:
        ensemble, pacing = dynamics.system.problem, pacing or {}
        assert isinstance(ensemble, Ensemble)
        values = ensemble.drawn.values(members) if values is None else values
        levels = levels or [np.array(ensemble.start(members, values), dynamics.system.state.dtype)]
        self._plan, self._dynamics = plan, dynamics
        self._passer = Passer(plan, dynamics, timing, method, np.asarray(members), values)
        own = {name: np.array(A) for name, A in pacing.items() if name.startswith("steps:")}
        states = States([np.array(X) for X in levels], {n[6:]: A for n, A in own.items()})
        self.tally = StrideTally(plan.wanted, len(members), pacing)
        self._strides = Strides(self._passer, self.tally)
        self._begun = "tally:first" in pacing and "panels" in pacing
        first = plan.panels.start, FIRST_WIDTH * plan.wanted.span
        self._place, self._width = map(float, pacing.get("panels", first))
        self._states = self._passer.taken_up(states, self._place)
        self._earlier = 0.0

    @property
    def work(self) -> float:
        return self._earlier + self._passer.work

    @work.setter
    def work(self, work: float) -> None:
        self._earlier = work - self._passer.work

    @property
    def levels(self) -> list[np.ndarray]:
        return [X.copy() for X in self._states.levels]

    @property
    def floors(self) -> np.ndarray:
        return self._passer.floors + np.zeros(len(self._dynamics.system.problem.layout.fields))

    @property
    def scheme(self) -> str:
        return self._passer.scheme

    def pacing(self) -> dict[str, np.ndarray]:
        own = {f"steps:{name}": A.copy() for name, A in self._states.pacing.items()}
        panels = {"panels": np.array([self._place, self._width])} if self._begun else {}
        return own | panels | {name: A.copy() for name, A in self.tally.kept().items()}

    def advance(self, step: int, t: float, pause: Pause = never) -> bool:
        panels, goal = self._plan.panels, self._plan.panels.place(step, t)
        for panel in () if self._begun else panels.first():
            self._cross(panel, pause)
        self._begun = True
        while self._place < goal:
            if after := self._strides.taken(self._place, goal, self._states, pause):
                self._place, self._states = after
            else:
                for panel in panels.of(self._place, panels.edge(self._place, goal, self._width)):
                    self._cross(panel, pause)
            if self._place < goal and pause():
                return False
        return True

    def _cross(self, panel: Panel, look: Pause) -> None:
        tally, going = self.tally, self.tally.going
        tally.open(panel)
        if len(going):
            start, places = self._states.of(going), np.array([self._place, *panel.places])[:, None]
            passage = self._passer(going, start, places, np.array(panel.times)[:, None], look)
            if self._plan.panels.dt is None and panel.places[-1] > self._place:
                self._add_or_refine(panel, passage, going, start, look)
            else:
                self._add_as_it_is(panel, passage, going)
            if len(going) == len(tally.failed_at):
                self._states = passage.end
            else:
                self._states.put(going, passage.end)
        self._place = panel.places[-1]

    def _fail(self, member: int, error: Exception, t: float) -> None:
        if not self._plan.masks:
            raise error
        self.tally.fail(member, t)

    def _add(
        self,
        ends: tuple[np.ndarray | float, np.ndarray | float],
        passage: Passage,
        own: np.ndarray,
        chosen: np.ndarray,
        nodes: slice = slice(None),
    ) -> None:
        """Tally the `chosen` columns of a passage. Those that stop there get their last state."""
        if not len(some := np.flatnonzero(chosen)):
            return
        a, b = (np.broadcast_to(end, len(own))[some] for end in ends)
        Y = passage.readings[nodes] if chosen.all() else passage.readings[nodes][..., some]
        stops = self.tally.add(a, b, Y, own[some])
        if len(ended := some[found := ~np.isnan(stops)]):
            path = passage.path[nodes][..., ended]
            passage.end.levels[0][:, ended] = polynomials.at_own(path, stops[found])

    def _add_as_it_is(self, panel: Panel, passage: Passage, going: np.ndarray) -> None:
        """Given steps have nothing between them. Near a NaN, straight lines join the nodes."""
        places, stopped_at = panel.places, self.tally.stopped_at
        finite = np.isfinite(passage.readings).all(axis=(0, 1))
        if panel.exact:
            self.tally.add_exact(passage.readings, going)
        else:
            self._add((places[0], places[-1]), passage, going, finite)
            for i in range(len(places) - 1) if not finite.all() else ():
                left = ~finite & np.isnan(stopped_at[going])
                self._add((places[i], places[i + 1]), passage, going, left, slice(i, i + 2))
        for column, (error, t) in passage.failures.items():
            if np.isnan(stopped_at[going[column]]):
                self._fail(going[column], error, panel.times[-1] if np.isnan(t) else t)

    def _ratios(
        self, a: np.ndarray | float, b: np.ndarray | float, passage: Passage, own: np.ndarray
    ) -> Ratios:
        """The totals have all that only pieces can mend: the state at a stop too, and a failure."""
        series, ratios, may_stop = found = self.tally.ratios(a, b, passage.readings, own)
        if may_stop.any():
            path, norms = passage.path[..., may_stop], self._dynamics.meter.norms
            sizes = np.maximum.reduce([norms(path[0]), norms(path[-1])])
            sizes = self._plan.wanted.tol * np.maximum(sizes, self.floors[:, None] + 1e-300)
            wrong = (norms(polynomials.error(path)) / sizes).max(axis=0)
            ratios[may_stop] = np.fmax(np.maximum(ratios, series)[may_stop], wrong)
        if (busy := passage.steps > 2 * _STEPS_TO_A_NODE * DEGREE).any():
            ratios[busy] = np.maximum(
                ratios[busy], self.tally.roughness(passage.readings[..., busy])
            )
        ratios[self._hovering(a, b, passage, own).any(axis=0)] = np.inf
        ratios[list(passage.failures)] = np.inf
        return found

    def _hovering(
        self, a: np.ndarray | float, b: np.ndarray | float, passage: Passage, own: np.ndarray
    ) -> np.ndarray:
        """For each crossing and member, whether steps keep it just off a zero that its slope leads
        to. They do so where a model comes to rest there in a finite time."""
        rows, Y = self._plan.wanted.crossings, passage.readings
        found = self.tally.nearly_zero(Y, own)
        if (some := found.any(axis=0)).any():
            t, dt = (np.broadcast_to(v, len(own))[some] for v in (b, (b - a) / (len(Y) - 1)))
            before, last = Y[-2:, rows][..., some].real
            X = passage.end.levels[0][:, some]
            change = self._passer.changes(own[some], t, X, dt)[rows].real
            found[:, some] &= ((last + change) * last < 0) & (abs(last - before) < abs(change) / 2)
        return found

    def _add_or_refine(
        self, panel: Panel, passage: Passage, going: np.ndarray, start: States, look: Pause
    ) -> None:
        a, b = self._place, panel.places[-1]
        if panel.exact:
            again = np.array(sorted(passage.failures), int)
            passage.readings[..., again] = np.nan
            self.tally.add_exact(passage.readings, going)
            self._width = max(self._width, min(b - a, WIDEST * self._plan.wanted.span))
        else:
            found, few = self._ratios(a, b, passage, going), len(panel.served) <= _LANDINGS
            ratios = found.totals if few else found.worst
            self._add((a, b), passage, going, ratios <= 1)
            again = np.flatnonzero(ratios > 1)
            if len(landing := np.flatnonzero((ratios <= 1) & (found.series > 1))):
                served = self._plan.wanted.served[panel.served][:, None]
                own, places = going[landing], np.vstack([[a], served])
                self.tally.add_exact(
                    self._passer(own, start.of(landing), places, served, look).readings, own
                )
            ratios = found.worst if len(panel.served) > 2 * DEGREE else ratios
            # Where members have jumps or kinks, narrower panels would spare them nothing.
            smooth = ratios[ratios < _ROUGH]
            usual = float(np.quantile(smooth, _SERVED_WELL)) if 2 * len(smooth) > len(going) else 9
            width = next_width(b - a, usual, float(np.median(passage.steps)))
            # A panel that was cut short says little about the next.
            width = max(width, self._width) if b - a < min(0.7 * self._width, width) else width
            self._width = (
                float(np.clip(width / (span := self._plan.wanted.span), _NARROWEST, WIDEST)) * span
            )
        if len(again):
            # Coarse steps can leave the states at which a model has a value, or overshoot a stop.
            finer = FINER if passage.failures or self._plan.stops else 1
            times = (a, b) if panel.exact else (panel.times[0], panel.times[-1])
            with self._passer.finer(finer):
                ends = self._in_pieces((a, b), times, going[again], start.of(again).copy(), look)
            passage.end.put(again, ends)

    def _in_pieces(
        self,
        ends: tuple[float, float],
        times: tuple[float, float],
        members: np.ndarray,
        states: States,
        look: Pause,
    ) -> States:
        """Take some members through a panel again, and give their states at its end."""
        pieces, tally = Pieces(*ends, len(members)), self.tally
        while len(live := pieces.live):
            own, (places, smallest) = members[live], pieces.next(self._plan.panels.degree)
            a, b = places[0], places[-1]
            passage = self._passer(
                own, states.of(live), np.vstack([a, places]), np.clip(places, *times), look
            )
            good, lost = (
                (self._ratios(a, b, passage, own).worst <= 1) | smallest,
                np.zeros(len(own), bool),
            )
            if smallest.any():
                rows, columns = np.nonzero(self._hovering(a, b, passage, own) & smallest)
                passage.readings[-1, self._plan.wanted.crossings[rows], columns] *= -1
            for column, (error, t) in passage.failures.items():
                good[column] = False
                if smallest[column] and self._stops_as_it_fails(
                    passage, column, own[column], error
                ):
                    good[column] = True
                elif smallest[column] or self._is_settled(own[column], a[column], b[column], t):
                    self._fail(own[column], error, b[column] if np.isnan(t) else t)
                    lost[column] = True
                elif not np.isnan(t):
                    pieces.keep_before(live[column], t)
            self._add((a, b), passage, own, good)
            if len(moved := np.flatnonzero(good | lost)):
                states.put(live[moved], passage.end.of(moved))
            pieces.judge(good, lost | ~np.isnan(tally.stopped_at[own]))
        return states

    def _stops_as_it_fails(
        self, passage: Passage, column: int, member: int, error: Exception
    ) -> bool:
        """A model may end at the very stop, as a tank does that drains by the root of its level.

        Then the member's shortest piece is made to end there, with the state at its start.
        """
        Y, path = passage.readings[..., column], passage.path[..., column]
        rows = self.tally.nearest_stop(Y[0], member, isinstance(error, PastStop))
        if len(rows) and np.isfinite(path[0]).all():
            Y[1:], path[1:] = Y[0], path[0]
            Y[:, rows] *= np.linspace(1, -1, len(Y))[:, None]
        return bool(len(rows))

    def _is_settled(self, member: int, a: float, b: float, t: float) -> bool:
        """Whether shorter pieces would tell nothing more of a member that fails at `t` in one."""
        plan = self._plan
        if plan.panels.count_until(a) < plan.panels.count_until(b if np.isnan(t) else t):
            return False
        if plan.stops or np.isnan(t) or self.tally.waits(member):
            return not plan.stops and b - a < plan.wanted.tol * plan.wanted.span
        return True
