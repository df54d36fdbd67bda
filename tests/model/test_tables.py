"""A table of the time is part of the graph, and the automatic step ends at its rows."""

import numpy as np
import pytest
import scipy.interpolate as si

import dorkdask as dk
from tests.model.graphs import assert_close, assert_traced, ensemble, on_blocks, plainly, states
from tests.model.routes import ROUTES, relative, run

random = np.random.default_rng(0)
x = np.linspace(0, 1, 5)
ROWS = np.r_[0, np.sort(random.uniform(0, 1, 9)).round(3), 1]
DATA = random.standard_normal((11, 5))
LOOP = np.vstack([DATA[:-1], DATA[:1]])
GRID = si.RegularGridInterpolator((ROWS, x), DATA)


# Each is a function of the time that is made of pieces between ROWS.
TABLES = {
    **{
        kind: si.interp1d(ROWS, DATA, kind, axis=0)
        for kind in ("linear", "previous", "next", "zero", "slinear")
    },
    "last axis": si.interp1d(ROWS, DATA.T),
    "single precision": si.interp1d(ROWS, DATA.astype(np.float32), axis=0),
    "filled": si.interp1d(ROWS[1:-1], DATA[1:-1], axis=0, bounds_error=False, fill_value=(1, 2)),
    "pchip": si.PchipInterpolator(ROWS, DATA),
    "akima": si.Akima1DInterpolator(ROWS, DATA),
    "spline": si.CubicSpline(ROWS, DATA, bc_type="natural"),
    "bernstein": si.BPoly(random.standard_normal((3, 10, 5)), ROWS),
    "b-spline": si.make_interp_spline(ROWS, DATA, k=1),
    "one column": si.interp1d(ROWS, DATA[:, 0]),
    "univariate": si.InterpolatedUnivariateSpline(ROWS, DATA[:, 0], k=1),
    "np.interp": lambda t: np.interp(t, ROWS, DATA[:, 0]),
    "np.interp by column": lambda t: np.stack([np.interp(t, ROWS, y) for y in DATA.T]),
    "in other units": lambda t: np.interp(24 * t + 3, 24 * ROWS + 3, DATA[:, 0]),
    "made in the call": lambda t: si.interp1d(ROWS, DATA, axis=0)(t),
    "grid": lambda t: GRID((t, x)),
    "grid by points": lambda t: GRID(np.column_stack([np.full(5, t), x**2])),
}


@pytest.mark.parametrize("name", TABLES)
def test_one_graph_gives_the_tables_values_and_steps_end_at_its_rows(name):
    def rhs(t, u, p, table=TABLES[name]):
        return table(t) - p["a"] * u

    program, X = ensemble(rhs, (5,)).traced_rhs(np.dtype(float)), states((5,))
    for t in [*ROWS.tolist(), *random.random(3).tolist()]:
        graph, timed = program.at(t)
        assert graph is program.at(0)[0] and timed.keys() == {"t"}
        assert_close(on_blocks(graph, timed, X), plainly(rhs, t, X, (5,)))
    assert abs(np.subtract.outer(ROWS[1:-1], program.jumps)).min(axis=1).max() < 1e-15


CUBE = si.interp1d(ROWS, random.standard_normal((2, 11, 5)), axis=1, fill_value="extrapolate")
WAVE = si.CubicSpline(ROWS, LOOP + 1j * LOOP[::-1], bc_type="periodic")
NEAREST, CUBIC = (si.interp1d(ROWS, DATA, kind, axis=0) for kind in ("nearest", "cubic"))


@pytest.mark.parametrize(
    "term",
    [
        lambda t, u, p: CUBE(t - p["a"]).sum(0),
        lambda t, u, p: CUBE(3 * u)[1, :, 2],
        lambda t, u, p: abs(WAVE(5 * t - 2) + WAVE(t, 1)),
        lambda t, u, p: NEAREST(t) + CUBIC(t),
        lambda t, u, p: GRID([t, 0.3]) + GRID((p["a"] / 2, x), "nearest"),
        lambda t, u, p: GRID((t, x * t)),
        lambda t, u, p: CUBIC(t) if p["v"] > 0 else u,
    ],
)
def test_other_arguments_and_shapes(term):
    assert_traced(lambda t, u, p: term(t, u, p) + u, (5,))


@pytest.mark.parametrize(
    "forcing",
    [
        lambda t: np.interp(3 * t % 1, ROWS, LOOP[:, 0]),
        lambda t: np.interp(3 * t, ROWS[:-1], LOOP[:-1, 0], period=1),
        lambda t: WAVE(3 * t).real,
        lambda t: TABLES["linear"](3 * t % 1) * float(repr(t)[0]),
    ],
)
def test_steps_end_at_the_rows_of_each_period(forcing):
    jumps = ensemble(lambda t, u, p: forcing(t) + u, (5,)).traced_rhs(np.dtype(float)).jumps
    rows = (ROWS[1:-1] + np.arange(3)[:, None]) / 3
    assert abs(np.subtract.outer(rows.ravel(), jumps)).min(axis=1).max() < 1e-15


def test_steps_pass_over_the_rows_of_a_smooth_table():
    times = np.linspace(0, 1, 5000)
    table = si.interp1d(times, np.sin(9 * times[:, None] + x), axis=0)
    program = ensemble(lambda t, u, p: table(t) + u, (5,)).traced_rhs(np.dtype(float))
    assert not set(program.jumps) - {0, 1}


@pytest.mark.parametrize("route", ROUTES)
def test_a_rough_gridded_forcing_is_integrated_to_rounding(route):
    times, a = np.linspace(0, 1, 31), np.linspace(1, 2, 60)
    data = np.outer(random.random(31), 1 + x)
    table = si.interp1d(times, data, axis=0)
    rhs = lambda t, u, p: p["a"] * table(t) + 0 * u  # noqa: E731
    ds = run(dk.Ensemble.from_member(rhs, x, (0, 1), parameters={"a": a}), route)
    exact = x + np.outer(a, np.trapezoid(data, times, axis=0))
    assert relative(ds.isel(time=-1).dork.field().transpose("member", ...), exact) < 1e-9


def test_a_table_that_ends_too_soon_gives_its_own_error():
    model = ensemble(lambda t, u, p: TABLES["linear"](2 * t) - u, (5,))
    with pytest.raises(ValueError, match="above the interpolation range"):
        dk.monte_carlo(model)
