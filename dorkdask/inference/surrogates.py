"""A model's outputs as a fast function of its parameters."""

import math
import pickle
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client
from numpy.typing import ArrayLike

from .. import checks
from ..errors import DorkTypeError, DorkValueError, warn
from ..model import Ensemble
from ..model.clock import Time
from ..model.outputs import Output, functions_of
from ..run.cluster.pickling import pickled
from ..run.plan.job import DEFAULT_TOL
from .evaluator import Evaluator, Models, check_ensemble, startable
from .full_order import Arrays, Evaluated, count_of, some
from .sharing import check_client

_NUDGE = 1e-4
"""Of a parameter's scale, for central differences. The steps are fixed, so only rounding counts."""

_WIDER, _FINER = 10.0, 1e3
"""At full order a nudge may change a member's steps. So it is wider, and the steps err less."""

_NEAR_ZERO = 1e-3
"""A value's scale is the smaller of its size and its spread, but at least this of the larger."""

_FEW = 256
"""The members from which that spread is taken."""


def output_numbers(ensemble: Ensemble, outputs: Mapping[str, Output], given: Time) -> np.ndarray:
    """Check the outputs and their times, and give these as values of `t`."""
    if not functions_of(outputs):
        raise DorkValueError("outputs is empty; give one, such as {'well': lambda t, u, p: u[120]}")
    if given is None:
        return np.array(ensemble.t_span)
    times, counted = (
        f("output_times", given) for f in (ensemble.clock.numbers, ensemble.clock.counted)
    )
    if not len(times):
        raise DorkValueError("output_times is empty; give a time, or leave it out")
    if len(times) < len(counted) or (np.diff(counted) <= 0).any():
        raise DorkValueError(
            "output_times must increase, since arrays are matched to them by position; sort them, "
            "and give each once"
        )
    return times


