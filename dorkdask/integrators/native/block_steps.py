"""Whole steps of a dense block in native code, where counts say that this pays."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache

import numpy as np
import scipy.sparse

from ...caching import cached_property
from ...evaluation import WHOLE, Multiplier, System, as_complex, as_real, by_member
from ...evaluation.compiling import NUMPY_CALL, compiling_cost, fusion_saves, passes
from ...evaluation.dense import costs_of
from ...evaluation.native import jit
from ...evaluation.native.batch import Batch
from ...evaluation.native.jit import NotCompiled
from ...evaluation.native.real_graph import real_size
from ...evaluation.native.shared_lu import is_tridiagonal
from ...graph.nodes import Node
from ...model import Ensemble, Values
from ..flows.flow import Integrator
from ..flows.whole_steps import USUAL_STEPS, Spy, Taken, is_plain
from ..linear.jacobian import ROUNDS, Rounds
from ..schemes.chebyshev import Chebyshev, FixedChebyshev
from .block_tile import BlockTile, is_sparse_or_small
from .plan import MOST_PLANNED, Kind, Plan, plan_of

_SWEEPS = 0.2
"""With this share, a stage of `IMEX` costs 1.4 explicit ones, as it was measured to."""

USUAL_WIDTH = 32
"""Narrower blocks go with the pilots, and share their code, so they count as this wide."""

# In the units of `cost_of`.
_ROUTINES = 2e7
"""Compiling what a step needs besides the model."""

_LINKING = 6e5
"""Reading one stage off a scheme, and listing its operations."""

_SUMS_SAVE, _SOLVE_SAVES, _CALLS_SAVED = 8, 16, 5
"""Besides the model: for each entry in a stage and in a solve, and the calls of NumPy in either."""

_COUNTS = 10
"""About so many different numbers of stages occur in a run of `Chebyshev`."""

_KEPT_GRAPHS, _KEPT_FIXED = 32, 3

_ESTIMATES = 6
"""About so often a run asks for its stiffness."""


@lru_cache(maxsize=64)
def _work(plan: Plan) -> tuple[int, int]:
    """The evaluations and the solves in a step. A Jacobian matrix counts as a narrow band does."""
    count = Counter(instruction.kind for instruction in plan.instructions)
    evaluations = count[Kind.DERIVATIVE] + count[Kind.RHS] + 4 * count[Kind.JACOBIAN]
    return evaluations, count[Kind.SOLVE] + 2 * count[Kind.RESOLVE] + 2 * count[Kind.JACOBIAN]


class BlockCode:
    """The code for the blocks of one system, and whether it is worth making."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._tiles: dict[Hashable, BlockTile | None] = {}

    @staticmethod
    def of(system: System) -> "BlockCode | None":
        """None for a model that has no graph or no sparse matrices, and for slabs."""
        problem = system.problem
        if system.partition is not WHOLE:
            return None
        held = all(is_sparse_or_small(A.A) for A in problem.matrices)
        traced = system.rest is not None or problem.rhs is None
        return BlockCode(system) if isinstance(problem, Ensemble) and held and traced else None

    @cached_property
    def _counts(self) -> tuple[float, float, float]:
        """What a stage saves in a block and for a member, and the price of the code."""
        system = self.system
        costs, size = costs_of([system.whole(system.problem.t_span[0])]), real_size(system.state)
        calls = NUMPY_CALL * (passes(costs) + _CALLS_SAVED)
        return calls, fusion_saves(costs) + _SUMS_SAVE * size, _ROUTINES + compiling_cost(costs)

    def pays(self, members: int, stages: float, solves: float = 0.0, links: float = 0.0) -> bool:
        """For so many members in all, `stages` and `solves`, and stages that must be linked."""
        in_a_block, for_a_member, price = self._counts
        if any(isinstance(A.A, Multiplier) for A in self.system.matrices):
            solves, stages = 0.0, stages / (1 + bool(solves))  # they stay in SciPy, and need copies
        each = stages * for_a_member + solves * _SOLVE_SAVES * self.system.state.size
        saved = (stages + solves) * in_a_block + max(members, USUAL_WIDTH) * each
        return saved > price + _LINKING * links and not jit.obstacle()

    def tile(self, graph: Node | None, when: float, kinds: frozenset[Kind]) -> BlockTile | None:
        """For the `graph` of ``rhs`` that holds at some time."""
        key = graph, kinds
        if key not in self._tiles and len(self._tiles) < _KEPT_GRAPHS:
            try:
                self._tiles[key] = BlockTile(self.system, when, kinds)
            except NotCompiled:
                self._tiles[key] = None
        return self._tiles.get(key)


