"""A few steps on fixed modes: all that a follower needs of them, and how it takes them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra import Matrix
from ..caching import cached_property
from ..evaluation import Members, increments
from ..evaluation.native import jit
from ..integrators import Band, BlockFlow, LinearPart, Step
from ..integrators.native.step_list import has_plan
from .stepping import NativeSteps
from .terms import Inputs, ReducedNoise, ReducedTerm

GUARDS = 2
"""Modes are kept beyond those that the pilots need. A follower that uses them is unlike these."""

SMALL_MEMBER = 0.1
"""The error of a member is relative to at least this share of the usual norm."""


def lengths(A: np.ndarray) -> np.ndarray:
    """The norm of each real column."""
    return np.sqrt(np.einsum("ij,ij->j", A, A))


@dataclass(frozen=True)
class ReducedModel:
    """The reduced model of some steps.

    Attributes
    ----------
    entry, lost
        Map the coefficients of the window before to those of this one, and to what they lose.
    size
        The norm of a typical member's coefficients.
    wary
        Whether a term has a switch, so that its fit is checked at every stage, and not only in the
        last step.
    compiles
        Whether the ensemble has so many members that native code pays.
    marks
        The numbers of steps after which the coefficients are wanted too, in rising order.
    """

    rank: int
    entry: np.ndarray
    lost: np.ndarray
    steps: Sequence[Step]
    linear: np.ndarray | None
    rest: ReducedTerm | None
    noise: ReducedNoise | None
    levels: int
    size: float
    wary: bool
    compiles: bool = False
    marks: Sequence[int] = ()

    @cached_property
    def _linear(self) -> LinearPart:
        return LinearPart(() if self.linear is None else (Matrix(self.linear, self.linear.dtype),))

    @cached_property
    def _compiled(self) -> dict[int, NativeSteps | None]:
        """By the number of time levels that the first step gets."""
        return {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    @property
    def is_native(self) -> bool:
        """Whether its steps are to be compiled in this process."""
        return self.compiles and not jit.obstacle() and has_plan(self.steps[0])

    def _native(self, given: int) -> NativeSteps | None:
        if not self.is_native:
            return None
        if given not in self._compiled:
            try:
                self._compiled[given] = NativeSteps(self, given)
            except jit.NotCompiled:
                self._compiled[given] = None
        return self._compiled[given]

    def band(self) -> Band:
        """For solves with a follower's Jacobian matrix, which is full."""
        return Band(None, self.rank, None)

    def flow(self, parameters: Inputs) -> BlockFlow:
        """The equation of some followers, without its noise."""
        return BlockFlow(
            self.rest.bound(parameters) if self.rest else None,
            self._linear,
            band=self.band,
            uses_time=self.rest is not None and bool(self.rest.clocks),
        )

    def _noisy_flow(self, members: Members, parameters: Inputs, misfits: np.ndarray) -> BlockFlow:
        flow = self.flow(parameters)
        if (noise := self.noise) is not None:
            kick = noise.term.bound(parameters, misfits)

            def kicked(t: float, dt: float, z: np.ndarray) -> np.ndarray:
                step = round((t - noise.start) / dt)
                dW = increments(noise.seed, noise.processes, members, step, dt)
                return kick(flow.clipped(t), z, dW)

            flow.noise = kicked
        return flow

    def norms(self, z: np.ndarray) -> np.ndarray:
        """What each member's error is relative to."""
        return np.maximum(lengths(z), SMALL_MEMBER * self.size)

    def entered(self, levels: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        """The time levels on this window's modes, and what each member lost."""
        return [self.entry @ z for z in levels], lengths(self.lost @ levels[0])

    def advance(
        self, members: Members, parameters: Inputs, levels: list[np.ndarray], lost: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The time levels after the steps and then the states at the `marks`, and three signs of
        each member's error in them."""
        signs, marked = np.zeros((3, len(members))), list[np.ndarray]()
        if (native := self._native(len(levels))) is not None:
            levels, signs[0] = native(members, parameters, levels)
        else:
            flow = self._noisy_flow(members, parameters, signs[0])
            checked = self.rest.bound(parameters, signs[0]) if self.rest else None
            for count, step in enumerate(self.steps, 1):
                flow.watch = checked if self.wary or step is self.steps[-1] else None
                levels = [step.take(flow, *levels), levels[0]][: self.levels]
                marked += levels[:1] * (count in self.marks)
        np.sqrt(signs[0], out=signs[0])
        norms = self.norms(levels[0])
        signs[1], signs[2] = lengths(levels[0][-GUARDS:]) / norms, lost / norms
        return levels + marked, signs
