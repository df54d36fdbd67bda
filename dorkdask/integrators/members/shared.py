"""Members in blocks that share their steps, with any scheme."""

import json
from dataclasses import asdict

import numpy as np

from ...evaluation import Members
from ...model import Values
from ..control.march import March
from ..control.steps import Pace, Timing, work_of
from ..dynamics import Dynamics
from .solution import Arrays, Pause, never
from .watch import Watch

_CALLS = 20_000
"""What Python's calls add to a stage of a block, in the units of `cost_of`."""

_STAGES = {"explicit": 6, "imex": 6, "classical": 5, "rosenbrock": 4}


def block_width(points: int, automatic: bool) -> int:
    """The members that take their steps together, and stay in the cache."""
    # With an automatic step, the most demanding member of a block slows all of it.
    entries = 2**15 if automatic else 2**18
    return max(entries // points, min(2**19 // points, 16), 4)


class SharedSteps:
    """A `Solution`. With fixed steps, a `watch` reads it as it sets out and after each step."""

    watch: Watch | None = None

    def __init__(
        self,
        dynamics: Dynamics,
        timing: Timing,
        members: Members,
        values: Values,
        levels: list[np.ndarray],
        pace: Pace,
        pacing: Arrays,
    ) -> None:
        self._dynamics, self._timing, self._members, self._values = (
            dynamics,
            timing,
            members,
            values,
        )
        width = block_width(len(levels[0]), timing.dt is None)
        self._blocks = [slice(first, first + width) for first in range(0, len(members), width)]
        self._levels = [[np.array(X[:, own], order="C") for X in levels] for own in self._blocks]
        paces = (
            json.loads(pacing["paces"].item())
            if "paces" in pacing
            else [asdict(pace)] * len(self._blocks)
        )
        self._paces, self.work = [Pace(**one) for one in paces], 0.0
        # A block that has not begun has one time level, whatever the others have.
        self._levels = [
            own[: 1 + bool(p.steps)] for own, p in zip(self._levels, self._paces, strict=True)
        ]

    @property
    def levels(self) -> list[np.ndarray]:
        count = max(map(len, self._levels))
        return [
            np.hstack([own[min(i, len(own) - 1)] for own in self._levels]) for i in range(count)
        ]

    @property
    def floors(self) -> np.ndarray:
        fields = len(self._dynamics.system.problem.layout.fields)
        return np.max([pace.floors or [0.0] * fields for pace in self._paces], axis=0)

    @property
    def scheme(self) -> str:
        return self._paces[0].method

    def pacing(self) -> dict[str, np.ndarray]:
        return {"paces": np.array(json.dumps([asdict(pace) for pace in self._paces]))}

    def _read(self, i: int) -> None:
        if self.watch is not None:
            self.watch.read(self._paces[i].steps, self._blocks[i], self._levels[i][0])

    def advance(self, step: int, t: float, pause: Pause = never) -> bool:
        dynamics = self._dynamics
        for i, (own, pace) in enumerate(zip(self._blocks, self._paces, strict=True)):
            if self._timing.reached(pace, step, t):
                continue
            self._read(i)
            members = self._members[own]
            flow = dynamics.block(members, {name: v[own] for name, v in self._values.items()})
            if flow.native is not None:
                flow.native.sharing = len(self._members)
            march = March(flow, self._timing, self._levels[i], pace, members)
            while not march.reached(step, t):
                steps = march.advance(t)
                self._levels[i], scheme = march.levels, steps[0].integrator
                self._read(i)
                stages = _STAGES.get(pace.method, 4)
                stages = scheme.stages(steps[0].dt) if pace.method == "chebyshev" else stages  # type: ignore[attr-defined]
                each = work_of(steps, stages * len(steps), dynamics.costs, lambda: dynamics.band)
                self.work += len(members) * each + _CALLS * stages * len(steps)
                if pause():
                    return all(self._timing.reached(one, step, t) for one in self._paces)
        return True
