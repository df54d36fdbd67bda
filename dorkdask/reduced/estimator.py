"""The estimate of each follower's error.

`ErrorEstimator` scales what is known of the pilots' errors to members like them. `Checks` finds the
errors of members that are unlike all of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..caching import cached_property
from ..evaluation import Kernel, Members, as_real, compile
from ..graph.nodes import Node
from .model import SMALL_MEMBER, ReducedModel, lengths
from .single_pass import SinglePass
from .terms import Inputs

_IN_CACHE = 2**16
"""So many entries of a residual are computed at a time."""

_ASTRAY = 1e100
"""Stands for the error of a member whose state is not finite."""


@dataclass(frozen=True)
class ErrorEstimator:
    """Turns signs of a follower's error into an estimate, as found from members with a known one.

    Attributes
    ----------
    weights
        For each sign, the error that a unit of it stands for.
    growth
        What the errors so far, with the window's own, are multiplied by.
    ceiling, lasting
        An error above the first is of a kind that no known member has, and need not be damped as
        theirs are. The share `lasting` of it stays, which is less than 1 if all fields grow.
    """

    weights: np.ndarray
    growth: float
    ceiling: float = 1.0
    lasting: float = 1.0

    def added(self, signs: np.ndarray) -> np.ndarray:
        """What the window adds."""
        return lengths(self.weights[:, None] * signs)

    def __call__(self, before: np.ndarray, signs: np.ndarray) -> np.ndarray:
        kept = max(self.lasting - self.growth, 0) * np.maximum(before - self.ceiling, 0)
        errors = self.growth * (before + self.added(signs)) + kept
        return np.fmin(errors, 1.0)


@dataclass(frozen=True)
class Residual:
    """What is left, at some rows, when a follower is put into the equation at full order.

    Attributes
    ----------
    output
        A graph of the coefficients. Its norm is a rate at which they err.
    samples
        Its further inputs at some times, and the duration that each stands for.
    harmless
        Rows for the directions in which the pilots have a residual and yet little error, as stiff
        terms damp it. The square of the product with it does not count.
    strict
        Whether NaN is an error. It is not if the modes take the known members out of the model's
        domain too, as under a root of a field that is nearly zero.
    members
        How many a run checks with residuals of this form, which share their native code.
    """

    output: Node
    samples: Sequence[tuple[Inputs, float]]
    harmless: np.ndarray | None = None
    strict: bool = True
    members: int = 0

    @cached_property
    def _native(self) -> SinglePass:
        members = self.members * (len(self.samples) == 1)
        return SinglePass(self.output, members, True, self.harmless, self.strict)

    @cached_property
    def _kernel(self) -> Kernel:
        return compile([self.output])

    def values(self, parameters: Inputs, z: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """For each sample, real columns for the members or one for all, and the duration."""
        evaluate = self._kernel.bind(parameters)
        for inputs, duration in self.samples:
            # Unlike the time, an increment is taken to have a column for each member.
            noise: Inputs = {"dW": np.tile(inputs["dW"], z.shape[1])} if "dW" in inputs else {}
            r = as_real(evaluate({"state": z, **inputs, **noise})[0])
            yield (r if self.strict else np.nan_to_num(r, posinf=0, neginf=0)), duration

    def __call__(self, parameters: Inputs, z: np.ndarray) -> np.ndarray:
        """For each member, the integral of its norm over the time."""
        inputs, duration = self.samples[0]
        if (sums := self._native({**parameters, **inputs, "state": z}, z.shape[1])) is not None:
            return duration * np.sqrt(np.maximum(sums[0] - sums[1], 0))
        total, width = np.zeros(z.shape[1]), max(_IN_CACHE // self.output.size, 32)
        for first in range(0, len(total), width):
            own = slice(first, first + width)
            for r, duration in self.values(*_some(parameters, own, z)):
                squares = np.einsum("ij,ij->j", r, r)
                if self.harmless is not None:
                    squares = np.maximum(squares - lengths(self.harmless @ r) ** 2, 0)
                total[own] += duration * np.sqrt(squares)
        return total


@dataclass(frozen=True)
class Checks:
    """Three measures of a follower's error in a window, which need no pilot to be like it.

    They are the residuals, the change when the steps are halved, and what it lost on entry.

    Attributes
    ----------
    weight
        The error that a unit of the `residuals` stands for.
    halved, suspect
        The model with steps half as long. Members take it too if the estimate of what the window
        adds to their error is at least `suspect`.
    fields
        If there are several, for each a matrix whose product with coefficients has its norm.
    usual
        For each measure, the part that the `ErrorEstimator` and the witnesses account for.
    """

    residuals: Sequence[Residual]
    weight: float
    halved: ReducedModel | None
    suspect: float
    fields: Sequence[np.ndarray]
    usual: np.ndarray

    def norms(self, model: ReducedModel, z: np.ndarray) -> np.ndarray:
        """What the measures are relative to. They may belong to a member's smallest field."""
        if not self.fields:
            return model.norms(z)
        return np.maximum(np.min([lengths(R @ z) for R in self.fields], axis=0), SMALL_MEMBER)

    def measures(
        self,
        members: Members,
        parameters: Inputs,
        ends: tuple[np.ndarray, np.ndarray],
        added: np.ndarray,
    ) -> np.ndarray:
        """The first two, from the coefficients at the `ends` of the window, and in their units."""
        found, (first, last) = np.zeros((2, len(members))), ends
        for residual in self.residuals:
            found[0] += self.weight * residual(parameters, last)
        if self.halved is not None and len(own := np.flatnonzero(added >= self.suspect)):
            some, z = _some(parameters, own, first)
            (z,), _ = self.halved.advance(np.asarray(members)[own], some, [z], np.zeros(len(own)))
            found[1, own] = lengths(z - last[:, own])
        return found

    def unusual(self, measures: np.ndarray) -> np.ndarray:
        """The error that is beyond the estimator, from all three measures made relative."""
        return np.fmin(np.maximum(measures - self.usual[:, None], 0).sum(axis=0), _ASTRAY)


def _some(parameters: Inputs, own: slice | np.ndarray, z: np.ndarray) -> tuple[Inputs, np.ndarray]:
    some = {name: np.ascontiguousarray(values[:, own]) for name, values in parameters.items()}
    return some, np.ascontiguousarray(z[:, own])