class BlockSteps:
    """`WholeSteps` for some members, and one thread at a time."""

    def __init__(self, code: BlockCode, values: Values, members: int) -> None:
        self.code, self._values, self._members, self.sharing = code, values, members, members
        self._fixed: dict[BlockTile, list[np.ndarray]] = {}
        self._memory = np.zeros((0, 0, 0))

    @property
    def solve_share(self) -> float:
        """What a solve costs beside a stage, as a share of what it does in NumPy.

        Native code speeds up the parts of a step about alike, except for a tridiagonal solve.
        """
        system, stages = self.code.system, 6 * USUAL_STEPS
        held = (A.A for A in system.matrices)
        narrow = all(scipy.sparse.issparse(A) and is_tridiagonal(A) for A in held)
        return _SWEEPS if narrow and self.code.pays(self.sharing, stages, stages) else 1.0

    def _plan(
        self, scheme: Integrator, dt: float, steps: float, estimate: bool, levels: int
    ) -> Plan | None:
        code, system = self.code, self.code.system
        if type(scheme) is Chebyshev:
            count = scheme.stages(dt)
            if count > MOST_PLANNED or not code.pays(
                self.sharing, steps * count, 0, _COUNTS * count
            ):
                return None
            scheme = FixedChebyshev(0.0, count)
        if (
            plan := plan_of(scheme, bool(system.matrices), system.uses_time, estimate, levels)
        ) is None:
            return None
        return plan if code.pays(self.sharing, *(steps * n for n in _work(plan))) else None

    def take(
        self,
        scheme: Integrator,
        t: float,
        dt: float,
        clipped: Callable[[float], float],
        levels: Sequence[np.ndarray],
        steps: float,
        norms: np.ndarray | None,
        spy: Spy | None,
    ) -> Taken | None:
        """As `WholeSteps.take`."""
        system, rest = self.code.system, self.code.system.rest
        if levels[0].dtype != system.state.dtype:
            return None
        if norms is not None and not is_plain(norms):
            return None
        if (plan := self._plan(scheme, dt, steps, norms is not None, len(levels))) is None:
            return None
        if norms is None and Kind.JACOBIAN in plan.kinds:
            return None
        graph = None if rest is None else rest.program.at(clipped(t))[0]
        if (tile := self.code.tile(graph, clipped(t), plan.kinds - {Kind.KEEP})) is None:
            return None
        try:
            linked = tile.linked(plan, len(levels))
            times = [clipped(t + share * dt) for share, _ in linked.evaluations]
            timed = [rest.program.at(one) for one in times] if rest and system.uses_time else []
            if any(other is not graph for other, _ in timed):
                return None
            tiles = self._tiles(linked.batch)
            held = tile.prepare(tiles, linked, dt, [inputs for _, inputs in timed])
        except NotCompiled:
            return None
        takers = {}
        # The slope that ends one step begins the next, and is one stage.
        for place in range(plan.carried is not None, len(times)) if rest else ():
            if spy and linked.evaluations[place][1] and (taker := spy(times[place])) is not None:
                takers[place] = taker
        fields, size = len(system.problem.layout.fields), system.state.size
        given = [*map(as_real, levels), *self._fixed_for(tile)]
        given += [norms] if norms is not None and Kind.JACOBIAN in plan.kinds else []
        state, *others = linked.batch(given, self._members, tiles, list(takers))
        del held
        squares = others.pop(0) if plan.error else np.zeros((2 * fields, self._members))
        for taker, X in zip(takers.values(), others, strict=True):
            taker(as_complex(X, size))
        after, errors = np.sqrt(squares.reshape(-1, fields, 2, self._members).sum(0)).swapaxes(0, 1)
        return Taken(as_complex(state, size), errors, after)

    def rounds(self, t: float, X: np.ndarray, whole: bool) -> Rounds | None:
        """For the whole derivative or for ``rhs``, unless they are left to NumPy."""
        code, system, rest = self.code, self.code.system, self.code.system.rest
        if rest is None or X.dtype != system.state.dtype:
            return None
        if not code.pays(self.sharing, _ESTIMATES * (ROUNDS + 1)):
            return None
        (graph, timed), kind = rest.program.at(t), Kind.DERIVATIVE if whole else Kind.RHS
        if (tile := code.tile(graph, t, frozenset([kind]))) is None:
            return None

        def iterate(X: np.ndarray, first: np.ndarray, nudge: np.ndarray) -> np.ndarray:
            linked = tile.power_iteration
            tiles, vector = self._tiles(linked.batch), as_real(first.astype(X.dtype))
            held = tile.prepare(tiles, linked, 0.0, [timed] * len(linked.evaluations))
            held.append(tile.nudge(tiles, nudge))
            given = [as_real(X), vector, np.linalg.norm(vector), *self._fixed_for(tile)]
            return linked.batch(list(map(np.asarray, given)), self._members, tiles)[0]

        return iterate

    def _fixed_for(self, tile: BlockTile) -> list[np.ndarray]:
        if tile not in self._fixed:
            if len(self._fixed) >= _KEPT_FIXED:
                self._fixed.clear()
            self._fixed[tile] = tile.fixed(by_member(self._values), self._members)
        return self._fixed[tile]

    def _tiles(self, batch: Batch) -> np.ndarray:
        """One piece of memory serves all plans that fit into it."""
        machine, (count, rows, lanes) = batch.machine, self._memory.shape
        fits = rows == machine.tile.rows or (count == 1 and rows > machine.tile.rows)
        if not (fits and lanes == machine.tile.lanes):
            self._memory = machine.tiles(self._members)
        return self._memory[:, : machine.tile.rows]
