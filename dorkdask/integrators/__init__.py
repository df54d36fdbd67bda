"""Time integrators, each written once for low-rank and full-order states, and their control."""

from .control.choice import REASONS, Costs, for_fixed_step
from .control.factor_choice import for_matrix, for_members
from .control.march import Collapse, March, NotFinite
from .control.schedule import Schedule
from .control.steps import Pace, Step, Timing, work_of
from .dynamics import Dynamics
from .flows.blocks import BlockFlow
from .flows.factored import FactorFlow, Units
from .flows.flow import Flow, Integrator, LowRankFlow, S, Slope, State, dense_value, evaluated
from .flows.meter import Meter, rms
from .flows.nonlinear import Nonlinear
from .linear.jacobian import Band
from .linear.linear_part import LinearPart
from .schemes.bug import BUG
from .schemes.chebyshev import Chebyshev
from .schemes.dork import DORK, GdDORK, SoDORK
from .schemes.dormand_prince import DormandPrince
from .schemes.exponential import ExponentialRK
from .schemes.imex import IMEX, CrankNicolsonLeapfrog
from .schemes.loop import Loop
from .schemes.noisy import Noisy
from .schemes.projected import ProjectedRK
from .schemes.projector_splitting import ProjectorSplitting
from .schemes.runge_kutta import Tableau
from .slab_dynamics import SlabDynamics

__all__ = [
    "BUG",
    "DORK",
    "IMEX",
    "REASONS",
    "Band",
    "BlockFlow",
    "Chebyshev",
    "Collapse",
    "Costs",
    "CrankNicolsonLeapfrog",
    "DormandPrince",
    "Dynamics",
    "ExponentialRK",
    "FactorFlow",
    "Flow",
    "GdDORK",
    "Integrator",
    "LinearPart",
    "Loop",
    "LowRankFlow",
    "March",
    "Meter",
    "Noisy",
    "Nonlinear",
    "NotFinite",
    "Pace",
    "ProjectedRK",
    "ProjectorSplitting",
    "S",
    "Schedule",
    "SlabDynamics",
    "Slope",
    "SoDORK",
    "State",
    "Step",
    "Tableau",
    "Timing",
    "Units",
    "dense_value",
    "evaluated",
    "for_fixed_step",
    "for_matrix",
    "for_members",
    "rms",
    "work_of",
]