class Surrogate:
    """The outputs of a model as a function of its parameters. `surrogate` makes one.

    It can be pickled, and threads can share it.

    Attributes
    ----------
    measured_error : float
        That of the worst output, relative to its usual size, on 40 members that also ran at full
        order with finer steps.
    rank : int or None
        The most modes that it uses. None if all members run at full order.
    output_times : array
    """

    def __init__(self, evaluator: Evaluator) -> None:
        models = evaluator.models
        ensemble = models.full.ensemble
        self._evaluator, self._payload = evaluator, b""
        self.measured_error = max(models.errors.values())
        self.rank = None if models.reduced is None else models.reduced.rank
        self.output_times = ensemble.clock.coordinate(models.full.plan.times)
        self._sample = ensemble.drawn.given(range(_FEW))
        self._grids = ensemble.drawn.grids

    def __reduce__(self) -> tuple[Any, ...]:
        """Plain pickle cannot take the lambdas that most models have. The client stays here."""
        self._payload = self._payload or pickled(self._evaluator.models)
        return _restored, (self._payload,)

    def __repr__(self) -> str:
        outputs, parameters = " ".join(self._evaluator.models.errors), " ".join(self._sample)
        how = "at full order" if self.rank is None else f"up to {self.rank} modes"
        return (
            f"<Surrogate from {parameters} to {outputs}: {how}, "
            f"measured error {self.measured_error:.1e}>"
        )

    def __call__(self, /, **parameters: ArrayLike) -> dict[str, np.ndarray]:
        """Each output, with the axes (member, time, ...). `Peak` and its kin have no time.

        Parameters broadcast along a first axis of members, and without one the outputs have none.
        A `RandomField` is given by its numbers. A member that fails gets NaN, with a warning.
        """
        given, members = self._given(parameters)
        found, _ = self._evaluator(given)
        self._tell_failures(given, found)
        return {name: A.reshape((*members, *A.shape[1:])) for name, A in found.outputs.items()}

    def jacobian(self, /, **parameters: ArrayLike) -> dict[str, dict[str, np.ndarray]]:
        """The derivatives of each output by each real parameter, whose own axes come last."""
        given, members = self._given(parameters)
        names = [name for name, A in given.items() if A.dtype.kind == "f"]
        count, sizes = count_of(given), [math.prod(given[name].shape[1:]) for name in names]
        nudged, steps = self._nudged(given, names, _NUDGE)
        model, each = self._evaluator.models.reduced, 2 * sum(sizes) + 1
        slopes, left = dict[str, np.ndarray](), np.arange(count)
        if model is not None and model.region.holds(nudged).reshape(count, -1).all(axis=1).any():
            found, suited = self._evaluator(nudged)
            slopes, left = _differences(found, steps), left[~suited.reshape(count, -1).all(axis=1)]
        if len(left):
            nudged, steps = self._nudged(some(given, left), names, _WIDER * _NUDGE)
            found = self._evaluator.in_full(nudged, _FINER)
            self._tell_failures(some(given, left), Evaluated({}, found.failed[::each]))
            for name, A in _differences(found, steps).items():
                slopes.setdefault(name, A)[left] = A
        ends = np.cumsum([0, *sizes])
        return {
            output: {
                name: A[..., start:stop].reshape((*members, *A.shape[1:-1], *given[name].shape[1:]))
                for name, start, stop in zip(names, ends, ends[1:], strict=False)
            }
            for output, A in slopes.items()
        }

    def _tell_failures(self, given: Arrays, found: Evaluated) -> None:
        if count := np.count_nonzero(found.failed):
            cause = self._evaluator.models.full.cause(given, found)
            warn(
                f"{count} of {len(found.failed)} members failed, and their outputs are NaN from "
                f"then on. In one, {cause}"
            )

    def _nudged(self, given: Arrays, names: list[str], share: float) -> tuple[Arrays, np.ndarray]:
        """Each member as it is, then with each number raised, then lowered; and by how much."""
        count, width = count_of(given), sum(given[name][0].size for name in names)
        nudged = {name: np.repeat(A, 2 * width + 1, axis=0) for name, A in given.items()}
        steps, first = np.empty((count, width)), 0
        for name in names:
            size, spread = (
                abs(given[name]).reshape(count, -1),
                self._sample[name].std(axis=0).ravel(),
            )
            spread = np.where(spread > 1e-9 * size, spread, np.where(size > 0, size, 1.0))
            scale = np.maximum(np.minimum(size, spread), _NEAR_ZERO * np.maximum(size, spread))
            own, flat = np.arange(len(size.T)), nudged[name].reshape(count, 2 * width + 1, -1)
            steps[:, first + own] = share * scale
            flat[:, 1 + first + own, own] += share * scale
            flat[:, 1 + width + first + own, own] -= share * scale
            first += len(own)
        return nudged, steps

    def _given(self, parameters: Mapping[str, ArrayLike]) -> tuple[Arrays, tuple[int, ...]]:
        """With one axis of members, and the shape that the members were given in."""
        if parameters.keys() != self._sample.keys():
            unknown = [name for name in parameters if name not in self._sample]
            missing = [name for name in self._sample if name not in parameters]
            fault = (
                f"there is no parameter {unknown[0]!r}" if unknown else f"{missing[0]!r} is missing"
            )
            raise DorkValueError(f"{fault}; give each of {list(self._sample)} by its name")
        arrays = {name: self._checked(name, parameters[name]) for name in self._sample}
        leading = {n: A.shape[: A.ndim + 1 - self._sample[n].ndim] for n, A in arrays.items()}
        try:
            members = np.broadcast_shapes(*leading.values()) if any(leading.values()) else ()
        except ValueError:
            raise DorkValueError(f"the numbers of members differ: {leading}") from None
        if 0 in members:
            raise DorkValueError("the parameters have no members; give at least one")
        for name, A in arrays.items():
            shape = self._sample[name].shape[1:]
            A = A if leading[name] == members else np.broadcast_to(A, (*members, *shape))
            arrays[name] = A.reshape(-1, *shape)
        return arrays, members

    def _checked(self, name: str, given: ArrayLike) -> np.ndarray:
        like = self._sample[name]
        if isinstance(given, xr.DataArray) and "member" in given.dims:
            given = given.transpose("member", ...)
        try:
            A = np.asarray(given)
        except ValueError:
            A = np.asarray(None)
        if A.dtype.kind not in ("biufc" if like.dtype.kind == "c" else "biuf"):
            raise DorkTypeError(f"parameter {name!r} must be real numbers, in a regular array")
        if np.ma.is_masked(given) or not np.isfinite(A).all():
            raise DorkValueError(f"parameter {name!r} has a value that is not finite")
        if (shape := like.shape[1:]) and A.shape[-len(shape) :] != shape:
            field = ", the numbers of its terms," * (name in self._grids)
            raise DorkValueError(
                f"parameter {name!r} has shape {A.shape}; give {shape}{field} for each member"
            )
        converted = A.astype(np.result_type(like, float) if like.dtype.kind in "fc" else like.dtype)
        if like.dtype.kind not in "fc" and (converted != A).any():
            raise DorkValueError(
                f"parameter {name!r} is {like.dtype} in the ensemble, so it cannot be "
                f"{A[converted != A].flat[0]}; give the ensemble floats, such as 1.0 for 1"
            )
        return converted


