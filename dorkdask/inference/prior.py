"""An ensemble's distributions, as a map from independent standard normal numbers.

In those numbers every prior is the same, and has no bounds.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..errors import DorkValueError
from ..model import Ensemble
from ..parameters import RandomField
from ..parameters.distributions import Elliptical, Law
from ..parameters.sources import Drawn, Table
from .full_order import Arrays

_TAIL = 5.0
"""Further out, a probability near 1 has lost half its digits, and the upper tail's is used."""

_BELOW_ONE, _ABOVE_ZERO = 1 - 2.0**-53, 1e-300


@dataclass(frozen=True)
class _Parameter:
    law: Law
    given: object
    columns: slice

    def __call__(self, normals: np.ndarray) -> np.ndarray:
        law, z = self.law, normals[:, self.columns]
        if isinstance(self.given, RandomField):
            return z.copy()
        if isinstance(law, Elliptical) and math.isinf(law.df):
            return law.center + z @ law.root
        values = law(np.clip(special.ndtr(z), _ABOVE_ZERO, _BELOW_ONE))
        upper = getattr(self.given, "isf", None) or getattr(self.given, "iccdf", None)
        if upper is not None and len(far := np.flatnonzero((z > _TAIL).any(axis=1))):
            own = z[far].reshape(-1, *law.shape)
            tail = upper(np.maximum(special.ndtr(-own), _ABOVE_ZERO))
            values[far] = np.where((own > _TAIL) & np.isfinite(tail), tail, values[far])
        return values


class Prior:
    """A parameter that has one value for all members is held at that.

    Attributes
    ----------
    width
        The normal numbers of a member.
    free
        The parameters that they decide.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        self.width, self._names = 0, list(ensemble.parameters)
        self.free: dict[str, _Parameter] = {}
        self._held: Arrays = {}
        for name, given in ensemble.parameters.items():
            source = ensemble.drawn.source(name)
            if isinstance(source, Drawn):
                columns = slice(self.width, self.width + source.law.width)
                self.free[name], self.width = _Parameter(source.law, given, columns), columns.stop
            elif not isinstance(source, Table):
                raise DorkValueError(
                    f"the prior of {name!r} can only be sampled, and calibrate needs its density; "
                    "give a distribution that has a quantile function, or compute it in derived"
                )
            elif (source.rows == source.rows[0]).all():
                self._held[name] = source.rows[:1]
            else:
                raise DorkValueError(
                    f"the prior of {name!r} is given as bare values, and calibrate needs its "
                    "density; give a distribution, such as scipy.stats.uniform(low, width)"
                )
        if not self.free:
            raise DorkValueError(
                f"the parameters {self._names} are given as bare values, and calibrate needs the "
                "density of a prior; give a distribution for each that is to be fitted"
            )

    def __call__(self, normals: np.ndarray) -> Arrays:
        """The parameters, for a row of normal numbers for each member."""
        free, held = self.free, self._held
        return {
            name: free[name](normals) if name in free else np.repeat(held[name], len(normals), 0)
            for name in self._names
        }
