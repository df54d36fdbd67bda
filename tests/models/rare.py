"""Ensembles that were written to break the estimate of the error, with all members' solutions.

``RARE[name](grid)`` gives a `Case` on the span from 0 to 1. Its solution comes from a closed form,
or else from small Runge-Kutta steps in plain NumPy. There each parameter is a column, and the
points are the last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.stats as st
from scipy.special import erf, erfcx

import dorkdask as dk

UNIT, NORMAL = st.uniform(), st.norm()


class Grid:
    """Diffusion and decay on the unit interval, and its eigenvectors."""

    def __init__(self, points):
        self.x = np.linspace(0, 1, points)
        self.hump = self.bump(0.3, 0.1)
        self.rates, self.vectors = np.linalg.eigh(self.heat(np.eye(points)))

    def heat(self, u):
        return 20 * np.diff(u, 2, prepend=u[..., :1], append=u[..., -1:]) - u

    def bump(self, place, width):
        return np.exp(-(((self.x - place) / width) ** 2))


@dataclass
class Case:
    """`exact(t, p)` is the state of all members. An `event` is a number whose sign is counted."""

    rhs: Callable
    initial: Callable
    parameters: dict
    exact: Callable
    event: Callable | None = None

    def ensemble(self, members, seed=0):
        how = {"parameters": self.parameters, "size": members, "seed": seed}
        return dk.Ensemble.from_member(self.rhs, self.initial, (0, 1), **how)

    def solution(self, ds, t):
        """A row for each member of a result, in each field."""
        p = {name: ds[name].values.reshape(ds.sizes["member"], -1) for name in self.parameters}
        with np.errstate(all="ignore"):
            state = self.exact(t, p)
        return state if isinstance(state, dict) else {"u": state}


RARE = {}


def case(function):
    RARE[function.__name__] = function
    return function


# A time course is a function of (t, p), and its convolution with exp(rate * t).


def between(begin, end):
    def response(r, t, p):
        a, b = np.minimum(begin(p), t), np.minimum(end(p), t)
        return (np.exp(r * (t - a)) - np.exp(r * (t - b))) / r

    return lambda t, p: (t >= begin(p)) * (t < end(p)), response


STEADY = lambda t, p: 1.0, lambda r, t, p: np.expm1(r * t) / r


def ramp(begin):
    def response(r, t, p):
        s = np.maximum(t - begin(p), 0)
        return (np.expm1(r * s) - r * s) / r**2

    return lambda t, p: np.maximum(t - begin(p), 0), response


def pulse(centre, width):
    def response(r, t, p):
        def primitive(s):
            y = (s - centre(p)) / width + r * width / 2
            tail = erfcx(abs(y)) * np.exp(r * (t - s) - ((s - centre(p)) / width) ** 2)
            whole = 2 * np.exp(r * (t - centre(p)) + (r * width / 2) ** 2)
            return np.where(y < 0, tail, whole - tail)

        return (primitive(t) - primitive(0)) / 2

    return lambda t, p: np.exp(-(((t - centre(p)) / width) ** 2)) / (width * np.pi**0.5), response


def wave(frequency):
    def response(r, t, p):
        w = frequency(p)
        return (w * np.exp(r * t) - r * np.sin(w * t) - w * np.cos(w * t)) / (r**2 + w**2)

    return lambda t, p: np.sin(frequency(p) * t), response


def forced(g, source, course=STEADY, start=None, event=None, **parameters):
    """Heat, a rate of loss for each member, and a source with a time course."""
    start = start or (lambda p: g.hump)

    def exact(t, p):
        r, V = g.rates - p["k"], g.vectors
        return (start(p) @ V * np.exp(r * t) + source(p) @ V * course[1](r, t, p)) @ V.T

    def rhs(t, u, p):
        return g.heat(u) - p["k"] * u + source(p) * course[0](t, p)

    return Case(rhs, start, {"k": UNIT} | parameters, exact, event)


def stepped(rhs, initial, steps=100, event=None, **parameters):
    def some(t, p):
        u, h = initial(p) + 0 * next(iter(p.values()))[:, :1], 1 / steps
        for s in h * np.arange(round(t * steps)):
            a = rhs(s, u, p)
            b = rhs(s + h / 2, u + h / 2 * a, p)
            c = rhs(s + h / 2, u + h / 2 * b, p)
            u = u + h / 6 * (a + 2 * (b + c) + rhs(s + h, u + h * c, p))
        return u

    def exact(t, p):
        firsts = range(0, len(next(iter(p.values()))), 50)
        return np.vstack([some(t, {n: v[i : i + 50] for n, v in p.items()}) for i in firsts])

    return Case(rhs, initial, parameters, exact, event)


def logistic(g, rate, **parameters):
    def initial(p):
        return 0.1 + 0.3 * p["k"] * g.hump

    def exact(t, p):
        return 1 / (1 + (1 / initial(p) - 1) * np.exp(-rate(p) * t))

    return Case(lambda t, u, p: rate(p) * u * (1 - u), initial, {"k": UNIT} | parameters, exact)


def near(value, centre, share):
    """True for this share of a uniform parameter."""
    return abs(value - centre) < share / 2


def peak_above(level):
    return lambda u: u[:, u.shape[1] // 2 :].max(axis=1) / level - 1


# ---- Rare categories


@case
def category_with_a_source(g):
    def source(p):
        return (p["kind"] == 217) * g.bump(0.8, 0.02)

    return forced(g, source, event=peak_above(0.1), kind=st.randint(0, 500))


@case
def category_with_a_point_source(g):
    well = np.arange(len(g.x)) == int(0.71 * len(g.x))
    return forced(g, lambda p: (p["kind"] == 3) * well, kind=st.randint(0, 400))


@case
def many_rare_flags(g):
    shapes = g.bump(np.linspace(0.05, 0.95, 30)[:, None], 0.005)
    flags = st.multinomial(1, [0.0002] * 30 + [0.994])
    return forced(g, lambda p: p["flags"][..., :30] @ shapes, flags=flags)


@case
def category_with_its_own_start(g):
    def start(p):
        return g.hump + (p["kind"] == 100) * g.bump(p["a"], 0.01)

    return forced(g, lambda p: 0 * g.x, start=start, kind=st.randint(0, 300), a=UNIT)


@case
def category_with_a_dead_zone(g):
    zone = near(g.x, 0.62, 0.02)
    return logistic(g, lambda p: 1 + p["k"] - 2 * zone * (p["kind"] == 9), kind=st.randint(0, 600))


@case
def category_with_another_law(g):
    def rhs(t, u, p):
        sink = 3 * g.bump(p["a"], 0.02) * u**2
        return g.heat(u) + p["k"] * u - np.where(p["kind"] == 40, sink, 0)

    return stepped(rhs, lambda p: 0.5 + g.hump, k=UNIT, a=UNIT, kind=st.randint(0, 200))


@case
def category_that_drifts(g):
    def rhs(t, u, p):
        return g.heat(u) - p["k"] * u + 20 * (p["kind"] == 77) * (np.roll(u, 1, axis=-1) - u)

    return stepped(rhs, lambda p: g.hump, k=UNIT, kind=st.randint(0, 700))


@case
def tracer_that_few_members_have(g):
    main = forced(g, lambda p: 300 * g.hump)
    spill = forced(g, lambda p: 1e-9 * near(p["b"], 0.4, 0.003) * g.x, start=lambda p: 0 * g.x)
    return Case(
        lambda t, s, p: {"T": main.rhs(t, s["T"], p), "c": spill.rhs(t, s["c"], p)},
        lambda p: {"T": g.hump, "c": 0 * g.x},
        {"k": UNIT, "b": UNIT},
        lambda t, p: {"T": main.exact(t, p), "c": spill.exact(t, p)},
    )


# ---- Narrow bands of a parameter


@case
def source_that_reaches_few_members(g):
    def source(p):
        return 50 * np.exp(-((g.x - p["a"]) ** 2 + p["b"] ** 2) / 0.02**2)

    return forced(g, source, event=peak_above(1), a=UNIT, b=st.uniform(-10, 20))


@case
def smooth_band(g):
    def source(p):
        return np.exp(-(((p["b"] - 0.37) / 0.001) ** 2)) * np.sin(25 * g.x)

    return forced(g, source, b=UNIT)


@case
def weak_band(g):
    return forced(g, lambda p: 2e-4 * near(p["b"], 0.6, 0.02) * np.cos(40 * g.x), b=UNIT)


@case
def band_of_two_parameters(g):
    def source(p):
        return near(p["a"] - p["b"], 0.1, 0.004) * near(g.x, p["a"], 0.015)

    return forced(g, source, a=UNIT, b=UNIT)


@case
def band_beside_a_strong_source(g):
    def source(p):
        return 30 * g.bump(0.3 + 0.2 * p["a"], 0.15) + near(p["b"], 0.5, 0.002) * g.bump(0.9, 0.01)

    return forced(g, source, a=UNIT, b=UNIT)


@case
def band_in_a_rate(g):
    def rate(p):
        return 1 + 3 * np.exp(-((g.x - p["a"]) ** 2 + (20 * p["b"] - 9) ** 2) / 0.015**2)

    return logistic(g, rate, a=UNIT, b=UNIT)


@case
def band_in_the_start(g):
    def start(p):
        return g.hump * (1 + p["k"]) + np.exp(-((g.x - p["a"]) ** 2 + p["b"] ** 2) / 0.01**2)

    return forced(g, lambda p: 0 * g.x, start=start, a=UNIT, b=st.uniform(-3, 6))


@case
def band_behind_a_transform(g):
    blur = np.exp(-((np.arange(len(g.x) // 2 + 1) / 30) ** 2))

    def source(p):
        spot = near(p["b"], 0.3, 0.003) * near(g.x, p["a"], 0.012)
        return np.fft.irfft(blur * np.fft.rfft(5.0 * spot), len(g.x))

    return forced(g, source, a=UNIT, b=UNIT)


@case
def crack_in_a_conductor(g):
    def rhs(t, u, p):
        crack = near(p["b"], 0.7, 0.003) * g.bump(0.2 + 0.2 * p["a"], 0.01)[..., 1:]
        flux = (10 + 10 * p["k"]) * (1 - 0.95 * crack) * np.diff(u)
        return np.diff(flux, prepend=0, append=0)

    return stepped(rhs, lambda p: g.hump, k=UNIT, a=UNIT, b=UNIT)


# ---- Late leaks and short pulses


@case
def late_leak(g):
    course = between(lambda p: p["onset"], lambda p: 1e9)
    how = {"event": peak_above(0.05), "onset": st.uniform(0.7, 100)}
    return forced(g, lambda p: 5 * g.bump(0.8, 0.03), course, **how)


@case
def late_leak_that_grows(g):
    course = ramp(lambda p: 0.6 + 100 * abs(p["b"] - 0.45))
    return forced(g, lambda p: 20 * g.bump(p["a"], 0.03), course, a=UNIT, b=UNIT)


@case
def leak_at_a_fixed_time(g):
    course = between(lambda p: 0.93, lambda p: 1e9)
    return forced(g, lambda p: 9 * near(p["b"], 0.2, 0.002) * g.bump(0.7, 0.02), course, b=UNIT)


@case
def every_member_ramps_at_its_own_time(g):
    return forced(g, lambda p: 8 * g.bump(0.6, 0.1), ramp(lambda p: p["onset"]), onset=UNIT)


@case
def rare_pulse_at_a_fixed_time(g):
    course = between(lambda p: 0.41, lambda p: 0.42)
    return forced(g, lambda p: 50 * near(p["b"], 0.8, 0.002) * g.bump(0.7, 0.02), course, b=UNIT)


@case
def rare_pulse_at_its_own_time(g):
    def source(p):
        return near(p["b"], 0.55, 0.004) * g.bump(0.75, 0.05)

    course = pulse(lambda p: 0.1 + 0.8 * p["a"], 0.01)
    return forced(g, source, course, event=peak_above(0.1), a=UNIT, b=UNIT)


@case
def rare_pulse_in_a_usual_shape(g):
    course = pulse(lambda p: p["onset"], 0.02)
    return forced(g, lambda p: g.hump, course, onset=st.uniform(-50, 100))


@case
def rare_spark_that_is_gone_again(g):
    def source(p):
        return 0.3 * near(p["b"], 0.35, 0.003) * g.bump(p["a"], 0.008)

    return forced(g, source, pulse(lambda p: 0.52, 0.015), a=UNIT, b=UNIT)


@case
def rare_spell_of_decay(g):
    def loss(p):
        return 30 * near(p["b"], 0.65, 0.003) * g.bump(0.3, 0.02)

    def rhs(t, u, p):
        return -(p["k"] * g.x + loss(p) * np.exp(-(((t - 0.45) / 0.02) ** 2))) * u

    def exact(t, p):
        spell = 0.01 * np.pi**0.5 * (erf((t - 0.45) / 0.02) + erf(0.45 / 0.02))
        return g.hump * np.exp(-p["k"] * g.x * t - loss(p) * spell)

    return Case(rhs, lambda p: g.hump, {"k": UNIT, "b": UNIT}, exact)


# ---- Thresholds on the state


def _warming(g, rate, total, supply, **parameters):
    """A field that rises towards `supply`, and a number whose rate depends on its first point."""
    shape = 1 - g.x / 2

    def rhs(t, s, p):
        return {"u": 2 * (supply(p) * shape - s["u"]), "total": rate(s["u"][0])}

    def exact(t, p):
        return {"u": -supply(p) * shape * np.expm1(-2 * t), "total": total(supply(p), t)}

    return Case(rhs, lambda p: {"u": 0 * g.x, "total": 0.0}, parameters, exact)


def _arrival(v, t):
    return np.minimum(-np.log(np.maximum(1 - 1 / v, 1e-300)) / 2, t)


def _excess(v, t):
    s = _arrival(v, t)
    return (v - 1) * (t - s) + v * (np.exp(-2 * t) - np.exp(-2 * s)) / 2


@case
def time_of_arrival(g):
    def rate(u):
        return np.where(u < 1, 1.0, 0.0)

    return _warming(g, rate, _arrival, lambda p: 1.5 + p["a"], a=UNIT)


@case
def dose_above_a_level(g):
    return _warming(g, lambda u: np.maximum(u - 1, 0), _excess, lambda p: 1.5 + p["a"], a=UNIT)


@case
def dose_that_few_members_get(g):
    def supply(p):
        return 1 + 1 / (1 + ((p["a"] - 0.4) / 0.002) ** 2)

    return _warming(g, lambda u: np.maximum(u - 1.0, 0), _excess, supply, a=UNIT)


@case
def steep_but_smooth_alarm(g):
    def rate(u):
        return 1 + np.tanh((u - 1) / 0.004) / 2

    def total(v, t):
        s = t * (np.arange(4000) + 0.5) / 4000
        return t * rate(-v * np.expm1(-2 * s)).mean(axis=1, keepdims=True)

    return _warming(g, rate, total, lambda p: 1 + np.exp(-(((p["a"] - 0.6) / 0.01) ** 2)), a=UNIT)


@case
def overflow_in_few_members(g):
    def rhs(t, u, p):
        inflow = (1 + 1.5 * np.exp(-(((p["a"] - 0.3) / 0.002) ** 2))) * g.hump
        return g.heat(u) + inflow - p["k"] * u - 5 * np.maximum(u - 0.7, 0)

    return stepped(rhs, lambda p: 0 * g.x, 200, k=UNIT, a=UNIT)


@case
def ignition_at_a_hot_spot(g):
    def rhs(t, u, p):
        heating = 1.5 - p["a"] - 8 * (p["b"] - 0.5) ** 2 - 8 * (p["k"] - 0.5) ** 2
        return g.heat(u) + heating + 3 * g.bump(0.8, 0.01) * (1 + np.tanh((u - 0.91) / 0.01))

    return stepped(rhs, lambda p: 0.1 * g.hump, 300, peak_above(1.0), a=UNIT, b=UNIT, k=UNIT)


# ---- Resonances


def _oscillators(g, natural, drive, frequency, **parameters):
    def rhs(t, s, p):
        return {"y": s["v"], "v": drive * np.sin(frequency(p) * t) - natural**2 * s["y"]}

    def exact(t, p):
        w = frequency(p)
        gain, phase = drive / (natural**2 - w**2), natural * t
        return {
            "y": g.hump * np.cos(phase) + gain * (np.sin(w * t) - w / natural * np.sin(phase)),
            "v": gain * w * (np.cos(w * t) - np.cos(phase)) - g.hump * natural * np.sin(phase),
        }

    return Case(rhs, lambda p: {"y": g.hump, "v": 0 * g.x}, parameters, exact)


@case
def resonance_of_a_small_part(g):
    part = near(g.x, 0.85, 0.03)
    natural = np.where(part, 60.0, 2.0)
    return _oscillators(g, natural, 2.0 * part, lambda p: 1 + 100 * p["a"], a=UNIT)


@case
def resonance_in_a_band(g):
    def frequency(p):
        return 3 + 37 / (1 + ((p["a"] - 0.7) / 0.002) ** 2)

    part = near(g.x, 0.8, 0.1)
    return _oscillators(g, np.where(part, 35.0, 1.5), 0.5 * part, frequency, a=UNIT)


@case
def rare_fast_forcing(g):
    course = wave(lambda p: 2 + 300 * near(p["b"], 0.45, 0.003))
    return forced(g, lambda p: 10 * g.hump, course, b=UNIT)


# ---- Heavy tails


@case
def pareto_source(g):
    return forced(g, lambda p: p["q"] * g.bump(p["a"], 0.1), q=st.pareto(0.7), a=UNIT)


@case
def ratio_of_normals(g):
    def source(p):
        return 0.01 * p["a"] / p["b"] * np.sin(9 * g.x * (1 + p["k"]))

    return forced(g, source, a=NORMAL, b=NORMAL)


@case
def heavy_tailed_width(g):
    def start(p):
        return g.bump(0.5, 0.3 * abs(p["a"] - p["b"]) ** 0.5 + 0.002)

    return forced(g, lambda p: 0 * g.x, start=start, a=UNIT, b=UNIT)


@case
def heavy_tailed_rate(g):
    return logistic(g, lambda p: (1 + g.x) * 0.1 / (abs(p["a"] - 0.5) + 0.002), a=UNIT)


@case
def heavy_tailed_frequency(g):
    return forced(g, lambda p: 5 * g.bump(0.7, 0.1), wave(lambda p: p["w"]), w=st.lognorm(1.3))


# ---- Decay


def _decay(g, rate):
    return Case(
        lambda t, u, p: g.heat(u) - rate(p) * u,
        lambda p: g.bump(0.3 + 0.1 * p["a"], 0.1),
        {"k": UNIT, "a": UNIT},
        lambda t, p: (
            (g.bump(0.3 + 0.1 * p["a"], 0.1) @ g.vectors * np.exp((g.rates - rate(p)) * t))
            @ g.vectors.T
        ),
    )


@case
def decay_by_twenty_orders(g):
    return _decay(g, lambda p: 45 + 5 * p["k"])


@case
def decay_with_a_few_survivors(g):
    return _decay(g, lambda p: 30 - 20 * np.exp(-(((p["k"] - 0.4) / 0.003) ** 2)))


@case
def one_field_decays_beside_another(g):
    def rhs(t, s, p):
        loss = (30 + 3 * p["k"]) * (1 + g.x / 4) * s["fuel"]
        return {"fuel": -loss, "ash": loss}

    def exact(t, p):
        fuel = (1 + g.hump) * np.exp(-(30 + 3 * p["k"]) * (1 + g.x / 4) * t)
        return {"fuel": fuel, "ash": 2 + g.hump - fuel}

    return Case(rhs, lambda p: {"fuel": 1 + g.hump, "ash": 1 + 0 * g.x}, {"k": UNIT}, exact)


@case
def faint_source_under_a_decay(g):
    inner = forced(g, lambda p: 1e-9 * near(p["b"], 0.3, 0.003) * g.bump(0.8, 0.05), b=UNIT)
    return Case(
        lambda t, u, p: inner.rhs(t, u, p | {"k": 25 + p["k"]}),
        inner.initial,
        inner.parameters,
        lambda t, p: inner.exact(t, p | {"k": 25 + p["k"]}),
    )


@dataclass
class Verdict:
    """The worst over a result's times and fields, in units of `tol` where it is an error."""

    error: float = 0.0
    understated: float = 0.0
    """The true error over the measured one, where the true one is above a fifth of `tol`."""
    hidden: float = 0.0
    """The largest error of a member whose `member_error` is under 3 `tol`."""
    miscounted: int = 0

    def faults(self, warned=False):
        found = {
            "error": not self.error <= 2 and not warned,
            "measured": not self.understated <= 3,
            "member": not self.hidden <= 30,
            "count": self.miscounted > 0,
        }
        return [name for name, bad in found.items() if bad]


