"""Many fixed steps in one stride, against a plain loop and against single panels."""

import numpy as np
import pytest

import dorkdask as dk
from dorkdask.integrators.members import fixed_steps
from dorkdask.outputs import strides

from .output_cases import worst

RATES = np.linspace(0.02, 0.3, 37)


@pytest.fixture(params=["native", "numpy"])
def tallied(request, monkeypatch):
    """The panels of each stride that was tallied."""
    counts, add = [], strides.StrideTally.add_stride
    monkeypatch.setattr(fixed_steps, "_SAVED", 1e9 if request.param == "native" else 0)
    monkeypatch.setattr(fixed_steps, "INSTRUCTIONS", 1e9)
    monkeypatch.setattr(
        strides.StrideTally, "add_stride", lambda *own: counts.append(own[1].count) or add(*own)
    )
    return counts


def test_a_loop_that_ends_just_after_its_stop(tallied):
    def step(t, u, p):
        return np.array([u[0] - p["k"] * 0.1, np.sqrt(u[0]) * np.sin(0.2 * t)])

    def wave(t, u, p):
        return u[1] * p["k"] * np.cos(0.01 * t)

    model = dk.Ensemble.from_step(step, [1.001, 0], (0, 151), dt=1, parameters={"k": RATES})
    outputs = {
        "wave": wave,
        "top": dk.Peak(wave),
        "sum": dk.Integral(wave),
        "turn": dk.Crossing(wave),
        "dry": dk.Crossing(lambda t, u, p: u[0], stop=True),
    }
    ds = dk.monte_carlo(model, outputs=outputs, output_times=np.arange(152))
    expected = {name: [] for name in (*outputs, "field")}
    for k in RATES:
        path = [np.array([1.001, 0])]
        while len(path) < 152 and path[-1][0] > 0:
            path.append(step(len(path) - 1, path[-1], {"k": k}))
        y = wave(np.arange(len(path)), np.transpose(path), {"k": k})
        dry = len(y) - 1 if path[-1][0] <= 0 else np.nan
        own = np.pad(y, (0, 152 - len(y)), "edge"), y.max(), np.trapezoid(y), np.argmax(y < 0)
        for values, value in zip(expected.values(), (*own, dry, path[-1]), strict=True):
            values.append(value)
    for name, values in expected.items():
        found = ds.field[-1] if name == "field" else ds[name]
        assert worst(found.transpose("member", ...), values) < 1e-11, name
    assert max(tallied) >= 16


def swinging(t, u, p):
    return np.array([u[1], -40 * p["k"] * u[0] + np.sin(t)])


def swing(rhs=swinging, start=(0.0, 1.0), **more):
    return dk.Ensemble.from_member(rhs, np.array(start), (0, 3), parameters={"k": RATES}, **more)


CASES = {
    "fourth order": (swing, {"integrator": dk.GdDORK(4)}),
    "complex": (lambda: swing(lambda t, u, p: (9j * p["k"] - 0.1) * u, (1j, 1.0)), {}),
    "noise": (lambda: swing(noise=lambda t, u, p: [0.1 * u]), {}),
    "failures": (lambda: swing(lambda t, u, p: 1.4 * p["k"] * u**2), {"on_failure": "mask"}),
}


@pytest.mark.filterwarnings("ignore:.*members have failed")
@pytest.mark.parametrize("case", CASES)
def test_strides_give_what_single_panels_do(case, tallied, monkeypatch):
    model, how = CASES[case]
    outputs = {
        "both": lambda t, u, p: u,
        "top": dk.Peak(lambda t, u, p: u.real),
        "sum": dk.Integral(lambda t, u, p: t * u[0]),
        "turn": dk.Crossing(lambda t, u, p: u.real),
        "stop": dk.Crossing(lambda t, u, p: u[0].real + 0.3, stop=True),
    }
    times = np.arange(0, 3, 0.1 if case == "noise" else 0.037)
    how = how | {"dt": 0.02, "outputs": outputs, "output_times": times, "save_at": [1.1, 3]}
    found = dk.monte_carlo(model(), **how)
    assert tallied
    monkeypatch.setattr(strides.Strides, "taken", lambda *given: None)
    expected = dk.monte_carlo(model(), **how)
    for name in (*outputs, "field", *["failed_at"] * (case == "failures")):
        np.testing.assert_allclose(found[name], expected[name], 1e-9, 1e-11, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("integrator", [dk.GdDORK(4), dk.CrankNicolsonLeapfrog()])
def test_on_workers_and_after_a_resume(integrator, three_workers, tmp_path, monkeypatch):
    def run(end, **how):
        model = dk.Ensemble.from_member(
            swinging, np.array([0.0, 1.0]), (0, end), parameters={"k": RATES}
        )
        return dk.monte_carlo(model, integrator, dt=0.01, outputs=outputs, save_every=1, **how)

    outputs = {
        "top": dk.Peak(lambda t, u, p: u[0]),
        "sum": dk.Integral(lambda t, u, p: u[0]),
        "back": dk.Crossing(lambda t, u, p: u[0], stop=True),
    }
    run(2, store=tmp_path)
    found = run(3, store=tmp_path, resume=True, client=three_workers)
    monkeypatch.setattr(strides.Strides, "taken", lambda *given: None)
    expected = run(3)
    assert (expected.back < 2).any() and (expected.back > 2).any()
    for name in (*outputs, "field"):
        assert worst(found[name], expected[name]) < 1e-10, name
