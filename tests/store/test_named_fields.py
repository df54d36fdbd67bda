"""Format 2, blocks that stream in from tasks, and coordinates too long to hold."""

import pickle
from contextlib import contextmanager
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dorkdask as dk
from dorkdask.store import Collector, FieldSchema, Place, Schema, Writer, claimed, labels
from dorkdask.tall import Axis

FIELDS = {
    "T": FieldSchema({"z": 3, "x": 4}, {"units": "K"}),
    "total": FieldSchema(),
    "n": FieldSchema({"x": 4}),
    "N": FieldSchema({"edge": 5}),
}
ROWS, MEMBERS = 22, 10
SCHEMA = Schema(
    {},
    "member",
    MEMBERS,
    np.dtype(complex),
    {},
    records=("time", "measured_error"),
    fields=FIELDS,
    member_error=True,
    chunk_width=4,
)
COORDS = {"member": range(MEMBERS), "xi": (("member", "xi_dim_0"), np.ones((MEMBERS, 2)))}


def random(*shape):
    rng = np.random.default_rng(shape)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@contextmanager
def writing(path, schema=SCHEMA, coords=COORDS):
    with claimed(Place.of(path), overwrite=False) as lock:
        yield Writer.create(lock.place, schema, coords)


def write(sink, rank, lazy=False):
    U, Z = random(ROWS, rank), random(MEMBERS, rank)
    sink.write("modes", da.from_array(U, (5, -1)) if lazy else U)
    for start in (8, 0, 4, 0):
        sink.write("coefficients", Z[start : start + 4], start)
        sink.write("member_error", np.arange(MEMBERS)[start : start + 4] / rank, start)
    return U @ Z.conj().T


def stacked(fields):
    return np.hstack([f.transpose("member", ...).values.reshape(MEMBERS, -1) for f in fields]).T


@pytest.mark.parametrize("lazy", [False, True])
def test_each_field_is_a_product_of_two_variables_also_after_a_discard(tmp_path, lazy):
    with writing(tmp_path) as writer:
        for sink in (writer, collector := Collector(SCHEMA)):
            states = [write(sink, 10, lazy)]
            sink.commit({"time": 0, "singular_values": np.ones(10), "measured_error": 0.5})
            if sink is writer:
                write(writer, 9, lazy)
                writer.discard()
            states.append(write(sink, 2, lazy))
            sink.commit({"time": 1, "singular_values": np.ones(2)})
        axis = Axis(ROWS, (10, 3, 9) if lazy else None)
        np.testing.assert_array_equal(writer.slot("modes", 0).read(axis, 10), random(ROWS, 10))
        errors = writer.slot("member_error", 1).read(Axis(3, start=3), 1)
        assert errors.ravel().tolist() == [1.5, 2, 2.5]
    ds = xr.open_zarr(tmp_path)
    assert ds.dorkdask_format == 2
    assert ds.T_modes.dims == ("time", "mode", "z", "x")
    assert ds.T_modes.units == "K"
    assert ds.n_modes.values.tolist() == [10, 2]
    assert ds.member_error.chunks == ((1, 1), (4, 4, 2))
    np.testing.assert_array_equal(ds.measured_error, [0.5, np.nan])
    np.testing.assert_array_equal(ds.member_error[1], np.arange(MEMBERS) / 2)
    for i, state in enumerate(states):
        names = ("T_modes", "total_modes", "n_modes_", "N_modes")
        fields = [xr.dot(ds[name][i], ds.coefficients[i], dim="mode") for name in names]
        np.testing.assert_allclose(stacked(fields), state, atol=1e-13)
    xr.testing.assert_identical(dk.open_trajectory(tmp_path), collector.dataset(COORDS))


