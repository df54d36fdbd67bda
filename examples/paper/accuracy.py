"""Beyond the paper: the error that `tol` gives on each built-in case, and a long run."""

from dataclasses import replace
from typing import Any

import numpy as np
from output import Arrays, Output
from runs import entry, full_order, low_rank, rank_needed
from scipy.integrate import solve_ivp

import dorkdask as dk

# For each case its arguments, and a step at which the full-order run is stable.
CASES = {
    "oscillators": ({}, 0.01),
    "lyapunov": ({}, 0.01),
    "allen_cahn": ({}, 0.05),
    "schroedinger": ({}, 0.01),
    "burgers": ({}, 0.002),
    "fisher_kpp": ({}, 0.025),
    "advection_diffusion": ({"points": 96}, 0.002),
}


def tolerances(output: Output) -> None:
    tols, rows = [1e-6] if output.quick else [1e-3, 1e-6, 1e-10], []
    for name, (arguments, dt) in CASES.items():
        problem = getattr(dk.problems, name)(**arguments)
        if output.quick:
            if name != "schroedinger":
                continue
            problem = replace(problem, t_span=(0, 10 * dt))
        steps = {"dt": dt, "save_every": problem.t_span[1] / 10}
        for start in ("as given", "rank 1"):
            key = f"tol {name} {start}"
            states = output.kept(key, full_order, problem, None, steps)["states"]
            row, sizes = [name, "{} x {}".format(*problem.shape), f"{dt:g}", start], _norms(states)
            for tol in tols:
                options = {**steps, "tol": tol}
                one = output.kept(f"{key} {tol:g}", low_rank, problem, None, options, states)
                ranks = f"{one['rank'].max()} / {rank_needed(states, tol).max()}"
                worst = (one["distance"] / sizes).max() / tol
                row.append(f"{worst:.2g} ({ranks})" + " warns" * bool(one["warned"]))
            rows.append(row)
            problem = replace(problem, initial=dk.compress(states[0], rank=1))
    output.table("tolerances", ["Case", "Size", "dt", "Start", *(f"tol={t:g}" for t in tols)], rows)


def _norms(states: np.ndarray) -> np.ndarray:
    return np.linalg.norm(states, axis=(1, 2))


def by_scipy(ensemble: dk.Ensemble, times: np.ndarray) -> Arrays:
    """The ensemble by an adaptive method of order 8."""
    ds = dk.monte_carlo(replace(ensemble, t_span=(0, 1e-3)), dt=1e-3)
    rate, initial = ds["rate"].values, ds["field"].isel(time=0).transpose("x", "member").values

    def derivative(t: float, y: np.ndarray) -> np.ndarray:
        u = y.reshape(initial.shape)
        return (ensemble.linear @ u + rate * u * (1 - u)).ravel()

    span, y = ensemble.t_span, initial.ravel()
    solution = solve_ivp(derivative, span, y, "DOP853", times, rtol=1e-10, atol=1e-20)
    return {"states": solution.y.T.reshape(-1, *initial.shape)}


def long_run(output: Output) -> None:
    end, size = (0.5, 20) if output.quick else (100, 200)
    ensemble = replace(dk.problems.fisher_kpp(size, size), t_span=(0, end))
    states = output.kept("long full", by_scipy, ensemble, np.linspace(0, end, 11))["states"]
    runs: dict[str, tuple[Any, dict]] = {
        "default, tol=1e-6": (None, {"tol": 1e-6}),
        "default, rank=15": (None, {"rank": 15}),
        "leapfrog, rank=15": (dk.CrankNicolsonLeapfrog(), {"rank": 15}),
    }
    rows = []
    for name, (scheme, rank) in runs.items():
        options = {"dt": 0.05, "save_every": end / 10, **rank}
        one = output.kept(f"long {name}", low_rank, ensemble, scheme, options, states, range(11))
        errors = one["distance"] / _norms(states)
        span = f"{one['states'].min():.1e} to {one['states'].max():.7f}" if "states" in one else ""
        rows.append([name, entry(errors.max(), one), entry(errors[-1], one), span])
    output.table("long_run", ["Run", "Largest error", "Error at the end", "Values"], rows)


def run(output: Output) -> None:
    long_run(output)
    tolerances(output)
