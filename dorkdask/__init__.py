"""Dynamical low-rank approximation on Dask, saved as xarray datasets in Zarr."""

from importlib.metadata import version as _version

from . import analysis, measures, problems  # noqa: F401 (analysis registers ds.dork)
from .algebra import LowRank
from .analysis.decompose import decompose
from .errors import (
    BlowUpError,
    ClusterError,
    DorkError,
    DorkTypeError,
    DorkValueError,
    DorkWarning,
    Stopped,
    StoreError,
)
from .inference import Calibration, Surrogate, assimilate, calibrate, surrogate
from .integrators import (
    BUG,
    DORK,
    IMEX,
    CrankNicolsonLeapfrog,
    ExponentialRK,
    GdDORK,
    ProjectedRK,
    ProjectorSplitting,
    SoDORK,
    Tableau,
)
from .model import (
    Crossing,
    Ensemble,
    Forcing,
    Integral,
    Peak,
    Problem,
    RandomField,
    linear_map,
    pointwise,
)
from .retractions import (
    Adaptive,
    ClassicPerturbative,
    GradientDescent,
    Perturbative,
    Robust,
    SubspaceIteration,
    TruncatedSVD,
    compress,
    discover_rank,
    retract,
)
from .run import monte_carlo, solve
from .store import open_trajectory

__version__ = _version("dorkdask")

__all__ = [
    "BUG",
    "DORK",
    "IMEX",
    "Adaptive",
    "BlowUpError",
    "Calibration",
    "ClassicPerturbative",
    "ClusterError",
    "CrankNicolsonLeapfrog",
    "Crossing",
    "DorkError",
    "DorkTypeError",
    "DorkValueError",
    "DorkWarning",
    "Ensemble",
    "ExponentialRK",
    "Forcing",
    "GdDORK",
    "GradientDescent",
    "Integral",
    "LowRank",
    "Peak",
    "Perturbative",
    "Problem",
    "ProjectedRK",
    "ProjectorSplitting",
    "RandomField",
    "Robust",
    "SoDORK",
    "Stopped",
    "StoreError",
    "SubspaceIteration",
    "Surrogate",
    "Tableau",
    "TruncatedSVD",
    "assimilate",
    "calibrate",
    "compress",
    "decompose",
    "discover_rank",
    "linear_map",
    "measures",
    "monte_carlo",
    "open_trajectory",
    "pointwise",
    "problems",
    "retract",
    "solve",
    "surrogate",
]
