"""Models with little to compress, at the sizes and spreads of public codes."""

import numpy as np

from .case import model

YEAR = 3.15e7


def _arguments(rhs, initial, end, members, **ranges):
    parameters = {
        name: np.random.default_rng(i).uniform(*ends, members)
        for i, (name, ends) in enumerate(ranges.items())
    }
    return {"rhs": rhs, "initial": initial, "t_span": (0, end), "parameters": parameters}


@model("LSODA", coarse=8)
def ice_line(members, n=50):
    """An energy balance whose albedo jumps at freezing."""
    edges, h = np.linspace(0, 1, n + 1, retstep=True)
    s = edges[:-1] + h / 2
    sun = 340 * (1.24 - 0.72 * s**2)

    def rhs(t, T, p):
        absorbed = sun * (p["ice"] + (T > 0) * (0.68 - 0.08 * s**2 - p["ice"]))
        flux = p["mixing"] * (1 - edges**2) * np.diff(T, prepend=T[:1], append=T[-1:]) / h
        return (absorbed - 190 - p["feedback"] * T + np.diff(flux) / h) / p["capacity"]

    ranges = {
        "mixing": (0.4, 0.8),
        "feedback": (1.7, 2.5),
        "capacity": (7, 13),
        "ice": (0.32, 0.48),
    }
    return _arguments(rhs, lambda p: np.full(n, 12.0), 30, members, **ranges)


@model("LSODA", coarse=8)
def adsorber(members, n=100):
    """Two gases compete for a sorbent in a column. Uptake is stiff where the bed is clean."""
    h, total = 1 / n, 320.0

    def rhs(t, y, p):
        c, q = y[:2], y[2:]
        load = np.stack([0.025 * c[0], 0.0125 * c[1]])
        settled = np.stack([p["room_a"] * load[0], p["room_b"] * load[1]]) / (1 + load.sum(axis=0))
        uptake = np.stack([p["k_a"] * (settled[0] - q[0]), p["k_b"] * (settled[1] - q[1])])
        carried = -p["speed"] * np.diff(c, prepend=[[total], [0.0]], axis=1) / h
        return np.concatenate([carried - 2300 * uptake, uptake])

    def initial(p):
        return (
            np.outer([0, total, 0, 0], np.ones(n))
            + np.outer([0, 0, 0, 0.8], np.ones(n)) * p["room_b"]
        )

    ranges = {"speed": (0.04, 0.06), "k_a": (0.035, 0.065), "k_b": (0.035, 0.065)}
    return _arguments(rhs, initial, 200, members, **ranges, room_a=(2.4, 3.6), room_b=(0.8, 1.2))


@model("LSODA", coarse=12)
def mountain_glacier(members, n=100):
    """Shallow ice with a snout that moves: melt cannot take more ice than there is."""
    h = 5e4 / n
    bed = 1800 - 0.05 * h * (np.arange(n) + 0.5)

    def rhs(t, H, p):
        slope = np.diff(bed + H) / h
        creep = -0.4 * p["softness"] * 8900.0**3 * (H[1:] ** 5 + H[:-1] ** 5) / 2 * slope**3
        flux = np.pad(creep + p["slip"] / YEAR * H[:-1], 1)
        gain = p["lapse"] / YEAR * (bed + H - p["snowline"]) - np.diff(flux) / h
        return np.maximum(gain, -12 * H / YEAR)

    ranges = {
        "softness": (1.2e-24, 3.6e-24),
        "slip": (105, 195),
        "lapse": (0.005, 0.009),
        "snowline": (1330, 1470),
    }
    return _arguments(rhs, lambda p: np.full(n, 150.0), 500 * YEAR, members, **ranges)


@model("LSODA", coarse=16)
def axon(members, n=100):
    """A Hodgkin-Huxley spike that travels along a cable."""
    second = 40 * np.diff(np.pad(np.eye(n), ((1, 1), (0, 0)), mode="edge"), 2, axis=0)

    def ramp(w):
        return w / -np.expm1(-w)

    def rhs(t, s, p):
        V = s["V"]
        current = p["Na"] * s["m"] ** 3 * s["h"] * (115 - V) - p["K"] * s["n"] ** 4 * (V + 12)
        rates = {
            "m": (ramp(V / 10 - 2.5), 4 * np.exp(-V / 18)),
            "n": (ramp(V / 10 - 1) / 10, np.exp(-V / 80) / 8),
            "h": (0.07 * np.exp(-V / 20), 1 / (1 + np.exp(3 - V / 10))),
        }
        gates = {k: up - (up + down) * s[k] for k, (up, down) in rates.items()}
        return {"V": second @ V + current + p["leak"] * (10.6 - V), **gates}

    start = {"V": 16.0 * (np.arange(n) < 10)} | {
        k: np.full(n, v) for k, v in zip("mhn", (0.1, 0.6, 0.3), strict=True)
    }
    return _arguments(rhs, lambda p: start, 5, members, Na=(96, 144), K=(29, 43), leak=(0.24, 0.36))


@model("DOP853", coarse=10)
def oscillators(members, n=100):
    """Phase oscillators that lock, coupled through an n x n table of sines."""
    random = np.random.default_rng(1)
    pace, start, links = random.standard_normal(n), random.uniform(0, 2 * np.pi, n), 1 - np.eye(n)

    def rhs(t, phase, p):
        pulled = (links * np.sin(phase - phase[:, None])).sum(axis=1)
        return p["spread"] * pace + p["pull"] / n * pulled

    return _arguments(rhs, lambda p: start, 10, members, pull=(2.4, 3.6), spread=(0.8, 1.2))


@model("LSODA", coarse=4)
def opaque_ignition(members, n=4):
    """A stiff chain reaction with heat release, in code that cannot be traced."""

    def rhs(t, y, p):
        T, fuel, radical, fast = np.frombuffer(np.asarray(y, float).tobytes())
        start, branch = 2e10 * np.exp(-25000 / T) * fuel, 2e8 * np.exp(-8500 / T) * fuel * radical
        swap, end = 1e8 * (radical - fast), 2e5 * radical * fast + 5e3 * radical
        return np.array([1700 * end, -start - branch, start + branch - end - swap, swap])

    def initial(p):
        return np.array([p["T"], p["fuel"], 0, 0])

    return _arguments(rhs, initial, 1e-3, members, T=(980, 1020), fuel=(0.8, 1.2))


FRONTS = [ice_line, adsorber, mountain_glacier, axon, oscillators]
