"""The outputs that a run is asked for, checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..errors import DorkTypeError, DorkValueError
from ..evaluation.readings import Readings
from ..graph.events.jumps import distinct
from ..model import Crossing, Ensemble, Integral, Peak
from ..model.fields import check_name
from ..model.outputs import SERIES, Output, kind_of
from .panels import DEGREE, Panels
from .tally import Tallied, Wanted

_SHARE = 0.2
"""Of the tolerance, for interpolation."""

_OF_FIXED_STEPS = 4
"""The degree of a panel of given steps. It is the highest order of a scheme."""

_MOST_BREAKS = 2000
"""A panel ends at each of the model's jumps, unless there are more. Then they are small kinks."""

_TAKEN = ("output", "output_time", "failed_at", "measured_error", "measured_output_error")


@dataclass(frozen=True)
class OutputPlan:
    """Also that of a run with no output, whose members may fail.

    Attributes
    ----------
    times
        Of the series.
    masks
        Whether a member that fails is left out.
    amplification
        How many times an output can magnify an error that is spread evenly over the state.
    halves
        Whether members also land half way between the nodes.
    """

    readings: Readings
    kinds: Mapping[str, str]
    times: np.ndarray
    masks: bool
    wanted: Wanted
    panels: Panels
    amplification: float = 1.0
    halves: bool = False

    @classmethod
    def of(
        cls,
        ensemble: Ensemble,
        outputs: Mapping[str, Output],
        times: np.ndarray,
        dt: float | None,
        tol: float,
        masks: bool = False,
        jumps: Sequence[float] = (),
    ) -> "OutputPlan":
        """For sorted `times` within the span, and a model that has these `jumps`."""
        readings, (start, end) = Readings(ensemble, outputs), ensemble.t_span
        kinds = {name: kind_of(one) for name, one in outputs.items()}
        _check(readings, kinds)
        times = times if SERIES in kinds.values() else times[:0]
        served = _places(ensemble, times, dt)

        def rows(kind: str) -> np.ndarray:
            own = (range(at.start, at.stop) for n, at in readings.rows.items() if kinds[n] == kind)
            return np.array([row for some in own for row in some], int)

        stops = np.zeros(readings.size, bool)
        for name, one in outputs.items():
            stops[readings.rows[name]] = isinstance(one, Crossing) and one.stop
        wanted = Wanted(
            readings.dtype,
            series=rows(SERIES),
            peaks=rows(Peak.kind),
            integrals=rows(Integral.kind),
            crossings=rows(Crossing.kind),
            stops=stops[rows(Crossing.kind)],
            served=served,
            origin=0.0 if dt is None else start,
            unit=dt or 1.0,
            span=end - start,
            stepwise=ensemble.loop_dt is not None,
            tol=_SHARE * tol,
            scales=np.full(readings.size, np.inf),
        )
        own = readings.jumps if dt is None else []
        breaks = distinct([*own, *(jumps if len(jumps) <= _MOST_BREAKS else ())], start, end)
        degree = DEGREE if dt is None else 1 if _is_jagged(ensemble) else _OF_FIXED_STEPS
        between = len(wanted.series) < readings.size
        panels = Panels((start, end), dt, degree, served, between, sorted({*breaks, *own}), own)
        return cls(readings, kinds, times, masks, wanted, panels)

    @property
    def stops(self) -> bool:
        """Whether a crossing ends members."""
        return bool(self.wanted.stops.any())

    def is_stopping(self, name: str) -> bool:
        """Whether this one does."""
        return self.readings.rows[name].start in self.wanted.crossings[self.wanted.stops]

    @property
    def is_lenient(self) -> bool:
        """Whether a member that fails need not end the run. It may have stopped just before."""
        return self.masks or self.stops

    def with_times(self, times: np.ndarray) -> "OutputPlan":
        """The same for other output times."""
        served = _places(self.readings.ensemble, times, self.panels.dt)
        wanted, panels = replace(self.wanted, served=served), replace(self.panels, served=served)
        return replace(self, times=times, wanted=wanted, panels=panels)

    @property
    def for_witnesses(self) -> "OutputPlan":
        """Where the nodes limit the steps, a finer tolerance alone changes none of them."""
        return replace(self.finer(10), panels=self.panels.unshared, halves=self.panels.dt is None)

    def finer(self, times: float) -> "OutputPlan":
        """With so many times less error of interpolation."""
        return replace(self, wanted=replace(self.wanted, tol=self.wanted.tol / times))

    @property
    def named(self) -> "Names":
        """How its outputs lie in a `Tallied`."""
        readings, found = self.readings, {}
        for name, rows in readings.rows.items():
            if is_series := self.kinds[name] == SERIES:
                first = int(np.searchsorted(self.wanted.series, rows.start))
                rows = slice(first, first + rows.stop - rows.start)
            found[name] = is_series, rows, readings.shapes[name], name in readings.complex
        return Names(found, self.masks)

    def errors(self, found: Tallied, truth: Tallied, t: float) -> np.ndarray:
        """For each output, relative to its usual size, at the times that both have.

        A member that has failed in either does not count.
        """
        first = max(found.first, truth.first)  # one of them may have begun again
        found, truth = (
            replace(one, series=one.series[first - one.first :]) for one in (found, truth)
        )
        sound = np.isnan(found.failed_at) & np.isnan(truth.failed_at)
        ours, theirs = (self.named.split(one.of(sound)) for one in (found, truth))
        errors = []
        for name, rows in self.readings.rows.items():
            A, B = ours[name], theirs[name]
            if self.kinds[name] == Crossing.kind:  # one that is still to come is no earlier
                A, B = (np.fmin(C, t) - self.panels.span[0] for C in (A, B))
            known = np.isfinite(A) & np.isfinite(B)
            size = max(self.wanted.scales[rows.start], root_mean_square(B[known]))
            errors.append(root_mean_square(A[known] - B[known]) / size if size else 0.0)
        return np.array(errors)


