"""Notice runs whose members are not paired, for a difference, or are the same, for a pool."""

import itertools
from collections.abc import Hashable
from functools import cache

import numpy as np
import pandas as pd

from ...errors import warn
from ...store.root import settings_of
from ..matrices.field import field
from ..matrices.layout import Layout

_RANKED = 1024

# A parameter that was shifted or stretched keeps the members in their order.
_IN_STEP = 0.9

# Runs with one seed begin with the same members, so the first ones tell.
_SEARCHED, _COMPARED = 2**14, 8

# Members that differ by less than this share of the spread are the same, but for a run's error.
_ALIKE = 0.1


def warn_of_strangers(a: Layout, b: Layout, counts: tuple[int, int]) -> None:
    """`a` and `b` are two runs at the members that they share, of the `counts` that they had."""
    if a.count < max(counts):
        warn(
            f"the runs have {counts[0]:,} and {counts[1]:,} along {a.columns!r}, and the "
            f"difference keeps only the {a.count:,} that they share; select those from both first"
        )
    seeds = [settings_of(run.dataset.attrs).get("seed") for run in (a, b)]
    # The seed also sets the noise, which no coordinate shows.
    if None not in seeds and seeds[0] != seeds[1]:
        cause = f"the seeds {seeds[0]} and {seeds[1]}"
    elif apart := [str(name) for name, share in _agreement(a, b).items() if share < _IN_STEP]:
        cause = f"unrelated values of {', '.join(apart)}"
    else:
        return
    warn(
        f"the runs have {cause}, so their members are not paired and the spread of the difference "
        "is mostly chance; give both the same seed and sampling, or subtract their statistics"
    )


def _agreement(a: Layout, b: Layout) -> dict[Hashable, float]:
    """The size of the rank correlation between the runs, for each parameter that varies in both."""
    found = {}
    for name, coord in a.dataset.coords.variables.items():
        other = b.dataset.coords.variables.get(name)
        if other is None or name == a.columns or a.columns not in {*coord.dims} & {*other.dims}:
            continue
        if coord.dtype.kind in "biuf" and other.dtype.kind in "biuf":
            x, y = (
                pd.Series(one[dict.fromkeys(one.dims, 0) | {a.columns: slice(_RANKED)}].values)
                for one in (coord, other)
            )
            if x.nunique() > 1 and y.nunique() > 1:
                found[name] = abs(x.rank().corr(y.rank()))
    return found


def warn_of_repeats(runs: list[Layout]) -> None:
    """Parameters alone cannot tell, because noise or the initial state may still differ."""
    columns = runs[0].columns
    names = [
        name
        for name, coord in runs[0].dataset.coords.variables.items()
        if columns in coord.dims and name not in (columns, "run")
        if all(name in run.dataset.coords for run in runs)
    ]
    keys = [_keys(run, names) for run in runs]

    @cache
    def last_values(i: int, members: tuple[int, ...]) -> np.ndarray:
        run = runs[i]
        chosen = field(run).isel(dict.fromkeys(run.stack, -1) | {columns: list(members)})
        chosen = chosen.transpose(columns, *runs[0].rows)
        return chosen.compute(scheduler=None if run.lazy else "threads").values

    for i, j in itertools.combinations(range(len(runs)), 2):
        _, here, there = np.intersect1d(keys[i], keys[j], assume_unique=True, return_indices=True)
        if here.size < 2:
            continue
        first = np.argsort(here)[:_COMPARED]
        a, b = last_values(i, tuple(here[first])), last_values(j, tuple(there[first]))
        if _norm(a - b) < _ALIKE * _norm(a - a.mean(axis=0)):
            warn(
                f"runs {i} and {j} have members in common, which the pool counts twice, so its sem "
                "is too small; give each run its own seed, or its own rows of a parameter table"
            )
            return


def _keys(run: Layout, names: list[Hashable]) -> np.ndarray:
    """A hash of each member's parameters, and of how many before it have the same."""
    table = pd.DataFrame({0: np.zeros(min(run.count, _SEARCHED))})
    for number, name in enumerate(names, start=1):
        own = run.dataset.variables[name]
        first = dict.fromkeys(own.dims, 0) | {run.columns: slice(_SEARCHED)}
        values = own.isel(first, missing_dims="ignore").values
        table[number] = values.real.astype(float) if values.dtype.kind in "biufc" else values
    hashes = pd.util.hash_pandas_object(table, index=False)
    return hashes.to_numpy() + hashes.groupby(hashes).cumcount().to_numpy(np.uint64)


def _norm(values: np.ndarray) -> float:
    return float(np.nansum(np.abs(values).astype(float) ** 2) ** 0.5)
