"""The stochastic Fisher-KPP equation, against Monte Carlo with the same members and scheme."""

from dataclasses import replace

import numpy as np
from output import Output
from runs import best_errors, entry, full_order, low_rank

import dorkdask as dk

ONCE, TWICE, ADAPTIVE = "one robust retraction", "two robust retractions", "adaptive as published"
PUBLISHED = dk.Adaptive(1e-12, angle=0.05, increment=5, max_rank=30, initial=29)

# For each run its retraction, and its arguments to solve.
RUNS = {
    ONCE: (dk.Robust(), {"rank": 15}),
    TWICE: (dk.GradientDescent(dk.Robust(), 2), {"rank": 15}),
    "default retraction": (None, {"rank": 15}),
    "default retraction, sampled": (None, {"rank": 15, "nonlinear": "sampled"}),
    "tol=1e-6": (None, {"tol": 1e-6}),
    "tol=1e-10": (None, {"tol": 1e-10}),
    ADAPTIVE: (dk.GradientDescent(dk.Robust(), 8, tol=1e-16), {"rank": PUBLISHED}),
    "truncated SVD": (dk.TruncatedSVD(), {"rank": 15}),
}


def run(output: Output) -> None:
    problem, steps = dk.problems.fisher_kpp(), {"dt": 1.25e-3, "save_every": 0.5}
    if output.quick:
        problem = replace(dk.problems.fisher_kpp(60, 40), t_span=(0, 0.04))
        steps = {"dt": 0.01, "save_every": 0.02}
    full = output.kept("kpp full", full_order, problem, dk.CrankNicolsonLeapfrog(), steps)
    time, states = full["time"], full["states"]
    size, runs = np.linalg.norm(states[-1]), {}
    for name, (retraction, options) in RUNS.items():
        scheme, ends = dk.CrankNicolsonLeapfrog(retraction), [0, -1] * (name in (ONCE, TWICE))
        runs[name] = output.kept(
            f"kpp {name}", low_rank, problem, scheme, {**steps, **options}, states, ends
        )
    best = best_errors(states)[:, 15] / size

    figure, ((a, b, c), (d, e, f)) = output.panels(2, 3, size=(4.3, 3.5))
    x, some = problem.coords["x"], slice(3 if output.quick else 100)

    def members(axes, values: np.ndarray, color: str, label: str) -> None:
        axes.plot(x, values[:, some], color=color, linewidth=0.4, alpha=0.5)
        axes.plot([], color=color, label=label)
        axes.set(xlabel="x")
        axes.legend()

    members(a, states[0], "purple", "t = 0")
    members(a, states[-1], "orange", f"t = {time[-1]:g}")
    members(b, runs[TWICE]["states"][0] - states[0], "purple", "rank 15")
    for axes, name, color in ((c, TWICE, "orange"), (d, ONCE, "green"), (d, TWICE, "orange")):
        members(axes, runs[name]["states"][1] - states[-1], color, name)
    a.set_title("Monte Carlo members")
    b.set_title("Their errors at t = 0")
    c.set_title("Their errors at the end")
    d.set_title("One retraction and two")
    for index, (name, one) in enumerate(runs.items()):
        look = {"color": f"C{index}", "linestyle": "-" if index < 3 or index == 6 else "--"}
        if np.ptp(one["rank"]):
            e.plot(time, one["rank"], label=name, **look)
        f.semilogy(time, one["distance"] / size, label=name, **look)
    f.semilogy(time, best, "k:", label="best at rank 15")
    e.set(title="Rank", xlabel="t", ylim=(0, 30))
    f.set(title="Error over the final norm", xlabel="t")
    figure.legend(*f.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    output.picture("fisher_kpp", figure)

    rows = [
        [name, entry(one["distance"][-1] / size, one), one["rank"][-1], float(one["discarded"][-1])]
        for name, one in runs.items()
    ]
    rows.append(["best possible", best[-1], 15, ""])
    output.table("fisher_kpp", ["Run", "Error at the end", "Last rank", "discarded"], rows)