@dataclass(frozen=True)
class Names:
    """For each output: whether it is a series, its rows, its shape, and whether it is complex."""

    outputs: Mapping[str, tuple[bool, slice, tuple[int, ...], bool]]
    masks: bool

    def split(self, found: Tallied) -> dict[str, np.ndarray]:
        """Each variable of the result, with its axes as there."""
        arrays = {"failed_at": found.failed_at} if self.masks else {}
        for name, (is_series, rows, *_) in self.outputs.items():
            arrays[name] = self.shaped(
                name, (found.series if is_series else found.totals)[..., rows, :]
            )
        return arrays

    def shaped(self, name: str, rows: np.ndarray) -> np.ndarray:
        """One variable, from its own rows."""
        (*_, shape, is_complex), A = self.outputs[name], rows.swapaxes(-1, -2)
        return (A if is_complex else A.real).reshape(*A.shape[:-1], *shape)


def root_mean_square(A: np.ndarray) -> float:
    """Of the finite entries, without overflow. It is 0 if there are none."""
    A = abs(A[np.isfinite(A)])
    largest = A.max(initial=0)
    return float(largest * math.sqrt(np.mean((A / largest) ** 2))) if largest else 0.0


def check_names(readings: Readings) -> None:
    """Refuse an output whose name, or that of an axis, a run's result has already."""
    ensemble = readings.ensemble
    layout = ensemble.layout
    taken = {*_TAKEN, "member_error", *ensemble.parameters, *layout.coordinates}
    for one in layout.fields:
        taken |= {one.name, f"{one.name}_modes", f"{one.name}_field", *one.dims}
    for name, shape in readings.shapes.items():
        check_name("output", name, taken)
        for axis in range(len(shape)):
            check_name("output", f"{name}_dim_{axis}", {*taken, *readings.shapes})


def _check(readings: Readings, kinds: Mapping[str, str]) -> None:
    for name, kind in kinds.items():
        if name in readings.complex and kind in (Peak.kind, Crossing.kind):
            raise DorkTypeError(
                f"the output {name!r} is complex, and so has no {kind}; take its abs or real part"
            )
        if name in readings.boolean and kind == Crossing.kind:
            raise DorkTypeError(
                f"the output {name!r} is true or false, and so has no sign to change; write "
                "u[0] - limit in place of u[0] > limit"
            )


def _is_jagged(ensemble: Ensemble) -> bool:
    """Whether a member has no values between its steps."""
    return ensemble.noise is not None or ensemble.loop_dt is not None


def _places(ensemble: Ensemble, times: np.ndarray, dt: float | None) -> np.ndarray:
    if dt is None:
        return times
    steps = (times - ensemble.t_span[0]) / dt
    on_step = abs(steps - steps.round()) <= np.minimum(1e-9 * np.maximum(steps, 1), 1e-3)
    if _is_jagged(ensemble) and not on_step.all():
        what = "a loop" if ensemble.loop_dt else "a path with noise"
        raise DorkValueError(
            f"output_times has {ensemble.clock.shown(times[~on_step][0])}, where {what} has no "
            f"value; give times that are a whole number of steps of {dt:g} from the start"
        )
    return np.where(on_step, steps.round(), steps)
