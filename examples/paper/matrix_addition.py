"""How closely each retraction of ``X + dt L`` comes to the truncated SVD."""

import warnings
from typing import Any

import numpy as np
from output import Output

import dorkdask as dk

ORDERS = (1, 2, 3, 4, "auto")
ERROR = "projection-retraction error"


def matrices(shape: tuple[int, int], rank: int, step_rank: int) -> tuple[dk.LowRank, np.ndarray]:
    """``X`` and ``L``, of norm 1, from uniform random factors."""
    random = np.random.default_rng(0)
    U, V = (np.linalg.qr(random.uniform(size=(size, rank)))[0] for size in shape)
    S = random.uniform(size=(rank, rank))
    L = random.uniform(size=(shape[0], step_rank)) @ random.uniform(size=(step_rank, shape[1]))
    return dk.LowRank(U, V @ S.T / np.linalg.norm(S)), L / np.linalg.norm(L)


def truncated_svd(A: np.ndarray, rank: int) -> np.ndarray:
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    return U[:, :rank] * s[:rank] @ Vh[:rank]


class Addition:
    def __init__(self, quick: bool) -> None:
        self.X, self.L = matrices((30, 20), 3, 10) if quick else matrices((500, 220), 10, 100)
        self.steps = np.logspace(-4, 0, 5 if quick else 33)
        self._best = [self.best(dt) for dt in self.steps]

    def best(self, dt: float) -> np.ndarray:
        return truncated_svd(self.X.to_dense() + dt * self.L, self.X.rank)

    def error(self, method: Any, step: np.ndarray, best: np.ndarray) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dk.DorkWarning)  # the large steps diverge on purpose
            return float(np.linalg.norm(dk.retract(self.X, step, method).to_dense() - best))

    def errors(self, method: Any) -> np.ndarray:
        pairs = zip(self.steps, self._best, strict=True)
        return np.array([self.error(method, dt * self.L, best) for dt, best in pairs])


def label(order: int | str) -> str:
    return "automatic order" if order == "auto" else f"order {order}"


def style(order: int | str) -> str:
    return "k--" if order == "auto" else ".-"


def convergence(output: Output, case: Addition, optimal: dict) -> None:
    figure, (left, right) = output.panels(1, 2)
    for order in ORDERS:
        left.loglog(case.steps, optimal[order], style(order), label=label(order))
    left.set(title="(a) Optimal perturbative retractions", xlabel="Δt", ylabel=ERROR)
    left.legend()
    right.semilogy(np.arange(case.X.rank) + 1, case.X.singular_values(), "o")
    right.set(title="(b) Singular values of X", xlabel="index")
    output.picture("retraction_orders", figure)


def against_classic(output: Output, case: Addition, optimal: dict, classic: dict) -> None:
    figure, (left, right) = output.panels(1, 2)
    for order in ORDERS:
        left.loglog(case.steps, optimal[order] / classic[order], style(order), label=label(order))
    left.set(title="(a) Error of optimal over classic", xlabel="Δt")
    left.legend()
    right.loglog(case.steps, classic[3], ".-", label="classic")
    right.loglog(case.steps, optimal[3], ".-", label="optimal")
    right.set(title="(b) Order 3", xlabel="Δt", ylabel=ERROR)
    right.legend()
    output.picture("optimal_and_classic", figure)


def gradient_descent(output: Output, case: Addition) -> None:
    figure, ((a, b), (c, d)) = output.panels(2, 2)
    for count in range(1, 5):
        errors = case.errors(dk.GradientDescent(dk.Perturbative(1), count))
        a.loglog(case.steps, errors, ".-", label=f"{count} iteration{'s' * (count > 1)}")
    counts, small, large = range(1, 7), case.best(0.01), case.best(0.25)
    settings = (c, 0.01 * case.L, small), (d, large - case.X.to_dense(), large)
    rows = []
    for order in ORDERS:
        methods = [dk.GradientDescent(dk.Perturbative(order), count) for count in counts]
        b.loglog(case.steps, case.errors(methods[2]), style(order), label=label(order))
        for axes, step, best in settings:
            errors = [case.error(method, step, best) for method in methods]
            axes.semilogy(counts, errors, style(order), label=label(order))
        rows.append([order, *errors[:4]])
    a.set(title="(a) Iterations of order 1", xlabel="Δt", ylabel=ERROR)
    b.set(title="(b) Three iterations", xlabel="Δt")
    c.set(title="(c) Δt = 0.01", xlabel="iteration", ylabel=ERROR)
    d.set(title="(d) Δt = 0.25, to a target of the same rank", xlabel="iteration")
    for axes in (a, b, c, d):
        axes.legend()
    output.picture("gradient_descent", figure)
    output.table("gradient_descent", ["Order", "1 iteration", "2", "3", "4"], rows)


def slope(steps: np.ndarray, errors: np.ndarray) -> str:
    """Over the three smallest steps whose errors are clear of rounding."""
    used = np.flatnonzero(errors > 1e-13)[:3]
    return f"{np.polyfit(np.log(steps[used]), np.log(errors[used]), 1)[0]:.2f}"


def run(output: Output) -> None:
    case = Addition(output.quick)
    optimal, classic = (
        {order: case.errors(family(order)) for order in (*range(1, 7), "auto")}
        for family in (dk.Perturbative, dk.ClassicPerturbative)
    )
    convergence(output, case, optimal)
    against_classic(output, case, optimal, classic)
    gradient_descent(output, case)
    header = ["Order", "Slope, optimal", "Slope, classic", "Δt = 1, optimal", "Δt = 1, classic"]
    rows = []
    for order in range(1, 7):
        pair = optimal[order], classic[order]
        rows.append([order, *(slope(case.steps, e) for e in pair), *(e[-1] for e in pair)])
    output.table("retraction_orders", header, rows)
