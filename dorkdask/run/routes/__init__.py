"""The ways to take an ensemble or a matrix through time. Each is a `Route`."""

from ...model import Ensemble
from ..plan.job import Job
from ..plan.strategy import RouteName
from .full_order import FullOrderRoute
from .pilots.route import PilotRoute
from .progress import Destination
from .route import Route, Site
from .whole import FactorRoute, MatrixRoute

__all__ = ["Destination", "Route", "Site", "route_of"]

_OF_AN_ENSEMBLE: dict[RouteName, type[Route]] = {
    RouteName.PILOTS: PilotRoute,
    RouteName.FACTORS: FactorRoute,
    RouteName.DENSE: FullOrderRoute,
}
_OF_A_PROBLEM = _OF_AN_ENSEMBLE | {RouteName.DENSE: MatrixRoute}


def route_of(job: Job) -> type[Route]:
    """That of its present strategy."""
    return (_OF_AN_ENSEMBLE if isinstance(job.problem, Ensemble) else _OF_A_PROBLEM)[
        job.strategy.route
    ]
