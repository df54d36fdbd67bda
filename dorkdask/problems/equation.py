"""What a `Problem` and an `Ensemble` have in common."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .. import checks
from ..algebra.matrix import Matrix
from ..errors import DorkTypeError, DorkValueError
from ..integrators.linear_part import checked_matrices

RESERVED = frozenset(
    ["time", "mode", "modes", "coefficients", "singular_values", "n_modes", "field", "member"]
) | {"discarded", "sampling_error"}


def check_name(kind: str, name: Any, taken: Any = ()) -> None:
    """Refuse a name that cannot label a variable of the result."""
    if not isinstance(name, str) or not name or name[0] in "_." or "/" in name or "\\" in name:
        raise DorkValueError(f"{name!r} cannot name a {kind}; use text that starts with a letter")
    if name in RESERVED or name in taken:
        raise DorkValueError(f"the result already has a variable {name!r}; rename that {kind}")


@dataclass(frozen=True, eq=False, repr=False)
class Equation:
    """``dX/dt = linear @ X + rhs`` over `t_span`, with labels for the result."""

    rhs: Callable[..., Any] | None
    initial: Any
    t_span: tuple[float, float]
    _: KW_ONLY
    linear: Any = None
    coords: Mapping[str, Any] | None = None
    name: str = "u"
    attrs: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.rhs is not None and not callable(self.rhs):
            raise DorkTypeError(f"rhs is a {type(self.rhs).__name__}; it must be a function")
        if np.shape(self.t_span) != (2,):
            raise DorkValueError(f"t_span={self.t_span!r} must be a pair (start, end)")
        start, end = (checks.real("t_span", t) for t in self.t_span)
        if not start < end:
            raise DorkValueError(f"t_span={self.t_span!r} must end after it starts")
        object.__setattr__(self, "t_span", (start, end))
        for label in ("coords", "attrs"):
            if not isinstance(getattr(self, label), Mapping | None):
                raise DorkTypeError(f"{label} must be a dict, with names as its keys")

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns of the state."""
        raise NotImplementedError

    @cached_property
    def _matrices(self) -> tuple[Matrix, ...]:
        return checked_matrices(self.linear)

    @property
    def _labels(self) -> Mapping[str, Any]:
        return self.coords or {}

    @cached_property
    def _coordinates(self) -> dict[str, xr.Variable]:
        variables = {}
        for name, given in self._labels.items():
            check_name("coordinate", name)
            values = np.asarray(given)
            if values.ndim != 1 or not values.size:
                raise DorkValueError(f"coords[{name!r}] has shape {values.shape}; it must be 1-D")
            variables[name] = xr.Variable(name, values, dict(getattr(given, "attrs", {})))
        return variables

    @property
    def _grid(self) -> dict[str, int]:
        """The sizes of the coordinates."""
        return {name: variable.size for name, variable in self._coordinates.items()}

    def _check_linear(self) -> None:
        for A, size, side in zip(self._matrices, self.shape, ("rows", "columns"), strict=False):
            if A.shape[0] != size:
                raise DorkValueError(f"linear has shape {A.shape}, but the state has {size} {side}")

    def _check_sides(self, rows: Mapping[str, int], columns: str) -> None:
        """Refuse a labelled initial state that would come back transposed."""
        dims: Any = getattr(self.initial, "dims", ())
        if len(dims) == 2 and (dims[0] == columns or dims[1] in rows):
            raise DorkValueError(
                f"initial has the dimensions {dims}, but the rows are {list(rows)} and the columns "
                f"{columns!r}; pass initial.T, or change coords"
            )

    def _describe(self, *details: str) -> str:
        start, end = self.t_span
        linear = {0: [], 1: ["linear A"], 2: ["linear (A, B)"]}[len(self._matrices)]
        parts = ", ".join([*details, *linear, f"t from {start:g} to {end:g}"])
        return f"<{type(self).__name__} {self.name}: {parts}>"


def points_in(grid: Mapping[str, int]) -> int:
    """The number of points of a grid."""
    return math.prod(grid.values())
