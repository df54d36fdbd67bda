"""Linear oscillators at rank 16, against the exact solution."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from output import Arrays, Output
from runs import SCHEMES, entry, low_rank

import dorkdask as dk

STYLES = {"DORK": ":", "so-DORK": "--", "gd-DORK": "-"}


def measure(problem: dk.Problem, integrator: Any, steps: int, saved: int) -> Arrays:
    """The error at `saved` times after the first, over the norm of the initial state."""
    end = problem.t_span[1]
    times = np.linspace(0, end, saved + 1)
    exact = np.array([scipy.linalg.expm(t * problem.linear) @ problem.initial for t in times])
    options = {"dt": end / steps, "rank": 16, "save_every": end / saved}
    run = low_rank(problem, integrator, options, exact)
    return {**run, "time": times, "error": run["distance"] / np.linalg.norm(problem.initial)}


def run(output: Output) -> None:
    def result(name: str, order: int, steps: int, seed: int = 0, saved: int = 1) -> Arrays:
        problem = dk.problems.oscillators(seed)
        if output.quick:
            problem, steps, saved = replace(problem, t_span=(0, 0.2)), 1 + steps // 100, 1
        key = f"oscillators {name} {order} {steps} {seed} {saved}"
        return output.kept(key, measure, problem, SCHEMES[name](order), steps, saved)

    figure, (left, right) = output.panels(1, 2, size=(5.2, 4.2))
    counts = np.array([100] if output.quick else [50, 100, 200, 400, 800, 1600])
    for order in (2,) if output.quick else (1, 2, 3, 4):
        for name, style in STYLES.items():
            look = {"linestyle": style, "color": f"C{order - 1}", "label": f"{name} {order}"}
            history = result(name, order, 100, saved=100)
            left.semilogy(history["time"][1:], history["error"][1:], **look)
            right.loglog(10 / counts, [result(name, order, n)["error"][-1] for n in counts], **look)
    left.set(title="(a) Δt = 0.1", xlabel="t", ylabel="error over initial norm")
    right.set(title="(b) At t = 10", xlabel="Δt")
    figure.legend(*right.get_legend_handles_labels(), loc="outside right")
    output.picture("oscillators", figure)

    rows = []
    for seed in range(1 if output.quick else 5):
        for steps in (134,) if output.quick else (50, 134, 968):
            runs = [result(name, 2, steps, seed) for name in SCHEMES]
            errors = [one["error"][-1] for one in runs]
            ratios = (f"{error / errors[0]:.2f}" for error in errors[-2:])
            rows.append([seed, steps, *map(entry, errors, runs), *ratios])
    ratios = ["so-DORK / projected RK", "gd-DORK / projected RK"]
    output.table("oscillators", ["Seed", "Steps", *SCHEMES, *ratios], rows)
