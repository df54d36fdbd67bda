"""The followers' steps: native code against NumPy, on the windows of real runs."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cloudpickle
import dask
import numpy as np
import pytest

import dorkdask as dk
from dorkdask.evaluation.native import jit
from dorkdask.integrators.schemes.rosenbrock import Rosenbrock
from dorkdask.reduced.estimator import Residual
from dorkdask.reduced.model import ReducedModel
from dorkdask.reduced.start import SampledStart
from tests.native import stepped_models as models


class Enough(BaseException):
    """Ends a run."""


def windows(model, scheme):
    """A run's first two windows, with what the members who try them out bring along."""
    seen, advance = {}, ReducedModel.advance

    def noted(self, *arguments):
        seen.setdefault(self.steps[0].t, (self, *arguments))
        if len(seen) == 2:
            raise Enough
        return advance(self, *arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Enough):
        patch.setattr(ReducedModel, "advance", noted)
        with dask.config.set({"dorkdask.native": False}):
            dk.solve(model, scheme, dt=0.025, rank=7, pilots=12, witnesses=0)
    return list(seen.values())


def natively(window, *arguments):
    window = replace(window, compiles=True)
    result = window.advance(*arguments)
    assert all(window._compiled.values()) and window._compiled
    return result


@pytest.mark.parametrize(
    ("model", "scheme"),
    [
        *models.STEPPED,
        (models.forced, dk.ExponentialRK(4)),
        (models.waves, dk.ExponentialRK(3, integrating_factor=True)),
        (models.linear, dk.ExponentialRK(2)),
        (models.branching, dk.IMEX(2)),
    ],
    ids=models.name_of,
)
def test_native_followers_equal_those_of_numpy(model, scheme):
    allowed = 1e-8 if isinstance(scheme, Rosenbrock) else 1e-12
    for window, *arguments in windows(model(101), scheme):
        wanted = replace(window, compiles=False).advance(*arguments)
        for found, expected in zip(natively(window, *arguments), wanted, strict=True):
            np.testing.assert_allclose(found, expected, rtol=0, atol=allowed)


@pytest.mark.parametrize("width", [2, 8])
def test_other_vector_widths_give_the_same(width, monkeypatch):
    window, *arguments = windows(models.waves(101), dk.CrankNicolsonLeapfrog())[1]
    wanted, target = replace(window, compiles=False).advance(*arguments), jit.host()
    monkeypatch.setattr(jit, "host", lambda: replace(target, width=width))
    for found, expected in zip(natively(window, *arguments), wanted, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


def test_a_linear_part_without_eigenvectors_is_solved_with():
    window, *arguments = windows(models.forced(101), dk.IMEX(4))[0]
    window = replace(window, linear=5 * np.eye(window.rank, k=1) - np.eye(window.rank))
    wanted, _ = replace(window, compiles=False).advance(*arguments)
    np.testing.assert_allclose(natively(window, *arguments)[0], wanted, rtol=0, atol=1e-12)


def test_a_follower_does_not_depend_on_its_block_or_thread():
    window, members, parameters, (z,), lost = windows(models.noisy(101), dk.IMEX(2))[0]
    window = replace(window, compiles=True)

    def some(own):
        given = {name: values[:, own] for name, values in parameters.items()}
        (after,), signs = window.advance(members[own], given, [z[:, own]], lost[own])
        return np.vstack([after, signs])

    with ThreadPoolExecutor(3) as pool:
        parts = list(pool.map(some, [slice(1), slice(1, 18), slice(18, None)]))
    np.testing.assert_allclose(np.hstack(parts), some(slice(None)), rtol=0, atol=1e-14)


def test_a_member_that_is_not_finite_shows_it_and_spoils_no_other():
    window, members, parameters, (z,), lost = windows(models.forced(101), dk.IMEX(2))[0]
    (wanted,), _ = natively(window, members, parameters, [z], lost)
    z = np.where(np.arange(len(members)) == 3, np.nan, z)
    (after,), signs = natively(window, members, parameters, [z], lost)
    assert np.isnan(after[:, 3]).all() and np.isnan(signs[:, 3]).all()
    np.testing.assert_array_equal(np.delete(after, 3, 1), np.delete(wanted, 3, 1))


def test_a_further_window_compiles_nothing_and_no_code_is_pickled(monkeypatch):
    (first, *given), (second, *arguments) = windows(models.plain(101), dk.IMEX(2))
    natively(first, *given)
    monkeypatch.setattr(jit, "_compiled", None)
    second = replace(second, compiles=True)
    (wanted,), _ = second.advance(*arguments)
    twin = pickle.loads(cloudpickle.dumps(second))
    assert "_compiled" not in vars(twin)
    np.testing.assert_array_equal(twin.advance(*arguments)[0][0], wanted)


@pytest.mark.parametrize("model", [models.switched, models.fields, models.waves])
def test_native_starts_and_residuals_equal_those_of_numpy(model, monkeypatch):
    seen, calls = [], {kind: kind.__call__ for kind in (Residual, SampledStart)}
    for kind, call in calls.items():
        monkeypatch.setattr(kind, "__call__", lambda *a, call=call: seen.append(a) or call(*a))
    windows(model(101), dk.IMEX(2))
    monkeypatch.undo()
    for one, *arguments in seen:
        if isinstance(one, SampledStart):
            many = replace(one, error=replace(one.error, members=10**12))
            found, wanted = many(*arguments)[0], one(*arguments)[0]
        else:
            rows = one.output.size * (1 + (one.output.dtype.kind == "c"))
            one = replace(one, harmless=0.5 * np.eye(3, rows), strict=False)
            many, z = replace(one, members=10**12), arguments[1] + 0.01
            z[0, 2] = np.nan
            found, wanted = many(arguments[0], z), one(arguments[0], z)
        assert many._native._compiled is not None or not many._native._members
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-12)
    assert {type(one) for one, *_ in seen} == set(calls)
