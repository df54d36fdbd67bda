"""The correlation at a distance, in units of the correlation length."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .. import checks
from ..errors import DorkValueError

_SMOOTHNESS = {"gaussian": math.inf, "exponential": 0.5, "matern": 1.5}

_ROUGHEST, _SMOOTHEST = 0.25, 50
"""A rougher field needs more terms than there can be, and a smoother one is all but Gaussian."""

_FARTHEST = 60
"""Beyond this distance every correlation is below rounding."""

_ROWS = 2**16
"""Of the table of a kernel, between which it is linear to 1e-8."""


@dataclass(frozen=True)
class Kernel:
    """Matérn's, of smoothness `nu`. It is exponential for 1/2, and Gaussian in the limit."""

    nu: float

    @classmethod
    def of(cls, name: object, nu: object) -> "Kernel":
        """From the arguments of a random field."""
        if not isinstance(name, str) or name not in _SMOOTHNESS:
            raise DorkValueError(
                f"kernel={name!r} is unknown; use 'gaussian' or 'exponential', or 'matern' with "
                "its smoothness, such as nu=2.5"
            )
        if nu is None:
            return cls(_SMOOTHNESS[name])
        if name != "matern":
            raise DorkValueError(f"kernel={name!r} has no nu; use kernel='matern'")
        if not _ROUGHEST <= (smoothness := checks.real("nu", nu)) <= _SMOOTHEST:
            raise DorkValueError(
                f"nu={nu} is out of range; use {_ROUGHEST} <= nu <= {_SMOOTHEST}, or "
                "kernel='gaussian'"
            )
        return cls(smoothness)

    @property
    def is_gaussian(self) -> bool:
        return self.nu == math.inf

    def __str__(self) -> str:
        return {math.inf: "gaussian", 0.5: "exponential"}.get(
            self.nu, f"matern with nu={self.nu:g}"
        )

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        if self.is_gaussian:
            return np.exp(-(distance**2) / 2)
        if self.nu == 0.5:
            return np.exp(-distance)
        if self.nu in (1.5, 2.5):
            z = math.sqrt(2 * self.nu) * distance
            return (1 + z if self.nu == 1.5 else 1 + z + z * z / 3) * np.exp(-z)
        place = np.sqrt(np.minimum(distance / _FARTHEST, 1)) * _ROWS
        row, (values, slopes) = place.astype(int), _table(self)
        return values[row] + (place - row) * slopes[row]

    def as_gaussians(self) -> tuple[np.ndarray, np.ndarray]:
        """Weights and rates for which it is ``Σ weight exp(−rate d²)``, to about 1e-5.

        It is the mean of ``exp(−nu d²/2s)`` over a gamma variable ``s`` of shape `nu`, and this is
        the trapezoidal rule in ``log s``.
        """
        nu, step = self.nu, 0.7 / max(math.sqrt(self.nu), 1)
        lowest = min(math.log(2 * nu) - 11 / nu, math.log(nu) - 6 / math.sqrt(nu))
        s = np.exp(np.arange(lowest, math.log(33 + 2 * nu), step))
        weights = step * np.exp(nu * np.log(s) - s - math.lgamma(nu))
        weights[0] += 1 - weights.sum()
        return weights, nu / (2 * s)


@lru_cache(maxsize=4)
def _table(kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
    """Over the root of the distance, in which it is smooth. Bessel's function is far slower."""
    squares = (_FARTHEST * np.linspace(0, 1, _ROWS + 1) ** 2) ** 2
    terms = zip(*kernel.as_gaussians(), strict=True)
    values = sum((w * np.exp(np.maximum(-rate * squares, -80)) for w, rate in terms), 0 * squares)
    return values, np.diff(values, append=values[-1])
