"""The flows of an equation on one worker, which holds some rows of every member."""

from functools import partial

import numpy as np

from ..algebra import BlockOperator
from ..evaluation import Members, Slabs, System
from ..model import Ensemble, Values
from ..tall import Group, Slab
from .dynamics import Dynamics
from .flows.blocks import BlockFlow
from .linear.jacobian import Map
from .linear.linear_part import LinearPart


class SlabDynamics(Dynamics):
    """Stencils exchange halos. For a solve, each worker gets all rows of some of the members."""

    def __init__(self, whole: Dynamics, group: Group) -> None:
        system, start = whole.system, whole.system.problem.t_span[0]
        graphs = [term.at(start)[0] for term in (system.rest, system.noise) if term]
        self._whole, self._slabs = whole, Slabs(system.problem.layout, group, graphs)
        super().__init__(system.on(self._slabs))
        self.unmass = whole.unmass and _ByColumns(whole.unmass, self._slabs)
        self.linear = _SlabLinear(whole.linear, self.system, self.unmass)

    def _start(self, ensemble: Ensemble, members: Members, values: Values) -> np.ndarray:
        rows, own = self.meter.rows, self._slabs.columns(len(members))
        assert isinstance(rows, Slab)
        if not len(members[own]):
            return rows.from_columns(np.zeros((rows.total, 0)))
        return rows.from_columns(ensemble.start(members[own], _some(values, own)))

    def block(self, members: Members, values: Values) -> BlockFlow:
        flow, own = super().block(members, values), self._slabs.columns(len(members))
        rows, shape = self.meter.rows, (self.meter.rows.total,) * 2
        assert isinstance(rows, Slab)

        def resolvent(t: float, X: np.ndarray, h: float) -> Map:
            typical, columns = rows.whole(self.meter.typical(X)), rows.to_columns(X)
            solve: Map = np.copy
            if columns.shape[1]:
                whole = self._whole.block(members[own], _some(values, own))
                whole.bounds = flow.bounds
                solve = whole.resolvent(t, columns, h, typical)
            return partial(self._slabs.mapped, solve, shape)

        flow.resolvent = resolvent  # type: ignore[assignment, method-assign]
        return flow


def _some(values: Values, members: slice) -> Values:
    return {name: v[members] for name, v in values.items()}


class _ByColumns(BlockOperator):
    def __init__(self, operator: BlockOperator, slabs: Slabs) -> None:
        super().__init__(operator.dtype, operator.shape)
        self._operator, self._slabs = operator, slabs

    def act(self, V: np.ndarray, adjoint: bool) -> np.ndarray:
        return self._slabs.mapped(lambda B: self._operator.act(B, adjoint), self.shape, V)


class _SlabLinear(LinearPart):
    def __init__(self, whole: LinearPart, system: System, unmass: BlockOperator | None) -> None:
        super().__init__(whole.matrices)
        self._whole, self._system, self._unmass = whole, system, unmass

    def __call__(self, X: np.ndarray) -> np.ndarray:
        product = self.times_mass(X)
        return product if self._unmass is None else self._unmass.act(product, False)

    def times_mass(self, X: np.ndarray) -> np.ndarray:
        return self._system.linear_term(X) if self.matrices else np.zeros_like(X)

    def solve(self, h: float, X: np.ndarray) -> np.ndarray:
        return self._by_columns(partial(self._whole.solve, h), X)

    def phi(self, k: int, h: float, X: np.ndarray) -> np.ndarray:
        return self._by_columns(partial(self._whole.phi, k, h), X)

    def _by_columns(self, function: Map, X: np.ndarray) -> np.ndarray:
        if not self.matrices:
            return function(X)
        return self._system.partition.mapped(function, self.matrices[0].shape, X)
