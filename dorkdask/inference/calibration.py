"""The posterior of a model's parameters, given observations of its outputs."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client
from scipy import special
from tqdm.auto import tqdm

from ..errors import DorkValueError, warn
from ..evaluation.readings import Readings
from ..model import Ensemble
from ..model.clock import Time
from ..model.outputs import SERIES, Output, functions_of, kind_of
from ..progress import bar_options
from ..run.process import tuned
from . import plots
from .evaluator import check_ensemble, startable, with_values
from .full_order import Arrays, some
from .likelihood import ALLOWED, Likelihood
from .observed import Observed, times_of
from .prior import Prior
from .sharing import check_client
from .surrogates import Surrogate, output_numbers
from .tempering import Particles

_LEAST, _FOR_EACH_NUMBER = 500, 10
"""Particles, however few samples are asked for. Fewer lose modes, and fit the moves badly."""

_MOST_STAGES = 300
"""Each narrows the sample about twofold in one direction, so more mean that it has collapsed."""

_FEW, _SMALL_SHARE = 100, 0.25
"""An effective number below the first, or below this share of the samples, gets a warning."""

_UNLIKELY = 1e-4
"""A misfit that the right model would have less often than this gets a warning."""

_PREDICTED = 2**24
"""The most entries of outputs that the result holds."""


@dataclass(frozen=True, repr=False)
class Calibration:
    """What `calibrate` found.

    Attributes
    ----------
    samples : xarray.Dataset
        The parameters along ``member``, with equal weights. A `RandomField` has its numbers.
    ensemble : Ensemble
        The model with these members, for a forecast.
    log_evidence : float
        The logarithm of the observations' density under the prior, by which models are compared.
    effective_size : float
        About how many independent samples they are worth.
    predicted, observed, sigma : xarray.Dataset
        The outputs of the samples, or of the first if they are large, and what they were fitted to.
    surrogate : Surrogate
        The last that was used.
    surrogate_error : float
        The norm of its errors in all readings, in units of `sigma`, on samples run at full order.
    failed : int
        How many of the members that were tried blew up or raised, and had zero likelihood.
    """

    samples: xr.Dataset
    ensemble: Ensemble
    log_evidence: float
    effective_size: float
    predicted: xr.Dataset
    observed: xr.Dataset
    sigma: xr.Dataset
    surrogate: Surrogate
    surrogate_error: float
    failed: int
    _prior: Ensemble = field(kw_only=True)

    def __repr__(self) -> str:
        head = (
            f"<Calibration: {self.ensemble.shape[1]} samples worth {self.effective_size:.0f}, "
            f"log evidence {self.log_evidence:.2f}{f', {self.failed} failed' * bool(self.failed)}>"
        )
        numbers = {name: A.values for name, A in self.samples.items() if A.ndim == 1}
        lines = (f"  {name}: {A.mean():.4g} ± {A.std():.2g}" for name, A in numbers.items())
        return "\n".join([head, *lines])

    def plot_posterior(self, names: list[str] | str | None = None) -> Any:
        """A matplotlib figure of the prior against the posterior, for some parameters or all."""
        return plots.posterior(self._prior, self.ensemble, names)

    def plot_fit(self, names: list[str] | str | None = None) -> Any:
        """A matplotlib figure of the readings and the posterior's outputs, for some or all."""
        return plots.fit(self.predicted, self.observed, self.sigma, names)


