"""Distributions, as maps from a member's uniform numbers to its value."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import special

from ..errors import DorkTypeError, DorkValueError

_QUANTILES, _RARE_IN_A_ROW = 256, 4


class Law(Protocol):
    """Turns uniform numbers of shape (members, width) into values of shape (members, *shape)."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def width(self) -> int: ...

    def __call__(self, uniform: np.ndarray) -> np.ndarray: ...


@runtime_checkable
class Sampler(Protocol):
    """A distribution that draws its own random numbers, as SciPy's do."""

    def rvs(self, *, size: int, random_state: np.random.Generator) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Independent:
    """A number, or an array of independent numbers, by the quantile function."""

    quantile: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...]

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    def outline(self, members: int) -> list[np.ndarray]:
        """Quantiles as far out as so many members may lie, and the heights of any steps."""
        reach = math.log(10 * members)
        count = max(min(_QUANTILES, _QUANTILES**2 // self.width), 2)
        # Shifted off the round probabilities, at which a discrete distribution has its steps.
        levels = special.expit(np.linspace(-reach, reach, count) + math.pi / 1000)
        found = [self(np.repeat(levels[:, None], self.width, axis=1))]
        cdf = getattr(getattr(self.quantile, "__self__", None), "cdf", None)
        if cdf is not None and len(np.unique(found[0])) < found[0].size:
            for _ in range(_RARE_IN_A_ROW):  # a rare value may lie between two levels
                heights = np.asarray(cdf(found[-1]))
                found += [heights, self(np.minimum(heights + 0.01 / members, levels[-1]))]
        return found

    def __call__(self, uniform: np.ndarray) -> np.ndarray:
        return np.asarray(self.quantile(uniform.reshape(-1, *self.shape)))


@dataclass(frozen=True, eq=False)
class Elliptical:
    """The multivariate t distribution, which for infinite `df` is the normal one."""

    center: np.ndarray
    root: np.ndarray
    df: float = math.inf

    @property
    def shape(self) -> tuple[int, ...]:
        return self.center.shape

    @property
    def width(self) -> int:
        return len(self.center) + math.isfinite(self.df)

    def __call__(self, uniform: np.ndarray) -> np.ndarray:
        normal = special.ndtri(uniform[:, : len(self.center)])
        # One product for each member: a product of whole blocks rounds by the size of the block.
        offsets = (normal[:, None] @ self.root)[:, 0]
        if math.isfinite(self.df):
            offsets *= np.sqrt(self.df / special.chdtri(self.df, uniform[:, -1:]))
        return self.center + offsets


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Gamma variables, divided by their sum."""

    alpha: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.alpha.shape

    @property
    def width(self) -> int:
        return len(self.alpha)

    def __call__(self, uniform: np.ndarray) -> np.ndarray:
        # For a small alpha they all underflow, and there the first term of the series is exact.
        logs = (np.log(uniform) + special.gammaln(self.alpha + 1)) / self.alpha
        np.log(special.gammaincinv(self.alpha, uniform), out=logs, where=logs > -100)
        return special.softmax(logs, axis=1)


def standard_normal(count: int) -> Law:
    """A vector of independent standard normal numbers."""
    return Independent(special.ndtri, (count,))


def law_of(name: str, given: object) -> Law | None:
    """The map for a distribution, or None if none is known."""
    if (quantile := getattr(given, "ppf", None) or getattr(given, "icdf", None)) is not None:
        return _direct(given, _independent(name, quantile))
    if not isinstance(given, Sampler):
        return None
    from scipy import stats  # slow to import

    # SciPy does not export the classes of its frozen distributions.
    if isinstance(given, type(stats.multivariate_normal())):
        return _elliptical(name, given.mean, given.cov, math.inf)
    if isinstance(given, type(stats.multivariate_t())):
        return _elliptical(name, given.loc, given.shape, float(given.df))
    if isinstance(given, type(stats.dirichlet([1, 1]))):
        if not np.isfinite(given.alpha).all():
            raise invalid_arguments(name)
        return Dirichlet(np.array(given.alpha, float))
    return None


def missing_arguments(name: str, error: TypeError) -> DorkTypeError:
    """The error for a family of distributions, given in place of one of them."""
    return DorkTypeError(
        f"parameter {name!r} needs a distribution with its arguments, "
        f"such as scipy.stats.gamma(2): {error}"
    )


def invalid_arguments(name: str) -> DorkValueError:
    """The error for a distribution whose values are not finite."""
    return DorkValueError(f"the distribution of parameter {name!r} has invalid arguments")


def _shifted(normal: bool, uniform: np.ndarray, loc: float = 0, scale: float = 1) -> np.ndarray:
    return (special.ndtri(uniform) if normal else uniform) * scale + loc


def _direct(given: object, law: Independent) -> Independent:
    """The commonest two give the same bits without SciPy's checks, which take 0.2 ms a call."""
    kind = type(getattr(given, "dist", None))
    if kind.__name__ not in ("uniform_gen", "norm_gen") or not kind.__module__.startswith("scipy."):
        return law
    arguments = dict(zip(("loc", "scale"), given.args, strict=False)) | given.kwds  # type: ignore[attr-defined]
    if not all(isinstance(value, int | float) for value in arguments.values()):
        return law
    return Independent(partial(_shifted, kind.__name__ == "norm_gen", **arguments), ())


def _independent(name: str, quantile: Callable[[np.ndarray], np.ndarray]) -> Independent:
    try:
        median = np.asarray(quantile(np.array([0.5])))
    except TypeError as error:
        raise missing_arguments(name, error) from None
    except ValueError as error:
        raise invalid_arguments(name) from error
    if not median.ndim or not median.size or not np.isfinite(median).all():
        raise invalid_arguments(name)
    return Independent(quantile, () if median.shape == (1,) else median.shape)


def _elliptical(name: str, center: np.ndarray, covariance: np.ndarray, df: float) -> Law:
    if not (np.isfinite(center).all() and np.isfinite(covariance).all()):
        raise invalid_arguments(name)
    # Correlations, so that a component of 1e-9 beside one of 1e9 is not lost to rounding.
    scale = np.sqrt(abs(np.diag(covariance)))
    divisor = np.where(scale > 0, scale, 1)
    correlation = covariance / np.outer(divisor, divisor)
    values, vectors = np.linalg.eigh(correlation)
    if not np.allclose(correlation, correlation.T, atol=1e-6) or values[0] < -1e-6:
        raise DorkValueError(
            f"the covariance of parameter {name!r} is not symmetric and positive; give a matrix "
            "that equals its transpose and has no negative eigenvalue"
        )
    values[values < len(values) * np.finfo(float).eps * values[-1]] = 0
    # The symmetric root is unique, whichever eigenvectors LAPACK picks.
    root = (vectors * np.sqrt(values)) @ vectors.T * scale
    return Elliptical(np.array(center, float), root, df)
