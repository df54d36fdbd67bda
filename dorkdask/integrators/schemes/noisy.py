"""Noise, added to any one-step integrator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from ...retractions import SubspaceIteration
from ..flows.blocks import BlockFlow
from ..flows.factored import FactorFlow
from ..flows.flow import Flow, Integrator, State


@dataclass(frozen=True)
class Noisy:
    """Add ``Σ gₖ ΔWₖ``, with `g` from the start of the step as in Itô's sense, and then step.

    The strong order is 1/2, or 1 for additive noise, and the weak order is 1.
    """

    integrator: Integrator

    one_step: ClassVar[bool] = True

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        noise: Callable | None = flow.noise if isinstance(flow, BlockFlow | FactorFlow) else None
        assert noise is not None
        kicked = flow.move(X, X + noise(t, dt, X), SubspaceIteration(), final=False)
        return self.integrator.step(flow, t, dt, kicked, None)