def calibrate(
    ensemble: Ensemble,
    outputs: Mapping[str, Output],
    observed: Any,
    sigma: Any,
    *,
    output_times: Time = None,
    client: Client | None = None,
    progress: bool = False,
) -> Calibration:
    """Sample the posterior of a model's parameters, by tempered sequential Monte Carlo.

    It runs on a `surrogate`, which is checked at full order in each stage, and built again if its
    error matters beside `sigma`. A member that fails has zero likelihood.

    Parameters
    ----------
    ensemble : Ensemble
        Its distributions are the prior, its size is the number of samples, and its seed decides
        them. An array with one value for all members is held at that.
    outputs : dict
        For each name ``f(t, u, p)`` of one member, or its `Peak`, `Integral` or `Crossing`.
    observed : dict, pandas.DataFrame or xarray.Dataset
        For each output an array shaped like one member's, with the times first and NaN for gaps.
        What has labels is matched by them.
    sigma : float, array or dict
        The standard deviation of each reading's error. Errors are Gaussian and independent.
    output_times : array, optional
        By default the times that label `observed`, or else the start and the end.
    client : distributed.Client, optional
        Its workers share the members. The result is the same without it.
    progress : bool
        Show a progress bar.

    Examples
    --------
    >>> from scipy.stats import uniform
    >>> prior = {"k": uniform(0, 3)}
    >>> decay = dk.Ensemble.from_member(
    ...     lambda t, u, p: -p["k"] * u, np.ones(1), (0, 2), parameters=prior, size=1000
    ... )
    >>> left = {"left": lambda t, u, p: u[0]}
    >>> found = calibrate(decay, left, {"left": [0.61, 0.36]}, 0.01, output_times=[1, 2])
    >>> round(float(found.samples.k.mean()), 1)
    0.5
    """
    check_ensemble(ensemble, "calibrate")
    check_client(client)
    prior, size = Prior(ensemble), ensemble.shape[1]
    timeless = [name for name in functions_of(outputs) if kind_of(outputs[name]) != SERIES]
    if output_times is None and (output_times := times_of(observed, timeless)) is not None:
        output_times = ensemble.clock.coordinate(ensemble.clock.numbers("observed", output_times))
    times = output_numbers(ensemble, outputs, output_times)
    labels, readings = (
        ensemble.clock.coordinate(times),
        Readings(workable := startable(ensemble), outputs),
    )
    if readings.complex:
        raise DorkValueError(
            f"the output {min(readings.complex)!r} is complex; return its real and imaginary parts"
        )
    shapes = {n: (len(times),) * (n not in timeless) + own for n, own in readings.shapes.items()}
    data = Observed.of(observed, sigma, shapes, labels, timeless=timeless, grid=_grid(ensemble))
    count = max(size, _LEAST, _FOR_EACH_NUMBER * prior.width)
    with tuned(), tqdm(total=100, unit="percent", disable=not progress, **bar_options()) as bar:
        likelihood = Likelihood(workable, prior, dict(outputs), times, data, client)
        particles = _sampled(likelihood, count, prior.width, ensemble.seed, bar)
        given = prior(particles.normals[particles.shuffled(size)])
        most = max(_PREDICTED // (len(times) * readings.size), 1)
        predicted = likelihood.evaluator(some(given, slice(most)))[0].outputs
    # Samples that are drawn from more particles are less often relatives.
    effective = size / (1 + (particles.inflation - 1) * size / count)
    _tell_doubts(likelihood, particles, effective, size)
    posterior = with_values(ensemble, given)
    variables = posterior.drawn.coordinates()
    return Calibration(
        xr.Dataset(variables).compute(),
        posterior,
        particles.log_evidence + likelihood.constant,
        effective,
        _labelled(predicted, labels, timeless, "member"),
        _labelled(data.values, labels, timeless),
        _labelled(data.sigma, labels, timeless),
        Surrogate(likelihood.evaluator),
        likelihood.error,
        likelihood.failed,
        _prior=ensemble,
    )


def _grid(ensemble: Ensemble) -> dict[str, Any]:
    return {dim: labels for grid in ensemble.layout.grids for dim, labels in grid.items()}


def _labelled(arrays: Arrays, times: np.ndarray, timeless: list[str], *first: str) -> xr.Dataset:
    variables = {}
    for name, A in arrays.items():
        dims = [*first] if name in timeless else [*first, "output_time"]
        variables[name] = [*dims, *(f"{name}_dim_{i}" for i in range(A.ndim - len(dims)))], A
    return xr.Dataset(variables, {"output_time": times})


def _sampled(likelihood: Likelihood, count: int, width: int, seed: int, bar: tqdm) -> Particles:
    particles = Particles(likelihood, count, width, seed)
    first = 0.0
    for _ in range(_MOST_STAGES):
        if not (alive := np.isfinite(particles.logs)).any():
            raise DorkValueError(
                f"none of {count} members has a value for every reading: {likelihood.failed} "
                "failed, and the others give NaN, as for a crossing that does not come; check the "
                "prior and the model"
            )
        power = 1.0 if particles.power == 1 else particles.next_power()
        if likelihood.refitted(particles.normals[alive], power):
            particles.reweigh()
        elif particles.power == 1:
            bar.update(100 - bar.n)
            return particles
        else:
            particles.raise_to(power)
            # The power grows by about one factor in each stage.
            first = first or power / 10
            bar.update(int(95 * (1 - np.log(power) / np.log(first))) - bar.n)
        if particles.power:
            bar.set_postfix_str(f"likelihood to the power {particles.power:.2g}", refresh=False)
            particles.move(lambda: bar.update(0))
    raise DorkValueError(
        f"after {_MOST_STAGES} stages the likelihood has only the power {particles.power:.1e}; "
        "sigma is far too small for this model, or the readings are far outside the prior's"
    )


def _tell_doubts(likelihood: Likelihood, particles: Particles, effective: float, size: int) -> None:
    if effective < min(max(_FEW, _SMALL_SHARE * size), size / 2):
        warn(
            f"the {size} samples are worth only about {effective:.0f} independent ones, so neither "
            "they nor the evidence can be trusted; use a larger size, or fewer parameters"
        )
    # For a linear model, this has the chi-squared distribution of the readings.
    squares, readings = -2 * particles.logs.mean(), likelihood.readings
    misfit = squares + np.mean(particles.normals**2 - 1, axis=0).sum()
    if special.chdtrc(readings, max(misfit, 0)) < _UNLIKELY:
        warn(
            f"the model cannot fit the data within its prior: the readings are missed by "
            f"{(squares / readings) ** 0.5:.3g} times sigma, and the misfit with the prior's is "
            f"{misfit:.3g} where {readings} is expected; check sigma, the prior and the model"
        )
    if likelihood.error > ALLOWED:
        warn(
            f"the model's numerical error is {likelihood.error:.2g} times sigma even with the "
            "finest steps, which may shift the posterior; it may be chaotic, jump, or be in float32"
        )
