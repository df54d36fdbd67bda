"""A few steps on fixed modes: all that a follower needs of them, and how it takes them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from ..algebra import Matrix
from ..caching import cached_property
from ..evaluation import Kernel, Members, Sampled, increments
from ..integrators import Band, BlockFlow, LinearPart, Step
from .fusing import Fused, can_fuse

Inputs = dict[Hashable, np.ndarray]
Evaluate = Callable[..., np.ndarray]

GUARDS = 2
"""Modes are kept beyond those that the pilots need. A follower that uses them is unlike these."""


def lengths(A: np.ndarray) -> np.ndarray:
    """The norm of each real column."""
    return np.sqrt(np.einsum("ij,ij->j", A, A))


@dataclass(frozen=True)
class ReducedTerm:
    """A term of the equation on the coefficients.

    Attributes
    ----------
    clocks
        For each time that a stage may ask for, its graph and its place among that graph's times.
        It is empty if the time does not matter.
    """

    graphs: list[Sampled]
    clocks: dict[float, tuple[int, int, int]]

    @cached_property
    def _kernels(self) -> list[tuple[Kernel, Kernel]]:
        return [(Kernel([one.output]), Kernel([one.output, *one.misfits])) for one in self.graphs]

    def bound(self, parameters: Inputs, misfits: np.ndarray | None = None) -> Evaluate:
        """A function of the time, the coefficients and perhaps ``dW``, which gives a new array.

        It raises `misfits` to the square of how badly the terms' bases fit each member.
        """
        kernels = [pair[misfits is not None] for pair in self._kernels]
        functions = [kernel.bind(parameters) for kernel in kernels]

        def evaluate(t: float, z: np.ndarray, dW: np.ndarray | None = None) -> np.ndarray:
            which, inputs = 0, {"state": z, "dW": dW}
            if self.clocks:
                which, place, count = self.clocks[t]
                inputs["clock"] = np.eye(count, 1, -place)
            value, *parts = functions[which](inputs)
            if misfits is not None and parts:
                np.maximum(misfits, sum(np.einsum("ij,ij->j", A, A) for A in parts), out=misfits)
            if kernels[which].owns_result:
                return value
            return np.array(np.broadcast_to(value, z.shape), order="C")

        return evaluate


@dataclass(frozen=True)
class ReducedNoise:
    """The reduced noise, and what determines its increments."""

    term: ReducedTerm
    seed: int
    processes: int
    start: float


@dataclass(frozen=True)
class ErrorEstimator:
    """Turns signs of a follower's error into an estimate, as found from members with a known one.

    Attributes
    ----------
    weights
        For each sign, the error that a unit of it stands for.
    growth
        What the errors so far, with the window's own, are multiplied by.
    """

    weights: np.ndarray
    growth: float

    def __call__(self, before: np.ndarray, signs: np.ndarray) -> np.ndarray:
        own = lengths(self.weights[:, None] * signs)
        return np.minimum(np.nan_to_num(self.growth * (before + own), nan=1.0), 1.0)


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

    @cached_property
    def _linear(self) -> LinearPart:
        return LinearPart(() if self.linear is None else (Matrix(self.linear, self.linear.dtype),))

    @cached_property
    def _fused(self) -> Fused | None:
        """For all steps but the last, in which the fit of the terms is checked."""
        rest = self.rest
        if rest is None or rest.clocks or self.wary or len(self.steps) < 3:
            return None
        if not can_fuse(output := rest.graphs[0].output, self.steps):
            return None
        return Fused(output, self._linear, self.steps[0], self.levels)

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
        return np.maximum(lengths(z), 0.1 * self.size)

    def entered(self, levels: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
        """The time levels on this window's modes, and what each member lost."""
        return [self.entry @ z for z in levels], lengths(self.lost @ levels[0])

    def advance(
        self, members: Members, parameters: Inputs, levels: list[np.ndarray], lost: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """The time levels after the steps, and three signs of each member's error in them."""
        signs = np.zeros((3, len(members)))
        flow = self._noisy_flow(members, parameters, signs[0])
        checked = self.rest.bound(parameters, signs[0]) if self.rest else None
        steps = self.steps
        if self._fused is not None and len(levels) == self.levels:
            levels, steps = self._fused.bound(parameters)(levels, len(steps) - 1), steps[-1:]
        for step in steps:
            flow.watch = checked if self.wary or step is self.steps[-1] else None
            levels = [step.take(flow, *levels), levels[0]][: self.levels]
        np.sqrt(signs[0], out=signs[0])
        norms = self.norms(levels[0])
        signs[1], signs[2] = lengths(levels[0][-GUARDS:]) / norms, lost / norms
        return levels, signs
