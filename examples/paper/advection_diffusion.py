"""Advection and diffusion through a vortex, against Heun's method at full order."""

from dataclasses import replace

import numpy as np
from output import Arrays, Output
from runs import SCHEMES, entry, full_order, low_rank, rank_needed

import dorkdask as dk

RULE = dk.Adaptive(2e-3, angle=0.1, increment=1, max_rank=20)


def run(output: Output) -> None:
    problem, steps = dk.problems.advection_diffusion(), {"dt": 1e-3, "save_every": 0.05}
    shown = [6, 12, 60]  # t = 0.3, 0.6 and 3
    if output.quick:
        problem = replace(dk.problems.advection_diffusion(24), t_span=(0, 0.003))
        steps["save_every"], shown = 1e-3, [1, 2, 3]
    full = output.kept("advection full", full_order, problem, dk.GdDORK(2), steps)
    time, states = full["time"], full["states"]

    def result(name: str, rank: int | dk.Adaptive) -> Arrays:
        key = f"advection {name} {rank if isinstance(rank, int) else 'adaptive'}"
        options = {**steps, "rank": rank}
        return output.kept(key, low_rank, problem, SCHEMES[name](2), options, states, shown)

    def mean_error(run: Arrays) -> str:
        return entry(run["distance"].mean() / np.linalg.norm(states[0]), run)

    fixed, adaptive = result("so-DORK", 5), result("so-DORK", RULE)
    needed = rank_needed(states, RULE.tol)
    figure, grid = output.panels(3, 4, size=(3.1, 2.6))

    def show(axes, state: np.ndarray, title: str, scale: np.ndarray) -> None:
        limits = {"vmin": scale.min(), "vmax": scale.max()}
        figure.colorbar(axes.imshow(state.T, origin="lower", extent=(0, 1, 0, 1), **limits))
        axes.set(title=title, xticks=[0, 1], yticks=[0, 1])

    show(grid[0, 0], states[0], "Initial state", states[0])
    fields = {"Full": states[shown], "Rank 5": fixed["states"], "Adaptive": adaptive["states"]}
    for row, (name, three) in zip(grid, fields.items(), strict=True):
        for axes, index, state in zip(row[1:], shown, three, strict=True):
            show(axes, state, f"{name}, t = {time[index]:g}", states[index])
    for axes, one in zip(grid[1:, 0], (fixed, adaptive), strict=True):
        axes.plot(time, needed, "k", label="full order")
        axes.plot(time, one["rank"], "r", label="so-DORK")
        axes.set(xlabel="t", ylabel="rank", ylim=0)
        axes.legend()
    output.picture("advection_diffusion", figure)

    rows = [
        [name, ranks[0], ranks.max(), f"{time[ranks.argmax()]:g}", ranks[-1], error]
        for name, ranks, error in (
            ("Full order, cut at 2e-3", needed, ""),
            ("Adaptive so-DORK", adaptive["rank"], mean_error(adaptive)),
        )
    ]
    header = ["Run", "First rank", "Largest", "First reached at t", "Last", "Mean error"]
    output.table("advection_diffusion_ranks", header, rows)
    rows = [[rank, *(mean_error(result(name, rank)) for name in SCHEMES)] for rank in (5, 15)]
    output.table("advection_diffusion", ["Rank", *SCHEMES], rows)
