"""The terms of the equation on the coefficients."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from ..caching import cached_property
from ..evaluation import Kernel, Sampled, compile

Inputs = dict[Hashable, np.ndarray]
Evaluate = Callable[..., np.ndarray]


@dataclass(frozen=True)
class ReducedTerm:
    """A term of the equation on the coefficients.

    Attributes
    ----------
    clocks
        For each time that a stage may ask for, its graph and its place among that graph's times.
        It is empty if the time does not matter.
    """

    graphs: list[Sampled]
    clocks: dict[float, tuple[int, int, int]]

    @cached_property
    def _kernels(self) -> list[tuple[Kernel, Kernel]]:
        return [(compile([one.output]), compile([one.output, *one.misfits])) for one in self.graphs]

    def bound(self, parameters: Inputs, misfits: np.ndarray | None = None) -> Evaluate:
        """A function of the time, the coefficients and perhaps ``dW``, which gives a new array.

        It raises `misfits` to the square of how badly the terms' bases fit each member.
        """
        kernels = [pair[misfits is not None] for pair in self._kernels]
        functions = [kernel.bind(parameters) for kernel in kernels]

        def evaluate(t: float, z: np.ndarray, dW: np.ndarray | None = None) -> np.ndarray:
            which, inputs = 0, {"state": z, "dW": dW}
            if self.clocks:
                which, place, count = self.clocks[t]
                inputs["clock"] = np.eye(count, 1, -place)
            value, *parts = functions[which](inputs)
            if misfits is not None and parts:
                np.maximum(misfits, sum(np.einsum("ij,ij->j", A, A) for A in parts), out=misfits)
            if kernels[which].owns_result:
                return value
            return np.array(np.broadcast_to(value, z.shape), order="C")

        return evaluate


@dataclass(frozen=True)
class ReducedNoise:
    """The reduced noise, and what determines its increments."""

    term: ReducedTerm
    seed: int
    processes: int
    start: float
