"""Whole default runs on one core, in CPU time, with compiling included.

    python benchmarks/full_order.py choice|compiled|diffrax|lsoda|sizes|workers [NAME ...]

`diffrax` needs that package. Errors are those of the final state of the first members, against
SciPy. A rival gets the loosest tolerance at which its error is no larger, and compiles for free.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
from tables import header, row
from threadpoolctl import threadpool_limits

import dorkdask as dk
from dorkdask.evaluation.native import jit

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import models

MODELS = {m.__name__: m for m in models.PAYING + models.HARD + models.OWN + models.FRONTS}
MODELS["opaque_ignition"] = models.fronts.opaque_ignition
CHECKED, LADDER = 16, 10 ** -np.arange(2.5, 12, 0.25)


def timed(function, *arguments, **keywords):
    began = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - began, result


def whole_run(function, case, repeats=1, **keywords):
    """The least time, each with an empty cache of machine code, and the result."""
    runs = []
    for _ in range(repeats):
        jit.host(), jit.forget()
        runs.append(timed(lambda: function(dk.Ensemble.from_member(**case), **keywords)))
    return min(runs, key=lambda run: run[0])


def answers(model, case, count=CHECKED):
    fields = (models.truth(case, member, model.method, 1e-10) for member in range(count))
    return [
        np.array([np.ravel(f) for f in part])
        for part in zip(*(one.values() for one in fields), strict=True)
    ]


def final(ds, count):
    field = ds.isel(time=-1, member=slice(count)).dork.field()
    parts = field.data_vars.values() if hasattr(field, "data_vars") else [field]
    return [part.transpose("member", ...).values.reshape(count, -1) for part in parts]


def error(fields, truth):
    return max(
        np.linalg.norm(A - B) / np.linalg.norm(B) for A, B in zip(fields, truth, strict=True)
    )


def route(ds):
    name = json.loads(ds.attrs["dorkdask_settings"])["route"]
    return "full order" if name == "dense" else name


def race(name, members, rival):
    """`rival(case, members, tol)` gives the final states, with a row for each member."""
    case = MODELS[name](members)
    truth = answers(MODELS[name], case)
    ours, ds = whole_run(dk.monte_carlo, case, 2)
    reached = error(final(ds, CHECKED), truth)
    tol = next(
        (t for t in LADDER if error([rival(case, CHECKED, t)], truth) <= reached), LADDER[-1]
    )
    theirs = min(timed(rival, case, members, tol)[0] for _ in range(2))
    missed = error([rival(case, CHECKED, tol)], truth)
    both = f"{ours:.2f} s, {reached:.0e}", f"{theirs:.2f} s, {missed:.0e}"
    row(f"`{name}`", f"{members:,}", *both, f"{theirs / ours:.2f}")


def compiled(names):
    import compiled_models

    sizes = {
        "lorenz96": 16_000,
        "epidemic": 6400,
        "dam_break": 1600,
        "ice_line": 320,
        "adsorber": 1600,
    }
    header("Model", "Members", "`monte_carlo`", "Numba", "Times faster")
    for name in names or sizes:
        race(name, sizes[name], lambda *call, name=name: compiled_models.run(name, *call))


def diffrax(names):
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def lorenz96(t, x, p):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    def epidemic(t, y, p):
        S, I = jnp.split(y, 2)
        a, b = (0.1 * jnp.diff(jnp.pad(f, 1, mode="edge"), 2) for f in (S, I))
        return jnp.concatenate([a - p["beta"] * S * I, b + p["beta"] * S * I - 0.1 * I])

    header("Model", "Members", "`monte_carlo`", "diffrax", "Times faster")
    for rhs, members in ((lorenz96, 8000), (epidemic, 3200)):
        end = MODELS[rhs.__name__](1)["t_span"][1]

        def one(y, p, tol, rhs=rhs, end=end):
            control = diffrax.PIDController(tol, 1e-2 * tol)
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(rhs),
                diffrax.Tsit5(),
                0,
                end,
                None,
                y,
                p,
                stepsize_controller=control,
                max_steps=None,
            )
            return solution.ys[-1]

        def rival(case, count, tol, solve=jax.jit(jax.vmap(one, (0, 0, None)))):  # noqa: B008
            p = {name: values[:count] for name, values in case["parameters"].items()}
            y = np.broadcast_to(
                case["initial"](p), (count, len(case["initial"]({n: v[0] for n, v in p.items()})))
            )
            # In batches that stay in the cache, which is fastest.
            batches = (slice(first, first + 64) for first in range(0, count, 64))
            return np.vstack(
                [solve(y[own], {n: v[own] for n, v in p.items()}, tol) for own in batches]
            )

        if not names or rhs.__name__ in names:
            race(rhs.__name__, members, rival)


def lsoda(names):
    def loop(case, members, tol):
        return np.array([models.truth(case, i, "LSODA", tol)["u"] for i in range(members)])

    header("Model", "Members", "`monte_carlo`", "LSODA", "Times faster")
    race("opaque_ignition", 200, loop)


def choice(names, checked=4):
    """`solve` against `monte_carlo`, with the same `tol`."""
    header("Model", "Unknowns × members", "Route", "`solve`", "`monte_carlo`", "Times faster")
    whole_run(dk.solve, MODELS["burgers"](2000, 100))  # the imports that a first run makes
    hard = ["sorption", "dam_break", "epidemic", "lorenz96", "adsorber", "mountain_glacier", "axon"]
    for name in names or [model.__name__ for model in models.PAYING] + hard:
        members = 20_000 if MODELS[name] in models.PAYING else 4000
        case = MODELS[name](members)
        truth = answers(MODELS[name], case, checked)
        ours, ds = whole_run(dk.solve, case)
        way, reached = route(ds), error(final(ds, checked), truth)
        theirs, count, ds = scaled_up(case, members, members if way != "pilots" else 100)
        row(
            f"`{name}`",
            f"{sum(A.shape[1] for A in truth):,} × {members:,}",
            way,
            f"{ours:.1f} s, {reached:.0e}",
            f"{'≈ ' * (count < members)}{theirs:.1f} s, {error(final(ds, checked), truth):.0e}",
            f"{theirs / ours:.1f}",
        )


def scaled_up(case, members, count, enough=2.0):
    """Seconds of `monte_carlo`, from ever more members until two runs differ by `enough`."""
    fewer, shorter = 0, None
    while True:
        few = {name: values[:count] for name, values in case["parameters"].items()}
        seconds, ds = whole_run(dk.monte_carlo, case | {"parameters": few})
        if count == members:
            return seconds, count, ds
        if fewer and seconds - shorter > enough:
            return seconds + (seconds - shorter) * (members - count) / (count - fewer), count, ds
        fewer, shorter, count = count, seconds, min(4 * count, members)


def sizes(names, counts=(50, 200, 1000, 20_000)):
    header("Model", *(f"{count:,} members" for count in counts))
    for name in names or ["brusselator", "sorption"]:
        runs = (whole_run(dk.solve, MODELS[name](count), 2) for count in counts)
        row(f"`{name}`", *(f"{seconds:.2f} s, {route(ds)}" for seconds, ds in runs))


def workers(names):
    """By the clock, into a store, on workers that are new."""
    import cloudpickle
    from timing import workers as cluster

    for module in (m for name, m in sys.modules.items() if name.startswith(models.__name__)):
        cloudpickle.register_pickle_by_value(module)
    runs = {
        "full order": lambda: dk.Ensemble.from_member(**MODELS["mountain_glacier"](30_000)),
        "followers": lambda: dk.problems.fisher_kpp(400, 6_000_000),
    }
    for name in names or runs:
        with cluster(2) as client, tempfile.TemporaryDirectory() as folder:
            seconds = []
            for i, own in enumerate((None, client)):
                began = time.perf_counter()
                ds = dk.solve(runs[name](), store=Path(folder, str(i)), client=own)
                seconds.append(time.perf_counter() - began)
        print(
            f"{name} ({route(ds)}): {seconds[0]:.1f} s, on two workers {seconds[1]:.1f} s, "
            f"{seconds[0] / seconds[1]:.2f} times as fast",
            flush=True,
        )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (choice, compiled, diffrax, lsoda, sizes, workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "the model runs one member at a time")
    with dask.config.set(num_workers=1), threadpool_limits(1), np.errstate(all="ignore"):
        parts[given.part](given.names)
