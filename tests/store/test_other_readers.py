"""A store is valid JSON, has checksums throughout, and opens from an archive or a web server."""

import json
import pickle
import shutil
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dorkdask as dk
from tests.run.run_cases import kpp


def data(**labels):
    values = np.random.default_rng(0).random((2, 4, 5))
    return xr.DataArray(values, labels, ("time", "x", "member"), name="u")


def decomposed(array, store):
    return dk.decompose(array, columns="member", along="time", tol=1e-12, store=store)


def test_a_changed_bit_in_any_array_never_gives_other_values(tmp_path):
    labels = {
        "time": xr.date_range("2000", periods=2),
        "x": np.linspace(0, 1, 4),
        "name": ("member", list("abcde")),
        "wet": ("x", [True, False, True, True]),
        "k": ("member", np.random.default_rng(1).random(5)),
        "depth": 3.5,
    }
    whole = decomposed(data(**labels), tmp_path).load()
    for name in whole.variables:
        files = (path for path in (tmp_path / name).rglob("*") if path.is_file())
        chunk = min(path for path in files if path.name != "zarr.json")
        good = chunk.read_bytes()
        for at in (len(good) // 2, len(good) - 5):
            chunk.write_bytes(good[:at] + bytes([good[at] ^ 0x10]) + good[at + 1 :])
            with pytest.raises(dk.StoreError, match="damaged"):
                dk.open_trajectory(tmp_path).load()
        chunk.write_bytes(good)
    assert dk.open_trajectory(tmp_path).identical(whole)


def test_attributes_that_are_not_finite_are_valid_json_and_come_back(tmp_path):
    attrs = {"top": np.inf, "range": [-np.inf, 1.0], "gap": np.float32("nan"), "word": "NaN"}
    attrs["more"] = {"limits": [np.inf, "Infinity"]}
    x = ("x", np.arange(4.0), {"valid_min": -np.inf, "missing_value": np.nan})
    model = replace(kpp(0.2, points=4, members=5), attrs={"top": np.inf})
    run = dk.solve(model, dt=0.1, rank=2, store=tmp_path / "run")
    ds = decomposed(data(x=x).assign_attrs(attrs), tmp_path / "a")
    for path in tmp_path.rglob("*.json"):
        json.loads(path.read_text(), parse_constant=pytest.fail)
    plain = xr.open_zarr(tmp_path / "a")
    assert plain.coefficients.attrs["top"] == "Infinity"
    np.testing.assert_array_equal(plain.x, np.arange(4.0))
    plain.drop_encoding().to_zarr(tmp_path / "copy", consolidated=False)
    for one in (ds, dk.open_trajectory(tmp_path / "copy")):
        np.testing.assert_equal(one.dork.field().attrs, attrs)
        assert one.x.attrs == {"valid_min": -np.inf}
    assert run.coefficients.attrs["top"] == np.inf


_MONTHS = pd.period_range("2020-01", periods=4, freq="M")
_PANDAS_LABELS = {
    "index.tz_convert(None)": pd.date_range("2020", periods=4, tz="Europe/Oslo"),
    "index.to_timestamp()": _MONTHS,
    "pd.IntervalIndex(index).mid": pd.CategoricalIndex(pd.cut([1, 2, 3, 4], 4)),
    "np.asarray(index)": pd.CategoricalIndex(list("abcd")),
}


@pytest.mark.parametrize(("remedy", "index"), _PANDAS_LABELS.items(), ids=_PANDAS_LABELS)
def test_labels_that_zarr_cannot_hold_are_refused_with_remedies_that_work(remedy, index, tmp_path):
    with pytest.raises(dk.DorkValueError, match="the labels 'x' are") as refusal:
        decomposed(data(x=index), tmp_path / "a")
    for call in (remedy, "index.astype(str)"):
        assert call in str(refusal.value)
        plain = eval(call, {"np": np, "pd": pd, "index": index})
        ds = decomposed(data(x=plain), tmp_path / call)
        assert list(ds.indexes["x"]) == list(plain)


def test_such_labels_of_a_model_are_refused_alike(tmp_path):
    model = replace(kpp(0.2, points=4, members=5), coords={"x": _MONTHS})
    with pytest.raises(dk.DorkValueError, match=r"periods.*to_timestamp"):
        dk.solve(model, dt=0.1, rank=2, store=tmp_path / "a")


@pytest.fixture
def saved(tmp_path):
    model = kpp(0.2, points=8, members=5)
    return dk.solve(model, dt=0.1, tol=1e-6, store=tmp_path / "site/a.zarr").load()


def test_a_store_opens_in_an_archive(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    top = shutil.make_archive("top", "zip", "site/a.zarr")
    shutil.make_archive("deep", "zip", "site")
    for url in (f"zip://::file://{tmp_path / top}", "zip://::top.zip", "zip://a.zarr::deep.zip"):
        assert pickle.loads(pickle.dumps(dk.open_trajectory(url))).identical(saved)
    with pytest.raises(dk.StoreError, match=r"'zip://::.*top\.zip'"):
        dk.open_trajectory("top.zip")
    (tmp_path / "site/a.zarr/coefficients/c/1/0/0").unlink()
    with pytest.raises(dk.StoreError, match="coefficients/c/1/0/0 is missing"):
        dk.open_trajectory("zip://::" + shutil.make_archive("cut", "zip", "site/a.zarr"))


class _Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


class _WithoutPagesOfLinks(_Quiet):
    def list_directory(self, path):
        self.send_error(403)


@pytest.mark.parametrize("handler", [_Quiet, _WithoutPagesOfLinks])
def test_a_store_opens_on_a_web_server(saved, handler, tmp_path):
    pytest.importorskip("aiohttp")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/site"
        try:
            assert dk.open_trajectory(f"{url}/a.zarr").identical(saved)
            with pytest.raises(dk.StoreError, match="there is no store"):
                dk.open_trajectory(f"{url}/b.zarr")
            chunk = tmp_path / "site/a.zarr/coefficients/c/1/0/0"
            chunk.write_bytes(chunk.read_bytes()[:-1])
            with pytest.raises(dk.StoreError, match="wrong size"):
                dk.open_trajectory(f"{url}/a.zarr")
            chunk.unlink()
            with pytest.raises(dk.StoreError, match="coefficients/c/1/0/0 is missing"):
                dk.open_trajectory(f"{url}/a.zarr")
        finally:
            server.shutdown()