def judged(ds, case, tol):
    """Compare all members. A member's error is relative to its norm, or a tenth of the usual."""
    verdict = Verdict()
    for i, t in enumerate(ds.time.values):
        at, errors, own = ds.isel(time=i), [0.0], 0
        fields = at.dork.field()
        for name, exact in case.solution(ds, float(t)).items():
            got = fields[name] if hasattr(fields, "data_vars") else fields
            got = got.transpose("member", ...).values.reshape(exact.shape)
            gaps, norms = (np.linalg.norm(A, axis=1) for A in (got - exact, exact))
            if (usual := np.sqrt(np.mean(norms**2))) > 1e-13 or (usual and t):
                errors.append(np.sqrt(np.mean(gaps**2)) / usual / tol)
                own = np.maximum(own, gaps / np.maximum(norms, usual / 10) / tol)
            if case.event:
                ours, true = case.event(got), case.event(exact)
                verdict.miscounted += int(((ours * true < 0) & (abs(true) > tol)).sum())
        error = np.max(errors)
        verdict.error = np.maximum(verdict.error, error)
        if error > 1 / 5:
            ratio = error * tol / max(float(at.measured_error), 1e-300)
            verdict.understated = max(verdict.understated, ratio)
        trusted = at.member_error.values < 3 * tol if "member_error" in at else True
        verdict.hidden = max(verdict.hidden, np.max(own * trusted))
    return verdict
