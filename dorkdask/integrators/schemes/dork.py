"""The Dynamically Orthogonal Runge-Kutta schemes of Charous and Lermusiaux."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import ClassVar

from ...algebra import LowRank, Operator
from ...retractions import (
    ClassicPerturbative,
    GradientDescent,
    Perturbative,
    Retraction,
    Robust,
    SubspaceIteration,
    check_retraction,
)
from ..flows.flow import Flow, Slope, State
from .runge_kutta import RungeKutta, weighted


@dataclass(frozen=True, repr=False)
class GdDORK(RungeKutta):
    """Gradient-descent DORK: each stage is retracted from the point of the stage before.

    It is robust to small singular values, and is the default without a `linear` part.

    Parameters
    ----------
    order : int
        1 to 4. By default 2, or the order of `tableau`.
    tableau : Tableau, optional
    retraction : retraction, optional
        By default one robust retraction for each stage, or two where the order needs it, and a
        sweep in its place while some mode is empty. The automatic variant is
        ``GradientDescent(Robust(), tol=...)``.

    References
    ----------
    Charous and Lermusiaux (2022, doi:10.48550/arXiv.2211.07852).

    Examples
    --------
    >>> decay = dk.Problem(lambda t, X: -X, np.ones((3, 2)), (0, 1))
    >>> ds = dk.solve(decay, GdDORK(4), dt=0.1, rank=1)
    >>> round(float(ds.dork.field()[-1].mean()), 5)
    0.36788
    """

    _: KW_ONLY
    retraction: Retraction | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.retraction is not None:
            check_retraction("retraction", self.retraction)

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        Y, slopes, reached = X, [], 0.0
        for weights, final in self.stages():
            slopes.append(flow.derivative(t + reached * dt, Y))
            # One retraction over a distance of O(dt) errs by O(dt²), which order 2 can afford in
            # a stage but not in the result.
            twice = self.order > 2 or (self.order == 2 and final and reached != 1)
            # The robust retraction misses the part of a step that lies in empty modes.
            empty = isinstance(Y, LowRank) and Y.has_mode_below(100)
            inner = SubspaceIteration() if empty else Robust()
            retraction = self.retraction or (GradientDescent(inner, 2) if twice else inner)
            Y = flow.move(Y, X + weighted(weights, slopes, dt), retraction, final)
            reached = sum(weights)
        return Y


@dataclass(frozen=True, repr=False)
class SoDORK(RungeKutta):
    """Stable, optimal DORK: the step is a series in Δt, inside the optimal perturbative retraction.

    The series needs steps that are smaller than the smallest singular value, and warns otherwise.

    Parameters
    ----------
    order : int
        1 to 4. By default 2, or the order of `tableau`.
    tableau : Tableau, optional

    References
    ----------
    Charous and Lermusiaux (2022, doi:10.48550/arXiv.2211.07852).

    Examples
    --------
    >>> SoDORK(3)
    SoDORK(order=3)
    """

    _series: ClassVar[type] = Perturbative

    def step(self, flow: Flow, t: float, dt: float, X: State, previous: State | None) -> State:
        Y, slopes, time = X, [], t
        for weights, final in self.stages():
            slopes.append(flow.derivative(time, Y))
            order = self.order if final else max(self.order - 1, 1)
            retraction = partial(self._retract, order, slopes[0], dt * sum(weights))
            Y = flow.move(X, X + weighted(weights, slopes, dt), retraction, final)
            time = t + sum(weights) * dt
        return Y

    def _retract(
        self, order: int, slope: Slope, length: float, X: LowRank, step: Operator
    ) -> LowRank:
        """Split the step into an Euler step, of order Δt, and the rest, of order Δt²."""
        euler = length * slope
        return self._series(order).expand(X, [euler, step - euler])


@dataclass(frozen=True, repr=False)
class DORK(SoDORK):
    """Classic DORK: as `SoDORK`, with `ClassicPerturbative`. It can overshoot, and then warns.

    Parameters
    ----------
    order : int
        1 to 4. By default 2, or the order of `tableau`.
    tableau : Tableau, optional

    References
    ----------
    Charous and Lermusiaux (2022, doi:10.48550/arXiv.2211.07852).

    Examples
    --------
    >>> DORK()
    DORK(order=2)
    """

    _series: ClassVar[type] = ClassicPerturbative
