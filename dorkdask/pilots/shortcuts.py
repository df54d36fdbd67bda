"""Cheaper steps for the followers than those that the pilots took.

The modes leave out the fastest motions of the grid. So where stiffness has held the pilots back,
or has made them solve with a Jacobian matrix, an explicit scheme often does for the followers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from ..integrators import BlockFlow, Chebyshev, DormandPrince, LinearPart, Step, Timing
from ..reduced.model import Inputs, ReducedModel, lengths
from .policy import POLICY

# What one Dormand-Prince step reaches along the negative axis, and along the imaginary one.
_REAL, _IMAGINARY = 3.2, 1.5


@dataclass(frozen=True)
class Retiming:
    """Steps of one scheme, with `density` of them for each of the pilots', or more if unstable."""

    scheme: DormandPrince | Chebyshev
    density: float
    steps: list[Step]

    @property
    def stages(self) -> int:
        """In all steps."""
        return sum(self.scheme.stages(step.dt) for step in self.steps)


def spectrum(model: ReducedModel, parameters: Inputs, states: Sequence[np.ndarray]) -> np.ndarray:
    """The eigenvalues of some members' Jacobian matrices, at a window's start and end."""
    rank, count, (first, last) = model.rank, states[0].shape[1], (model.steps[i] for i in (0, -1))
    copies = {name: np.tile(values, rank + 1) for name, values in parameters.items()}
    flow, nudge, found = model.flow(copies), 1e-7 * model.size, []
    nudges = np.repeat(nudge * np.eye(rank, rank + 1, 1), count, axis=1)
    for step, t, z in zip((first, last), (first.t, last.t + last.dt), states, strict=True):
        flow.bounds = step.bounds
        slopes = flow.derivative(t, np.tile(z, rank + 1) + nudges).reshape(rank, rank + 1, count)
        found.append((slopes[:, 1:] - slopes[:, :1]).T / nudge)
    J = np.concatenate(found)
    return np.linalg.eigvals(J).ravel() if np.isfinite(J).all() else np.array([math.inf])


def shortcuts(
    model: ReducedModel, eigenvalues: np.ndarray, most: float, timing: Timing
) -> Iterator[Retiming]:
    """Those that should be stable, and have at most so many stages."""
    radius, turning = (
        POLICY.spectrum_margin * float(abs(A).max()) for A in (eigenvalues, eigenvalues.imag)
    )
    duration = sum(step.dt for step in model.steps)
    if not duration * radius < most**2:
        return
    # Rounded up, so that rounding errors do not decide the steps.
    radius, turning = (2 ** (math.ceil(8 * math.log2(r + 1e-300)) / 8) for r in (radius, turning))
    explicit = 1 / math.hypot(radius / _REAL, turning / _IMAGINARY)
    for scheme, stable in ((DormandPrince(), explicit), (Chebyshev(radius), 0.5 / turning)):
        longest = min(stable, timing.longest)
        # A follower that passes a threshold alone is noticed only at its stages.
        for density in 2 ** np.arange(-1 if model.wary else -5, 2.5, 0.5):
            if duration > most * longest:
                break
            steps = [Step(scheme, *place) for place in _resampled(model.steps, density, longest)]
            if (shortcut := Retiming(scheme, density, steps)).stages > most:
                break
            yield shortcut


def _resampled(
    steps: Sequence[Step], density: float, longest: float
) -> Iterator[tuple[float, float, tuple[float, float]]]:
    """Steps that are short where the given ones are, and end at the same jumps."""
    for bounds, group in groupby(steps, lambda step: step.bounds):
        own = list(group)
        ends = [*(step.t for step in own), own[-1].t + own[-1].dt]
        needs = np.cumsum([0, *(max(density, step.dt / longest) for step in own)])
        count = max(math.ceil(needs[-1] - 1e-6), 1)
        for a, b in pairwise(np.interp(np.linspace(0, needs[-1], count + 1), needs, ends).tolist()):
            yield a, b - a, bounds


def cheapest(
    candidates: Iterator[Retiming], excess: Callable[[Retiming], float]
) -> Retiming | None:
    """The first, by its stages, whose error is within what is allowed."""
    left = sorted(candidates, key=lambda one: (one.stages, -one.density))
    for _ in range(POLICY.shortcut_tries):
        if not left:
            break
        tried = left.pop(0)
        if (missed := excess(tried)) <= 1:
            return tried
        needed = len(tried.steps) * min(missed ** (1 / tried.scheme.error_order), 8)
        left = [one for one in left if one.scheme != tried.scheme or len(one.steps) >= needed]
    return None


def _attempted(step: Step, flow: BlockFlow, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    assert isinstance(step.integrator, DormandPrince | Chebyshev)
    flow.bounds = step.bounds
    after, error = step.integrator.attempt(flow, step.t, step.dt, z)
    return np.asarray(after), np.asarray(error)


def with_error(model: ReducedModel, parameters: Inputs, z: np.ndarray) -> tuple[np.ndarray, float]:
    """Some members after the steps, and the largest estimate of a step's relative error."""
    flow, errors = model.flow(parameters), []
    for step in model.steps:
        z, error = _attempted(step, flow, z)
        errors.append(lengths(error) / model.norms(z))
    return z, float(np.max(errors))


def times_of(model: ReducedModel, steps: Sequence[Step]) -> list[float]:
    """Those at which the steps evaluate the model."""
    times: dict[float, None] = {}

    def noted(t: float, X: np.ndarray) -> np.ndarray:
        times[t] = None
        return np.zeros_like(X)

    for step in steps:
        flow, z = BlockFlow(noted, LinearPart(()), band=model.band), np.zeros((model.rank, 1))
        step.take(flow, z)
        times |= dict.fromkeys(flow.clipped(t) for t in (step.t, step.t + step.dt))
    return list(times)
