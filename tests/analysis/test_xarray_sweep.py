"""Whatever xarray does to a low-rank dataset, the accessor gives the field's answer or refuses.

Of a store that xarray opened, it may warn instead.
"""

import operator
import pickle
import re
import subprocess
import sys
import warnings

import dask
import numpy as np
import pytest
import xarray as xr

import dorkdask as dk
from tests.analysis.synthetic_runs import assert_same, dense, low_rank, named

# Every public method is tried with each of these, so that new methods of xarray are tried too.
ARGUMENTS = [
    *("", "0", "1", "0.3", "2", "'float32'", "int", "other", "np.abs", "np.max, 'x'", "ds.x > 0.3"),
    *("ds.x > 0.3, 1", "ds.x * 2", "'x'", "'member'", "'time'", "'rate'", "0.3, 'x'", "'x', 2"),
    *("'x', keep_attrs=False", "['x', 'member']", "x=2", "member=2", "time=2", "x=[0, 0, 2]"),
    *(
        "x=[0.2, 0.7]",
        "x=[0.2, 0.7], method='pchip'",
        "x=[0.2, 0.7], method='cubic'",
        "time=[0.05]",
    ),
    *("x=[0.2, 9], kwargs={'fill_value': 1}", "member=[0.5, 2.5], method='akima'"),
    *("x=1, fill_value=1", "x=[0, 9], fill_value=1", "time=1, fill_value=1", "x=1, mode='maximum'"),
    *("x=1, constant_values=1", "'x', method='pchip'", "x=2, min_periods=1", "max=0.1"),
    *("x=2, boundary='trim'", "member=2, boundary='pad'", "x=slice(1, 3)", "time=0", "'rate', 3"),
]
LEAVE_THE_DATASET = ("to_", "from_", "dump_", "load_", "info", "plot", "close", "dork", "set_close")


def is_grouping(result):
    is_of_xarray = any(kind.__module__.startswith("xarray") for kind in type(result).__mro__)
    return is_of_xarray and hasattr(result, "mean")


def outcomes(call, ds, field, other=None, theirs=None):
    """What a call makes of the dataset and of its field, with each reduction that may follow."""
    try:
        got = eval(call, {"np": np, "xr": xr, "ds": ds.copy(deep=True), "other": other})
        want = eval(call, {"np": np, "xr": xr, "ds": field.copy(deep=True), "other": theirs})
    except Exception:
        return
    if isinstance(got, xr.Dataset) and isinstance(want, xr.Dataset):
        if all(want.sizes.values()) and all(isinstance(name, str) for name in want.coords):
            yield call, got, want
    elif is_grouping(got) and not isinstance(got, xr.DataArray | xr.Dataset):
        for name in dir(got):
            if not name.startswith("_") and name != "obj":
                for arguments in ("", "'x'", "np.max") if "weighted" in call else ("", "np.max"):
                    yield from outcomes(f"{call}.{name}({arguments})", ds, field)


def verdict(got, want):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = got.dork.field().compute()
        except dk.DorkError:
            return "refused"
    found = compared(result, want)
    doubted = any(one.category is dk.DorkWarning for one in caught)
    return f"{found}, with a warning" if doubted and type(got) is xr.Dataset else found


def compared(result, want):
    result = result if isinstance(result, xr.Dataset) else result.to_dataset()
    for name in set(result) & set(want):
        ours, right = 1 * result[name].variable, want[name].variable
        if not set(ours.dims) <= set(right.dims) and not set(right.dims) <= set(ours.dims):
            return "wrong"
        size = 1e-6 * np.nanmax(np.abs(right.values.astype(float)), initial=0)
        if any(right.sizes.get(dim, n) != n for dim, n in ours.sizes.items()):
            return "wrong"
        # A masked point stays masked, also where xarray makes a sum of no values zero.
        if not ((abs(ours - right) <= size) | (ours.isnull() & (right.fillna(0) == 0))).all():
            return "wrong"
    return "right"


def decomposed(seed, store=None):
    u = dense(low_rank({"x": 6}, members=6, ranks=(2, 4, 3), masked=True, seed=seed)).rename("u")
    ds = dk.decompose(u, columns="member", along="time", tol=1e-10, store=store)
    return ds if store is None else xr.open_zarr(store).load(), u.to_dataset()


