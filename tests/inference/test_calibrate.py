from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dorkdask as dk
from dorkdask import calibrate
from dorkdask.inference import sharing, tempering

FIRST = {"y": lambda t, u, p: u[0]}


def ramp(slope, size=2000, t_span=(0, 1), **parameters):
    """Its one number is ``t * slope(p)``."""
    return dk.Ensemble.from_member(
        lambda t, u, p: 0 * u + slope(p), np.zeros(1), t_span, parameters=parameters, size=size
    )


def assert_gaussian(found, samples, G, read, sigma):
    """For readings ``G x`` of standard normal numbers."""
    covariance = np.linalg.inv(np.eye(G.shape[1]) + G.T @ G / sigma**2)
    mean, spread = covariance @ G.T @ read / sigma**2, np.sqrt(np.diag(covariance))
    evidence = stats.multivariate_normal(cov=G @ G.T + sigma**2 * np.eye(len(G))).logpdf(read)
    assert abs((samples.mean(axis=0) - mean) / spread).max() < 0.1
    assert abs(samples.std(axis=0) / spread - 1).max() < 0.1
    assert abs(found.log_evidence - evidence) < 0.3


def assert_quadrature(found, samples, grid, logs):
    """`logs` is the density of parameter and readings on an even grid."""
    weights = special.softmax(logs)
    spread = np.sqrt(weights @ (grid - weights @ grid) ** 2)
    assert abs(samples.mean() - weights @ grid) < 0.1 * spread
    assert abs(samples.std() / spread - 1) < 0.1
    assert abs(found.log_evidence - special.logsumexp(logs) - np.log(grid[1] - grid[0])) < 0.3


X = np.linspace(0, 2 * np.pi, 64, endpoint=False)
TIMES, WELLS = np.array([0.2, 0.5, 1.0]), [3, 20, 41]
SOURCE = dk.RandomField(X, length=1.2, terms=6)
LAPLACIAN = (np.roll(np.eye(64), 1, 0) + np.roll(np.eye(64), -1, 0) - 2 * np.eye(64)) / X[1] ** 2


def heat():
    """The ensemble, and the matrix from its normal numbers to the readings."""
    ensemble = dk.Ensemble.from_member(
        lambda t, u, p: 0.3 * (np.roll(u, 1) + np.roll(u, -1) - 2 * u) / X[1] ** 2 - u + p["q"],
        lambda p: p["v"][0] * np.sin(X) + p["v"][1] * np.cos(2 * X) + p["c"],
        (0, 2),
        parameters={"c": stats.norm(), "v": stats.multivariate_normal(np.zeros(2)), "q": SOURCE},
        size=4000,
        coords={"x": X},
    )
    rates, V = np.linalg.eigh(0.3 * LAPLACIAN - np.eye(64))
    starts, terms = np.column_stack([X**0, np.sin(X), np.cos(2 * X)]), SOURCE(np.eye(6)).T
    parts = [
        [V * np.exp(t * rates) @ V.T @ starts, V * (np.expm1(t * rates) / rates) @ V.T @ terms]
        for t in TIMES
    ]
    return ensemble, np.vstack([np.hstack(pair)[WELLS] for pair in parts])


def fitted_heat(sigma, **keywords):
    (ensemble, G), random = heat(), np.random.default_rng(0)
    read = G @ random.standard_normal(9) + sigma * random.standard_normal(9)
    read[4] = np.nan
    outputs = {"wells": lambda t, u, p: u[WELLS]}
    observed = {"wells": read.reshape(3, 3)}
    found = calibrate(ensemble, outputs, observed, sigma, output_times=TIMES, **keywords)
    samples = np.column_stack([found.samples[name] for name in "cvq"])
    assert_gaussian(found, samples, np.delete(G, 4, 0), np.delete(read, 4), sigma)
    return found


@pytest.fixture(scope="module")
def found():
    return fitted_heat(0.05)


def test_the_posterior_of_a_linear_model_makes_a_forecast(found, three_workers, tmp_path):
    assert found.effective_size > 3000 and found.surrogate_error < 0.05 and not found.failed
    ds = dk.solve(found.ensemble, save_at=[1.0], store=tmp_path / "a", client=three_workers)
    field = ds.dork.field().sel(time=1.0)
    expected = found.predicted.wells.sel(output_time=1.0)
    np.testing.assert_allclose(field.isel(x=WELLS).transpose("member", "x"), expected, atol=2e-3)


def test_the_plots_show_the_samples_and_the_readings(found):
    axes = found.plot_posterior().axes
    assert [ax.get_xlabel() for ax in axes] == ["c", "v[0]", "v[1]", "x"]
    median = np.median(SOURCE(found.samples.q), axis=0)
    np.testing.assert_allclose(axes[-1].lines[-1].get_ydata(), median)
    marks = found.plot_fit("wells").axes[1].containers[0].lines[0]
    np.testing.assert_equal(np.array(marks.get_xdata(), float), TIMES[[0, 2]])
    plt.close("all")


@pytest.mark.slow
def test_a_surrogate_that_errs_beside_sigma_is_built_again():
    assert fitted_heat(2e-5).surrogate_error < 0.05


