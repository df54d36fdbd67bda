"""Whole runs of Fisher-KPP with default settings on one core, against benchmarks/rivals.py.

    python benchmarks/whole_runs.py [--only small|large]

Times include compiling. Errors are those of the final state of 200 members, against the converged
solution.
"""

import argparse
import itertools
import time

import dask
import numpy as np
import rivals
import scipy.stats as st
from tables import header, row
from threadpoolctl import threadpool_limits

import dorkdask as dk
from dorkdask.evaluation.native import jit

END, STEPS, TOL, CHECKED = 12.5, 200, 1e-4, 200
DT = END / STEPS


class Case:
    """A model as a user would write it, and the same in the terms of the rivals."""

    def __init__(self, points, members, field=False):
        self.points, self.members, self.field = points, members, field
        x, dx = np.linspace(0, 40, points, retstep=True)
        terms = np.arange(1, 31)
        self.x, self.shapes = x, 0.08 * np.cos(np.outer(x, terms - 1) * np.pi / 40) / terms
        self.linear = dk.problems.fisher_kpp(points).linear

        def rhs(t, u, p):
            rate = 0.375 + self.shapes @ p["xi"] if field else p["rate"]
            return np.diff(np.pad(u, 1, mode="reflect"), 2) / dx**2 + rate * u * (1 - u)

        drawn = {"xi": st.multivariate_normal(np.zeros(30))} if field else {}
        drawn = drawn or {"rate": st.uniform(0.25, 0.25)}
        drawn |= {"a": st.uniform(0.2, 0.2), "b": st.uniform(0.1, 1)}
        self.model = lambda: dk.Ensemble.from_member(
            rhs, self._initial, (0, END), parameters=drawn, size=members
        )
        self.p = self.model().drawn.values(range(min(members, 20_000)))
        self.checked = slice(len(self.p["a"]) - CHECKED, len(self.p["a"]))
        block = self.linear, self.initial(self.checked), self.growth(slice(None), self.checked)
        coarse, fine = (rivals.compiled(*block, DT / k, k * STEPS) for k in (2, 4))
        self.truth = fine + (fine - coarse) / 3
        self.stepped = self.error(rivals.compiled(*block, DT, STEPS))

    def _initial(self, p):
        return p["a"] * np.exp(np.maximum(-p["b"] * self.x**2, -230))

    def initial(self, members):
        exponent = np.maximum(-self.p["b"][members] * self.x[:, None] ** 2, -230)
        return self.p["a"][members] * np.exp(exponent)

    def growth(self, rows, members):
        if self.field:
            return 0.375 + self.shapes[rows] @ self.p["xi"][members].T
        return self.p["rate"][None, members]

    def error(self, X):
        return np.linalg.norm(X - self.truth) / np.linalg.norm(self.truth)

    def ours(self, **how):
        jit.forget()
        began = time.process_time()
        ds = dk.solve(self.model(), tol=TOL, **how)
        seconds = time.process_time() - began
        return seconds, self.error(ds.isel(time=-1, member=self.checked).dork.field().values.T)

    def compiled(self):
        """At its speed in the cache, which a grid of 400 points has, and with no start-up."""
        small = self if self.points == 400 else Case(400, 1000)
        block = small.linear, small.initial(slice(64)), small.growth(slice(None), slice(64))
        return rivals.compiled_entry_time(*block, DT) * self.points * self.members * STEPS

    def pod_deim(self, *settings):
        began = time.process_time()
        arguments = self.linear, self.initial, self.growth, self.members, DT, STEPS
        U, Z = rivals.pod_deim(*arguments, *settings)
        return time.process_time() - began, self.error(U @ Z[:, self.checked])

    def tuned(self, error):
        """The training members, modes and terms with the least work that reach this error."""
        few = slice(self.checked.start - 64, self.checked.stop)
        initial, growth = self.initial(few), self.growth(slice(None), few)
        arguments = lambda j: initial[:, j], lambda i, j: growth[i if self.field else slice(1), j]
        for rank, more, trained in itertools.product(range(8, 60, 2), (0, 4, 8), (16, 32, 64)):
            settings = trained, rank, rank + more
            U, Z = rivals.pod_deim(self.linear, *arguments, 64 + CHECKED, DT, STEPS, *settings)
            if self.error(U @ Z[:, 64:]) <= error:
                return settings
        raise RuntimeError("no POD-DEIM model reaches the error")


def least(repeats, *runs):
    rounds = [[run() for run in runs] for _ in range(repeats)]
    return [min(results) for results in zip(*rounds, strict=True)]


def race(case, repeats):
    runs = [case.ours, lambda: case.ours(dt=DT), lambda: (case.compiled(), case.stepped)]
    if case.points == 400:
        settings = case.tuned(2e-4)
        runs.append(lambda: case.pod_deim(*settings))
    (ours, error), (held, _), *others = least(repeats, *runs)
    gains = [f"{rival / ours:.1f} ({rival / held:.1f})" for rival, _ in others]
    title = f"{case.points:,} × {case.members:,}" + ", a growth field of 30 terms" * case.field
    row(title, f"{ours:.2f} s, {error:.0e}", *gains, *[""] * (2 - len(gains)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["small", "large"])
    only = parser.parse_args().only
    with dask.config.set(num_workers=1), threadpool_limits(1):
        header("Points × members", "`solve`", "Times faster than compiled", "Than POD-DEIM")
        if only in (None, "small"):
            race(Case(400, 20_000), 5)
            race(Case(400, 20_000, field=True), 5)
        if only in (None, "large"):
            race(Case(10_000, 100_000), 2)
            race(Case(10_000, 1_000_000), 1)


if __name__ == "__main__":
    main()