def solved(seed):
    x = np.linspace(0, 1, 6)
    model = dk.Ensemble(
        lambda t, u, p: p["rate"] * u * (1 - u),
        lambda p: 0.1 + 0.5 * x[:, None] ** (1 + seed) * p["rate"],
        (0, 0.2),
        parameters={"rate": np.linspace(0.5, 1.5, 6)},
        coords={"x": x},
    )
    ds = dk.solve(model, dt=0.1, tol=1e-6, save_every=0.1)
    return ds, dense(ds).to_dataset(name="u")


@pytest.fixture(params=["decomposed", "solved", "named", "reopened"])
def runs(request, tmp_path):
    make = {
        "decomposed": decomposed,
        "solved": solved,
        "named": lambda seed: named(seed=seed),
        "reopened": lambda seed: decomposed(seed, tmp_path / f"{seed}.zarr"),
    }[request.param]
    return *make(0), *make(1)


def judged(calls, runs):
    with warnings.catch_warnings(action="ignore"):
        return {text: verdict(*pair) for call in calls for text, *pair in outcomes(call, *runs)}


def sweep(arguments, runs):
    names = [name for name in dir(xr.Dataset) if not name.startswith(("_", *LEAVE_THE_DATASET))]
    verdicts = judged([f"ds.{name}({given})" for name in names for given in arguments], runs)
    assert not (wrong := [call for call in verdicts if verdicts[call] == "wrong"]), "; ".join(wrong)
    return len(verdicts)


@pytest.mark.parametrize("runs", ["decomposed"], indirect=True)
def test_every_public_method(runs):
    assert sweep(["", "0.3", "'x'", "x=2"], runs) > 100


@pytest.mark.slow
def test_every_public_method_with_every_argument(runs):
    assert sweep(ARGUMENTS, runs) > 400


def test_operators_and_functions(runs):
    signs = ("+", "-", "*", "/", "**", "//", "%", ">", "<=")
    calls = [f"ds {sign} {what}" for sign in signs for what in ("2", "273", "other", "ds.x")]
    calls += [f"ds.__i{name}__(2)" for name in ("add", "sub", "mul", "pow", "floordiv", "mod")]
    calls += ["2 * ds", "-ds", "abs(ds)", "np.exp(ds)", "np.maximum(ds, 0)", "ds.real", "ds.imag"]
    calls += ["xr.where(ds.x > 0.3, ds, 1)", "xr.ones_like(ds)", "xr.apply_ufunc(np.square, ds)"]
    calls += ["(2 * ds).fillna(0)", "ds.max('x').drop_attrs()", "(ds + 1).drop_vars('n_modes')"]
    calls += ["ds + other.drop_encoding()", "ds - other.isel(mode=[0], missing_dims='ignore')"]
    calls += ["ds.cumsum('x') * 2", "abs(ds).sum('x')", "ds.drop_attrs().rolling(x=2).max()"]
    calls += ["abs(ds.drop_encoding())", "ds.clip(0).drop_encoding()", "ds.drop_encoding().round()"]
    for dim in ("x", "member", "time", "run"):
        for how in ("", "data_vars='minimal', compat='override', coords='minimal'"):
            if (dim, bool(how)) != ("run", True):  # which is the first run, also of the field
                calls.append(f"xr.concat([ds, other], {dim!r}, join='outer', {how})")
    verdicts = judged(calls, runs)
    assert [call for call, result in verdicts.items() if result == "wrong"] == []
    assert len(verdicts) > 50


def test_what_is_linear_in_one_factor_is_allowed(runs):
    calls = [
        *("ds.fillna(0)", "ds.interp(x=[0.5, 0.7])", "ds.sum('x')", "ds.cumsum('member')"),
        *("ds.mean('member')", "ds.mean('x')", "ds.diff('x')", "ds.integrate('x')", "ds.conj()"),
        *("ds.coarsen(x=2).mean()", "ds.rolling(x=2).sum()", "ds.astype('float32')"),
        *("ds.isel(member=[1, 1, 0] * 9)", "ds.shift(x=1)", "ds.sortby('rate')", "ds.chunk()"),
        *("ds.drop_attrs(deep=True).assign_attrs(ds.attrs)", "ds.drop_encoding()"),
        "ds.isel(member=[1, 1, 0] * 9).drop_vars('member').assign_coords(member=range(27))",
        "xr.concat([ds, other], 'run', join='outer')",
        *("ds.weighted(1 + ds.x).mean('x')", "ds.weighted(ds.rate).mean('member')"),
        "xr.concat([ds.isel(member=[0]), ds.isel(member=[3])], 'member', data_vars='minimal')",
    ]
    allowed = ("right", "right, with a warning") if type(runs[0]) is xr.Dataset else ("right",)
    verdicts = judged(calls, runs)
    assert [call for call in calls if verdicts[call] not in allowed] == []