@lru_cache(4)
def _restored(payload: bytes) -> Surrogate:
    """A pool of processes sends it with each task, and it must not be compiled each time."""
    return Surrogate(Evaluator(pickle.loads(payload), None))


def _differences(found: Evaluated, steps: np.ndarray) -> Arrays:
    """Central ones, or one-sided at the edge of the model's domain. The numbers come last."""
    slopes, (count, width) = {}, steps.shape
    for name, A in found.outputs.items():
        A = np.moveaxis(A.reshape(count, 2 * width + 1, *A.shape[1:]), 1, -1)
        step = steps.reshape(count, *[1] * (A.ndim - 2), width)
        up, down = (
            (A[..., 1 : width + 1] - A[..., :1]) / step,
            (A[..., :1] - A[..., width + 1 :]) / step,
        )
        slopes[name] = np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2))
    return slopes


def surrogate(
    ensemble: Ensemble,
    *,
    outputs: Mapping[str, Output],
    output_times: Time = None,
    tol: float = DEFAULT_TOL,
    client: Client | None = None,
) -> Surrogate:
    """Turn a model into a fast function from its parameters to some outputs.

    It is a reduced model for parameters like the ensemble's. Other members, and all those of a
    model that has no low rank, run at full order. So it is right for any values, if slower.

    Parameters
    ----------
    ensemble : Ensemble
        Its distributions or tables say where the function is to be fast. Its size does not matter.
    outputs : dict
        For each name ``f(t, u, p)`` of one member, or its `Peak`, `Integral` or `Crossing`.
    output_times : array, optional
        By default the start and the end.
    tol : float
        The error that an output may have, relative to its usual size.
    client : distributed.Client, optional
        Its workers share large batches.

    Examples
    --------
    >>> kpp = dk.problems.fisher_kpp(points=100)
    >>> s = surrogate(kpp, outputs={"edge": lambda t, u, p: u[0]}, output_times=[5, 10])
    >>> s(a=0.3, b=0.5, rate=0.4)["edge"].round(2)
    array([0.41, 0.76])
    >>> s.jacobian(a=0.3, b=0.5, rate=[0.3, 0.4, 0.5])["edge"]["rate"].shape
    (3, 2)
    """
    check_ensemble(ensemble, "surrogate")
    check_client(client)
    times = output_numbers(ensemble, outputs, output_times)
    tol = checks.tolerance("tol", tol)
    models = Models.of(startable(ensemble), dict(outputs), times, tol)
    for name, error in models.errors.items():
        if error > tol:
            warn(
                f"the output {name!r} has a relative error of {error:.1e}, above tol={tol:g}, even "
                "with finer steps; it may be a rounding error of the state, or jump with it"
            )
    return Surrogate(Evaluator(models, client))
