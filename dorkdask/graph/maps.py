"""Linear maps over points that are known by their action, and not as a sparse matrix.

Each is linear over the real numbers at least. It takes a matrix with one column for each member.
"""

import math
from collections.abc import Callable, Hashable

import numpy as np

from ..parameters.random_field import FieldBasis


class LinearMap:
    """A map to vectors of `size` entries. Two with equal keys are the same."""

    size: int
    key: Hashable
    name: str
    cost: float
    """For one member, in the time that adding two numbers of an array takes."""
    over_complex = True
    """Whether it is linear over the complex numbers too."""

    def __call__(self, X: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Along(LinearMap):
    """A function of an array of `shape` that leaves further axes at the end alone."""

    def __init__(
        self,
        function: Callable[..., np.ndarray],
        shape: tuple[int, ...],
        size: int,
        options: dict[str, object],
        over_complex: bool = True,
    ) -> None:
        self.function, self.shape, self.size, self.options = function, shape, size, options
        self.name, self.over_complex = function.__name__, over_complex
        self.key = function, shape, repr(options)
        self.cost = math.prod(shape) * (12 if "fft" in self.name else 4)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        result = self.function(X.reshape(*self.shape, X.shape[1]), **self.options)
        return result.reshape(self.size, X.shape[1])


class Product(LinearMap):
    """A dense matrix on the middle axis of an array of shape (before, columns, after)."""

    name = "matmul"

    def __init__(self, matrix: np.ndarray, before: int, after: int, key: Hashable) -> None:
        self.matrix, self.before, self.after = matrix, before, after
        self.size, self.key = before * matrix.shape[0] * after, (key, before, after)
        self.cost = self.size * (1 + matrix.shape[1] / 5)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        stack = X.reshape(self.before, self.matrix.shape[1], self.after * X.shape[1])
        return (self.matrix @ stack).reshape(self.size, X.shape[1])


class Declared(LinearMap):
    """A user's function of one array of `shape`, called for each member in turn."""

    over_complex = False

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        shape: tuple[int, ...],
        size: int,
        key: Hashable,
    ) -> None:
        self.function, self.shape, self.size, self.key = function, shape, size, key
        self.name, self.cost = "linear_map", 30 * size + 30_000

    def __call__(self, X: np.ndarray) -> np.ndarray:
        columns = [np.array(self.function(x.reshape(self.shape))).ravel() for x in X.T.copy()]
        return np.stack(columns, axis=1) if columns else np.zeros((self.size, 0), X.dtype)


class Expansion(LinearMap):
    """The patterns of a random field, times the numbers that were drawn for them."""

    name = "random field"

    def __init__(self, parameter: str, basis: np.ndarray | FieldBasis) -> None:
        self.basis, self.size, self.key = basis, basis.shape[0], ("field", parameter)
        self.cost = self.size * (1 + basis.shape[1] / 5)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self.basis @ X
