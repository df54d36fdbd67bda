"""Choose the scheme for a model, from its stiffness and from counts of the work."""

import math
from dataclasses import dataclass

import numpy as np

from ..flows.blocks import BlockFlow
from ..flows.flow import Integrator
from ..schemes.chebyshev import MOST_STAGES, Chebyshev
from ..schemes.dork import GdDORK
from ..schemes.dormand_prince import DormandPrince
from ..schemes.imex import IMEX
from ..schemes.rosenbrock import Rosenbrock

# How far along the negative axis an explicit step reaches. Along the imaginary one, that of
# Dormand and Prince amplifies beyond the second number. The classical one reaches 2.83, but the
# largest eigenvalue may be a fifth above its estimate.
_REACH, _TURNING, _CLASSICAL = 3.0, 1.5, 2.35

_RESONANT = 0.5
"""Beyond this turn in a step, IMEX(4) amplifies waves that both of its parts turn the same way."""

REASONS = {
    "explicit": "DormandPrince(), because no stiffness limits its step enough to matter",
    "classical": "GdDORK(4), the classical Runge-Kutta scheme, which is stable for fast waves",
    "imex": "IMEX(4), which is implicit in the stiff linear terms",
    "chebyshev": "Chebyshev(), a stabilised explicit scheme, for stiff diffusion",
    "rosenbrock": "Rosenbrock(), which is implicit in each member's own stiff terms",
    "lsoda": "SciPy's LSODA, which calls a stiff model least often",
}


@dataclass(frozen=True)
class Costs:
    """For one member, in the time that adding two entries of an array takes.

    Attributes
    ----------
    followers
        What each stage costs besides, because reduced members repeat it.
    sums
        For each row of a stage.
    """

    size: int
    rest: float
    linear: float
    solve: float
    followers: float = 0.0
    sums: float = 10.0

    @property
    def explicit(self) -> float:
        """Of a stage without a solve, and of the sums that it takes part in."""
        return self.rest + self.linear + self.sums * self.size


def scheme(name: str, radius: float) -> Integrator:
    """The integrator for one of `REASONS`."""
    if name == "chebyshev":
        return Chebyshev(radius)
    schemes: dict[str, Integrator] = {
        "explicit": DormandPrince(),
        "classical": GdDORK(4),
        "imex": IMEX(4),
        "rosenbrock": Rosenbrock(),
    }
    return schemes[name]


def choose(
    flow: BlockFlow, t: float, X: np.ndarray, costs: Costs, current: str, dt: float, longest: float
) -> tuple[str, float, float]:
    """The cheapest scheme from here on, a bound on the eigenvalues, and its stable step or zero.

    `dt` is the step of the `current` scheme, and `longest` a guess of what accuracy allows.
    """
    radius, real = flow.stiffness(t, X, whole=True)
    reach = _REACH if real else _TURNING
    if radius * longest < reach:
        return "explicit", 1.2 * radius, radius and reach / radius
    stable = {"explicit": reach / radius, "classical": _CLASSICAL / radius}
    limits = stable.copy()
    if flow.linear.matrices:
        rest, damped = flow.stiffness(t, X, whole=False)
        limits["imex"] = _REACH / rest if rest else math.inf
        if not (real or damped) and rest * longest > _RESONANT and _untamed(flow, t, X, rest):
            limits["imex"] = stable["imex"] = _RESONANT / rest
    # The step that accuracy would allow a scheme of high order.
    held_back = dt > limits.get(current, math.inf) / 2
    slower = {"chebyshev": 3, "rosenbrock": 2, "classical": 2}
    h = min(dt * (30 if held_back else slower.get(current, 1)), longest) if current else longest
    stage = costs.rest + costs.linear + 8 * costs.size + costs.followers
    rates = {"explicit": 6 * stage / min(h, limits["explicit"])}
    if flow.linear.matrices:
        solve = costs.solve * (flow.native.solve_share if flow.native else 1)
        implicit = costs.rest + solve + 14 * costs.size + 1.5 * costs.followers
        rates["imex"] = 6 * implicit / min(h, limits["imex"])
    if real:
        short = min(h / slower["chebyshev"], MOST_STAGES**2 / (2 * radius))
        rates["chebyshev"] = (2 + math.sqrt(2 * short * radius)) * stage / short
    else:
        rates["classical"] = 5 * stage / min(h / slower["classical"], limits["classical"])
    if (band := flow.band()) is not None:
        forming, solving = band.costs(costs.rest + costs.linear)
        step = forming + 4 * (stage + solving) + 40 * costs.followers
        rates["rosenbrock"] = step * slower["rosenbrock"] / h
    if current in rates:
        rates[current] /= 1.3
    best = min(rates, key=rates.__getitem__)
    return best, 1.2 * radius, stable.get(best, 0.0)


def stable_for_waves(flow: BlockFlow, t: float, X: np.ndarray) -> float:
    """The longest step at which `DormandPrince` amplifies no wave, or 0 if the fastest are
    damped."""
    radius, real = flow.stiffness(t, X, whole=True)
    return 0.0 if real or not radius else _TURNING / radius


def _untamed(flow: BlockFlow, t: float, X: np.ndarray, rest: float) -> bool:
    """Whether `rhs` is as fast on smooth states as on rough ones, as a potential is."""
    return flow.stiffness(t, X, whole=False, h=2.0 ** -round(math.log2(rest)))[0] > rest / 2


def for_fixed_step(
    flow: BlockFlow, t: float, X: np.ndarray, dt: float, costs: Costs, dense: bool
) -> Integrator:
    """A scheme of order 2 or more that is stable with this step, judged at the start."""
    radius, real = flow.stiffness(t, X, whole=True)
    if flow.linear.matrices and flow.stiffness(t, X, whole=False)[0] * dt <= 1.5:
        return IMEX()
    if radius * dt <= 1.5:
        return GdDORK()
    chebyshev = Chebyshev.above(radius)
    stage = costs.rest + costs.linear + 8 * costs.size
    if dense and (band := flow.band()) is not None:
        forming, solving = band.costs(costs.rest + costs.linear)
        if not real or forming + 4 * (stage + solving) < chebyshev.stages(dt) * stage:
            return Rosenbrock()
    return chebyshev if real else IMEX() if flow.linear.matrices else GdDORK()