def test_two_modes_get_their_weights():
    prior, grid = stats.norm(0.3, 1), np.linspace(-2, 2, 8001)
    found = calibrate(
        ramp(lambda p: p["k"] ** 2, k=prior), FIRST, {"y": [1]}, 0.02, output_times=[1]
    )
    logs = prior.logpdf(grid) + stats.norm(grid**2, 0.02).logpdf(1)
    assert_quadrature(found, found.samples.k, grid, logs)
    assert abs((found.samples.k > 0).mean() - special.softmax(logs)[grid > 0].sum()) < 0.04


@pytest.mark.parametrize(("prior", "read"), [(stats.uniform(0, 1), 1.02), (stats.gamma(2), 0.05)])
def test_a_posterior_at_a_bound_from_a_table_of_dates(prior, read):
    ensemble = ramp(
        lambda p: p["k"] * p["unit"], t_span=("2030-01-01", "2030-01-03"),
        k=prior, unit=np.full(2000, 1 / 86400),
    )  # fmt: skip
    table = pd.DataFrame({"y": [np.nan, read]}, pd.to_datetime(["2030-01-03", "2030-01-02"]))
    found, grid = calibrate(ensemble, FIRST, table, 0.05), np.arange(0.0005, 2, 0.001)
    assert_quadrature(
        found, found.samples.k, grid, prior.logpdf(grid) + stats.norm(grid, 0.05).logpdf(read)
    )


def test_the_seed_decides_and_the_workers_do_not(three_workers, monkeypatch, capsys):
    def run(seed, **keywords):
        ensemble = replace(ramp(lambda p: p["k"], 2500, k=stats.norm()), seed=seed)
        return calibrate(ensemble, FIRST, {"y": [np.nan, 0.5]}, 0.5, **keywords).samples

    monkeypatch.setattr(sharing, "_WORTH_SENDING", 0)
    tasks = lambda dask_scheduler: dask_scheduler.n_tasks  # noqa: E731
    before = three_workers.run_on_scheduler(tasks)
    assert run(0).identical(run(0, client=three_workers, progress=True))
    assert three_workers.run_on_scheduler(tasks) > before and "100/100" in capsys.readouterr().err
    assert not run(1).identical(run(0))


@pytest.mark.filterwarnings("ignore:invalid value")
def test_members_that_fail_have_no_likelihood():
    ensemble = dk.Ensemble.from_member(
        lambda t, u, p: 0 * u, lambda p: np.sqrt([p["k"]]), (0, 1),
        parameters={"k": stats.norm(0.8, 1)}, size=1500,
    )  # fmt: skip
    found, grid = calibrate(ensemble, FIRST, {"y": [np.nan, 0.5]}, 0.5), np.arange(5e-4, 6, 1e-3)
    logs = stats.norm(0.8, 1).logpdf(grid) + stats.norm(grid**0.5, 0.5).logpdf(0.5)
    assert_quadrature(found, found.samples.k, grid, logs)
    assert found.failed > 200


def test_it_warns_of_data_that_the_model_cannot_fit():
    ensemble = ramp(lambda p: p["k"], 500, k=stats.norm())
    with pytest.warns(dk.DorkWarning, match="cannot fit"):
        calibrate(ensemble, FIRST, {"y": [1, -1]}, 0.1, output_times=[0.5, 1])
    with pytest.warns(dk.DorkWarning, match="cannot fit"):
        found = calibrate(ensemble, FIRST, {"y": [12]}, 0.1, output_times=[1])
    assert abs(found.samples.k.mean() - 12 / 1.01) < 0.02


@pytest.mark.slow
def test_it_warns_of_particles_that_did_not_mix(monkeypatch):
    monkeypatch.setattr(tempering, "_MOST_SWEEPS", 1)
    ensemble = ramp(lambda p: np.sin(40 * p["k"]), 500, k=stats.norm())
    with pytest.warns(dk.DorkWarning, match="worth only"):
        calibrate(ensemble, FIRST, {"y": [0.3]}, 0.002, output_times=[1])


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"k": [1.0, 2, 3]}, "'k' is given as bare values"),
        ({"k": [1.0, 1, 1]}, "bare values"),
        ({"k": stats.wishart(2, 1)}, "'k' can only be sampled"),
    ],
)
def test_a_prior_without_a_density_is_refused(parameters, words):
    with pytest.raises(dk.DorkValueError, match=words):
        calibrate(ramp(lambda p: p["k"], 3, **parameters), FIRST, {"y": [0, 1]}, 0.1)


def test_a_time_of_arrival_as_the_only_reading():
    prior, grid = stats.uniform(0.5, 3), np.arange(1.0005, 3.5, 0.001)
    arrival = {"when": dk.Crossing(lambda t, u, p: u[0] - 1)}
    found = calibrate(ramp(lambda p: p["k"], k=prior), arrival, {"when": 0.8}, 0.1)
    logs = prior.logpdf(grid) + stats.norm(1 / grid, 0.1).logpdf(0.8)
    assert_quadrature(found, found.samples.k, grid, logs)
    assert found.predicted.when.dims == ("member",) and len(found.plot_fit().axes) == 1
    plt.close("all")