@pytest.mark.parametrize("load", [False, True])
def test_a_store_that_xarray_opened_warns_of_all_but_selections(tmp_path, load):
    _, u = decomposed(0, tmp_path / "a.zarr")
    ds = xr.open_zarr(tmp_path / "a.zarr")
    selections = ["ds", "ds.isel(time=-1, x=[4, 0, 0])", "ds.sortby('rate').transpose().chunk()"]
    selections += ["ds.shift(x=1)", "ds.sel(member=slice(1, 3)).compute()"]
    linear = ["ds.mean('x')", "ds.fillna(0)", "ds.diff('x')", "ds.weighted(1 + ds.x).mean('x')"]
    others = ["2 * ds", "ds.max('x')", "ds.rolling(x=2).max()", "ds.shift(x=1, fill_value=1)"]
    others += ["ds.head(2)", "ds.__imul__(2)", "ds.reindex(member=[0, 9], fill_value=1)"]
    others += ["ds.coarsen(member=2).max()", "ds.coarsen(time=3).max()"]
    others += ["abs(ds).drop_encoding()", "ds.interp(time=[0.05])"]
    verdicts = judged(selections + linear + others, (ds.load() if load else ds, u))
    assert {verdicts[call] for call in selections} == {"right"}
    assert {verdicts[call] for call in linear} == {"right, with a warning"}
    assert {verdicts[call] for call in others} <= {"refused", "wrong, with a warning"}
    ds["modes"] -= 273
    with pytest.warns(dk.DorkWarning, match="open_trajectory"):
        ds.dork.mean().compute()


def test_a_whole_run_that_was_merged_needs_no_warning():
    ds, u = solved(0)
    merged = xr.merge([ds], combine_attrs="override")
    assert_same(merged.dork.field(), u.u)
    with pytest.warns(dk.DorkWarning, match="coarsen"):
        merged.coarsen(member=2).max().dork.mean()


def test_a_result_still_guards_itself_after_a_journey():
    ds, _ = solved(0)
    for moved in (
        pickle.loads(pickle.dumps(ds)),
        dask.compute(ds.chunk())[0],
        ds.fillna(0).rolling(x=2).mean().astype("float32"),
        ds.dork.rescale(2).dork.difference(ds),
        named()[0].dork["T"],
    ):
        with pytest.raises(dk.DorkValueError, match=r"ds\.max"):
            moved.max("x").dork.mean()


def test_what_holds_no_factors_is_a_dataset_of_xarrays_own():
    ds, _ = named()
    for result in (ds.dork.field(), ds.dork.std(), ds.dork.eofs(), ds.dork.error(ds)):
        assert type(result) is xr.Dataset
    assert type(ds.coords.to_dataset()) is type(ds[["measured_error"]]) is xr.Dataset


def test_what_climate_users_do_along_time_and_over_areas():
    time = xr.date_range("2001-01-01", periods=8, freq="2MS")
    u = dense(low_rank({"x": 6}, members=8, masked=True)).isel(time=1, drop=True).drop_vars("rate")
    u = u.rename("u").rename(member="time").assign_coords(time=time)
    groups = ("resample(time='YS')", "groupby('time.season')", "rolling(time=3)")
    calls = [f"ds.{group}.{how}()" for group in groups for how in ("mean", "max", "std", "sum")]
    calls += [f"ds.resample(time='MS').{how}()" for how in ("ffill", "interpolate", "asfreq")]
    calls += [f"ds.weighted(1 + ds.x).{how}('x')" for how in ("mean", "sum", "std")]
    calls += ["ds.groupby('time.year') - ds.groupby('time.year').mean()", "ds - ds.mean('time')"]
    calls += ["ds.where(ds.time.dt.month < 6, drop=True)", "ds.sel(time='2001')"]
    for center in (False, True):
        ds = dk.decompose(u, columns="time", tol=1e-10, center=center)
        verdicts = judged(calls, (ds, u.to_dataset()))
        assert [call for call in calls if verdicts[call] == "wrong"] == []


