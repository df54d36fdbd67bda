"""The readings of some members after each of their fixed steps."""

import numpy as np

from ...evaluation import as_complex
from ...evaluation.readings import BoundReadings, Readings
from ...model import Values


class Watch:
    """From the step `first` on, at these `times`. A block of the members is a slice of them.

    Attributes
    ----------
    rows
        With the axes (step, row, member). What has not been read is NaN.
    graph
        That of the readings, if one holds at all the times.
    """

    def __init__(
        self, readings: Readings, values: Values, count: int, first: int, times: np.ndarray
    ) -> None:
        self._readings, self._values, self._first, self._times = readings, values, first, times
        self._bound = dict[int | None, BoundReadings]()
        self.rows = np.full((len(times), readings.size, count), np.nan, readings.dtype)
        found = readings.graph(float(times[-1])) if readings.is_one_graph(times) else None
        self.graph = found[0] if found else None

    def times(self, numbers: range) -> np.ndarray:
        """After these steps."""
        return self._times[self._after(numbers)]

    def _after(self, numbers: range) -> slice:
        return slice(numbers.start + 1 - self._first, numbers.stop + 1 - self._first)

    def read(self, steps: int, block: slice, X: np.ndarray) -> None:
        """From the states after so many steps."""
        if block.start not in self._bound:
            values = {name: v[block] for name, v in self._values.items()}
            self._bound[block.start] = self._readings.bind(values)
        at = steps - self._first
        self.rows[at, :, block] = self._bound[block.start].rows(float(self._times[at]), X)

    def put(self, numbers: range, block: slice, real: np.ndarray) -> None:
        """The real rows of the `graph` after these steps, end to end."""
        assert self.graph is not None
        by_row = real.reshape(len(numbers), -1, real.shape[1]).swapaxes(0, 1)
        found = as_complex(by_row, self.graph.size)
        self.rows[self._after(numbers), :, block] = found.swapaxes(0, 1)
