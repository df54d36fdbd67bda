"""Whole default runs on one core, in CPU time, with compiling included.

    python benchmarks/full_order.py compiled|diffrax|lsoda|choice|sizes|workers [NAME ...]
    python benchmarks/full_order.py release FOLDER [NAME ...]

`release` compares with the dorkdask in FOLDER, such as ``git worktree add FOLDER b964315``.
`diffrax` needs that package. Errors are those of the final state of the first members, against
SciPy. A rival gets the loosest tolerance at which its error is no larger, and compiles for free.
"""

import argparse
import importlib.util
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import dorkdask as dk

# By its path, because another release's folder has tests of its own.
_HOME = Path(__file__).parents[1] / "tests/models/__init__.py"
_SPEC = importlib.util.spec_from_file_location("models_of_the_tests", _HOME)
sys.modules[_SPEC.name] = models = importlib.util.module_from_spec(_SPEC)
_SPEC.loader.exec_module(models)

MODELS = {m.__name__: m for m in models.PAYING + models.HARD + models.OWN + models.FRONTS}
MODELS["opaque_ignition"] = models.fronts.opaque_ignition
CHECKED, LADDER = 16, 10 ** -np.arange(2.5, 12, 0.25)


def timed(function, *arguments, **keywords):
    began = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - began, result


def whole_run(function, case, repeats=1, **keywords):
    """The least time, each with an empty cache of machine code, and the result."""
    jit, runs = sys.modules.get("dorkdask.evaluation.native.jit"), []
    for _ in range(repeats):
        if jit is not None:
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
    return json.loads(ds.attrs["dorkdask_settings"]).get("route")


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
    print(
        f"{name:18}{members:7,} members {ours:6.2f} s, error {reached:.0e}; "
        f"rival {theirs:6.2f} s; ratio {ours / theirs:.2f}",
        flush=True,
    )


def compiled(names):
    import compiled_models

    sizes = {
        "lorenz96": 16_000,
        "epidemic": 6400,
        "dam_break": 1600,
        "ice_line": 320,
        "adsorber": 1600,
    }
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

    race("opaque_ignition", 200, loop)


def one(names):
    """For `release`, in a process of its own."""
    name, members = names[0], int(names[1])
    whole_run(dk.solve, MODELS["epidemic"](8, 8))  # the imports that a first run makes
    case = MODELS[name](members)
    seconds, ds = whole_run(dk.solve, case)
    print(json.dumps([seconds, route(ds), [A.tolist() for A in final(ds, 2)]]))


def release(arguments):
    folder, *names = arguments
    for group, members in ((models.FRONTS, 1000), (models.PAYING, 20_000)):
        ratios = []
        for model in (m for m in group if not names or m.__name__ in names):
            command = [sys.executable, __file__, "one", model.__name__, str(members)]
            (then, _, _), (now, way, fields) = (
                json.loads(
                    subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(home)})
                )
                for home in (folder, Path(__file__).parents[1])
            )
            ratios.append(then / now)
            wrong = error([np.array(A) for A in fields], answers(model, model(members), 2))
            print(
                f"{model.__name__:22}{then:7.1f} s, now {now:6.2f} s, {then / now:6.1f} times "
                f"faster; error {wrong:.0e}, {way}",
                flush=True,
            )
        if ratios:
            print(
                f"with {members:,} members: median {statistics.median(ratios):.1f}, "
                f"least {min(ratios):.1f}"
            )


def choice(names):
    """`solve` against `monte_carlo`. Where pilots stay, that is scaled up from fewer members."""
    for name in names or [n for n in MODELS if n != "opaque_ignition"]:
        ours, ds = whole_run(dk.solve, MODELS[name](2000))
        theirs = (
            whole_run(dk.monte_carlo, MODELS[name](2000))[0]
            if route(ds) != "pilots" or ours < 1
            else None
        )
        if theirs is None:
            few, more = (whole_run(dk.monte_carlo, MODELS[name](n))[0] for n in (200, 400))
            theirs = more + 8 * max(more - few, 0)
        print(
            f"{name:22}{ours:6.2f} s, monte_carlo {theirs:6.2f} s, "
            f"ratio {ours / theirs:.2f}, {route(ds)}",
            flush=True,
        )


def sizes(names):
    for name in names or ["brusselator", "finite_element_heat", "burgers"]:
        runs = {n: whole_run(dk.solve, MODELS[name](n)) for n in (50, 200, 1000, 5000, 20_000)}
        print(
            name,
            *(f"{n:,}: {s:.2f} s ({route(ds)})" for n, (s, ds) in runs.items()),
            sep="; ",
            flush=True,
        )


def workers(names):
    """By the clock, into a store, on workers that are new."""
    import cloudpickle
    from timing import workers as cluster

    for module in (m for name, m in sys.modules.items() if name.startswith(_SPEC.name)):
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
    parts = {
        f.__name__: f for f in (compiled, diffrax, lsoda, release, one, choice, sizes, workers)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "the model runs one member at a time")
    with dask.config.set(num_workers=1), threadpool_limits(1), np.errstate(all="ignore"):
        parts[given.part](given.names)