def test_a_factor_may_be_replaced_on_purpose():
    ds, u = solved(0)
    assert_same(ds.assign(coefficients=2 * ds.coefficients).dork.field(), 2 * u.u)
    assert_same(
        xr.Dataset({"modes": -ds.modes, "coefficients": -ds.coefficients}).dork.field(), u.u
    )


def test_a_file_does_not_hide_what_was_done(tmp_path):
    np.abs(solved(0)[0]).to_netcdf(tmp_path / "run.nc")
    with pytest.raises(dk.DorkValueError, match="arithmetic"):
        xr.load_dataset(tmp_path / "run.nc").dork.mean()


def test_a_refusal_names_the_method_and_the_remedy():
    ds, _ = solved(0)
    with pytest.raises(dk.DorkValueError, match=r"ds\.rolling\(\.\.\.\)\.max.*ds\.dork\.field"):
        ds.rolling(x=2).max().dork.mean()
    with pytest.raises(dk.DorkValueError, match=r"ds\.dork\.rescale"):
        operator.add(ds, 273).dork.mean()
    assert ds.max().discarded == ds.discarded.max()


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        ("ds.weighted(1 + ds.x).sum('x')", "ds.dork.field().weighted(...).sum()"),
        ("ds.weighted(ds.x * ds.rate).mean('x')", "ds.dork.field().weighted(...).mean()"),
        ("ds.groupby_bins('rate', 2).mean()", "ds.dork.field().groupby(...).mean()"),
        ("ds.where(ds.rate > 0.5)", "ds.sel(member=condition)"),
        ("ds.where(ds.x > 0.5)", "ds.assign(T_modes=ds.T_modes.where(condition))"),
        ("ds.assign(T_modes=ds.T_modes - 273)", "ds.dork.rescale(offset=...)"),
        ("ds.assign(T_modes=1.8 * ds.T_modes + 32)", "ds.dork.rescale(offset=...)"),
        ("ds.assign(coefficients=1 + ds.coefficients)", "ds.dork.rescale(offset=...)"),
    ],
)
def test_habits_from_dense_data_are_refused_with_what_to_do(call, remedy):
    changed = eval(call, {"ds": named()[0]})
    with pytest.raises(dk.DorkValueError, match=re.escape(remedy)):
        changed.dork.mean()


def test_a_renamed_field_is_not_lost_without_a_word():
    ds, _ = named()
    with pytest.warns(dk.DorkWarning, match="T is left out.*renamed to 'heat'"):
        ds.rename(T_modes="heat").dork.mean()
    assert list(ds.drop_vars("T_modes").dork.mean()) == ["n", "total"]


def test_runs_that_were_pooled_with_the_modes_of_one_are_refused():
    both = xr.concat(
        [solved(0)[0], solved(1)[0]], "member", "minimal", "minimal", "override", join="outer"
    )
    for ds in (both, both.assign_coords(member=range(12))):
        with pytest.raises(dk.DorkValueError, match=r"a\.dork\.pool\(b\)"):
            ds.dork.std()


def test_other_datasets_are_left_alone():
    ds = xr.Dataset({"modes": (("mode", "x"), np.eye(2)), "coefficients": ("mode", [1.0, 2.0])})
    assert not ds.max("x").attrs
    assert not ds.fillna(1).attrs
    assert not (ds.modes + 1).attrs


_BEFORE_AND_AFTER = """
import sys, xarray

def members():
    found = {}
    for name, module in list(sys.modules.items()):
        for key, value in list(vars(module).items()) if name.split(".")[0] == "xarray" else ():
            if callable(value):
                found[name, key] = value
            if isinstance(value, type) and value.__module__.startswith("xarray"):
                found |= {(value.__qualname__, own): one for own, one in vars(value).items()}
    return found

import xarray.computation.rolling, xarray.computation.weighted, xarray.core.resample
before = members()
owners = {owner for owner, _ in before}
assert {"Dataset", "DataArray", "Variable", "DatasetRolling", "DatasetResample"} <= owners
import dorkdask
after = members()
print([key for key in before if after.get(key, before) is not before[key]])
print([key for key in after if key not in before and key[0] in owners])
"""


def test_the_import_changes_nothing_of_xarray_but_for_the_accessor():
    done = subprocess.run([sys.executable, "-c", _BEFORE_AND_AFTER], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["[]", "[('Dataset', 'dork')]"], done.stderr
