"""The parameters that the filter updates, as unbounded numbers."""

import math
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from scipy import special

from ...errors import DorkTypeError, DorkValueError
from ...model import Parameters, Values
from ...parameters.distributions import Elliptical
from ...parameters.sources import Drawn, Sampled, Table

_RAREST = 1e-15
"""A quantile stays so far inside (0, 1), at whose ends a value may be infinite."""


class Estimates:
    """Lays them out as the rows of a *latent* matrix, with a column for each member.

    A parameter with bounds is replaced by the normal numbers that have the same quantiles. The
    others are taken as they are.
    """

    def __init__(self, drawn: Parameters, names: Iterable[str] | str) -> None:
        if not isinstance(names, Iterable):
            raise DorkTypeError(f"estimate={names!r} must be a list of the names of parameters")
        self._drawn, self._bounded, self._rows = drawn, dict[str, Drawn](), dict[str, slice]()
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.size = 0
        for name in [names] if isinstance(names, str) else names:
            if not isinstance(name, str) or name not in drawn.shapes:
                raise DorkValueError(
                    f"estimate has {name!r}, but the parameters are {list(drawn.shapes)}; correct "
                    "the name"
                )
            self.shapes[name] = drawn.shapes[name]
        self.shapes = dict(sorted(self.shapes.items()))
        for name, shape in self.shapes.items():
            source, width = drawn.source(name), math.prod(shape)
            _check(name, source)
            if isinstance(source, Drawn) and _has_bounds(source):
                self._bounded[name], width = source, source.law.width
            self._rows[name], self.size = slice(self.size, self.size + width), self.size + width

    def first(self, members: np.ndarray) -> np.ndarray:
        """The latent matrix of the prior."""
        latent = np.empty((self.size, len(members)))
        for name, rows in self._rows.items():
            if source := self._bounded.get(name):
                A = special.ndtri(source.uniforms(members))
            else:
                A = self._drawn.source(name)(members)
            latent[rows] = A.reshape(len(members), -1).T
        return latent

    def values(self, latent: np.ndarray) -> Values:
        """What it stands for, with the members first."""
        values = {}
        for name, rows in self._rows.items():
            A = np.ascontiguousarray(latent[rows].T)
            if source := self._bounded.get(name):
                A = source.law(np.clip(special.ndtr(A), _RAREST, 1 - _RAREST))
            values[name] = A.reshape(-1, *self.shapes[name])
        return values


def _check(name: str, source: Table | Drawn | Sampled) -> None:
    if isinstance(source, Sampled):
        raise DorkValueError(
            f"estimate has {name!r}, whose distribution has no quantile function, so its bounds "
            "are not known; build it from distributions of one variable"
        )
    if (dtype := source(np.zeros(1, int)).dtype).kind != "f":
        raise DorkValueError(
            f"estimate has {name!r}, whose values are of the type {dtype}; the filter moves real "
            "numbers, so give it as floats"
        )


def _has_bounds(source: Drawn) -> bool:
    if isinstance(law := source.law, Elliptical):
        return False
    with suppress(Exception), np.errstate(all="ignore"):  # a user's own may refuse the ends
        return not np.isinf(law(np.repeat([[0.0], [1.0]], law.width, axis=1))).all()
    return True