def test_full_order_fields(tmp_path):
    schema, X = replace(SCHEMA, low_rank=False, member_error=False), random(ROWS, MEMBERS)
    with writing(tmp_path, schema) as writer:
        for sink in (writer, collector := Collector(schema)):
            sink.write("field", X[:, 4:], 4)
            sink.write("field", X[:, :4])
            sink.commit({"time": 0})
        assert (writer.width, writer.root.count) == (4, 1)
        np.testing.assert_array_equal(writer.slot("field", 0).read(Axis(ROWS), 5, 4), X[:, 4:9])
    ds = dk.open_trajectory(tmp_path)
    np.testing.assert_array_equal(stacked(ds[f"{name}_field"][0] for name in FIELDS), X)
    xr.testing.assert_identical(ds, collector.dataset(COORDS))


def test_a_task_of_a_discarded_attempt_cannot_write(tmp_path):
    with writing(tmp_path) as writer:
        stale = pickle.loads(pickle.dumps(writer.for_tasks()))
        write(stale, 9)
        writer.discard()
        write(pickle.loads(pickle.dumps(writer.for_tasks())), 2)
        with pytest.raises(dk.StoreError):
            stale.write("coefficients", random(4, 9))
        writer.commit({"time": 0, "singular_values": np.ones(2)})
    Z = dk.open_trajectory(tmp_path).coefficients[0].values.conj().T
    np.testing.assert_array_equal(Z, random(MEMBERS, 2))


def test_a_store_without_the_errors_goes_on_without_them(tmp_path):
    with writing(tmp_path, replace(SCHEMA, records=("time",), member_error=False)) as writer:
        write(writer, 2)
        writer.commit({"time": 0, "singular_values": np.ones(2), "measured_error": 0.1})
    assert not {"measured_error", "member_error"} & set(dk.open_trajectory(tmp_path))


@pytest.mark.parametrize("first", [0, 5])
@pytest.mark.parametrize("kind", [range, da.arange, np.arange])
def test_long_coordinates_are_read_on_demand(tmp_path, monkeypatch, kind, first):
    monkeypatch.setattr(labels, "LONG", 8)
    xi, member = random(MEMBERS, 3).real, kind(first, first + MEMBERS)
    coords = {
        "member": member if kind is range else ("member", member),
        "xi": (("member", "xi_dim_0"), da.from_array(xi, (3, 2)), {"units": "m"}),
        "rate": ("member", xi[:, 0]),
    }
    with writing(tmp_path, coords=coords) as writer:
        write(writer, 2)
        writer.commit({"time": 0, "singular_values": np.ones(2)})
    ds = dk.open_trajectory(tmp_path)
    assert isinstance(ds.indexes["member"], pd.RangeIndex) == (first == 0)
    assert ds.xi.units == "m"
    np.testing.assert_array_equal(ds.member, np.arange(first, first + MEMBERS))
    np.testing.assert_array_equal(ds.isel(member=ds.rate > 0).xi, xi[xi[:, 0] > 0])
    assert ds.equals(xr.open_zarr(tmp_path))
    (tmp_path / "xi/c/4/0").write_bytes(bytes(range(52)))
    ds = dk.open_trajectory(tmp_path)
    np.testing.assert_array_equal(ds.xi[:8], xi[:8])
    with pytest.raises(dk.StoreError, match="xi fails its checksum"):
        ds.xi.load()


def test_names_stay_apart_on_a_disk_that_ignores_case():
    names = [name.lower() for name in replace(SCHEMA, ignore_case=True).variables]
    assert len(set(names)) == len(SCHEMA.variables)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"a/b": FieldSchema()}, "cannot be called 'a/b'"),
        ({"x": FieldSchema({"x": 2})}, "'x' names both"),
        ({"u": FieldSchema({"mode": 2})}, "dimension 'mode'"),
        ({"u": FieldSchema({"x": 2}), "v": FieldSchema({"x": 3})}, "size 3 in field 'v'"),
    ],
)
def test_fields_that_no_dataset_can_hold(fields, message):
    with pytest.raises(dk.DorkValueError, match=message):
        replace(SCHEMA, fields=fields)


def test_a_label_that_cannot_be_saved_is_named(tmp_path):
    coords = {"odd": ("member", np.array([{}] * MEMBERS))}
    with pytest.raises(dk.DorkValueError, match="labels 'odd'"), writing(tmp_path, coords=coords):
        pass
