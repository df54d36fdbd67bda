"""Random programs, on which every way of evaluating a graph must agree with plain NumPy."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp

import dorkdask as dk
from dorkdask.evaluation import (
    WHOLE,
    OnFactors,
    Reducer,
    System,
    TermBasis,
    Terms,
    as_complex,
    as_real,
    by_member,
    compile,
)
from dorkdask.evaluation.native.batch import NativeKernel
from dorkdask.evaluation.native.jit import NotCompiled
from dorkdask.evaluation.splitting import pattern_of
from tests.model.graphs import (
    MEMBERS,
    PARAMETERS,
    assert_close,
    ensemble,
    on_blocks,
    plainly,
    states,
)
from tests.native.targets import WIDTHS, use_width

SHAPE, SIZE, TIME = (4, 6), 24, 0.7
_random = np.random.default_rng(0)


def relax(into, towards):
    into -= 0.5 * (into - towards)


NAMES = {
    "np": np,
    "scipy": scipy,
    "relax": relax,
    "C": _random.uniform(0.5, 1.5, SHAPE),
    "A": _random.standard_normal((6, 6)) / 3,
    "S": sp.random_array((SIZE, SIZE), density=0.1, random_state=_random).tocsr(),
    "shapes": _random.standard_normal((*SHAPE, 3)),
    "mask": _random.random(SHAPE) < 0.4,
    "reverse": dk.linear_map(lambda v: np.asarray(v)[::-1].cumsum(1) / 3),
    "soft": dk.pointwise(lambda v, w: np.asarray(v) / (1 + abs(np.asarray(w)))),
}

# Each has the shape of the state. a and b are earlier results, and may be views of each other.
VALUES = """
a; a[::-1]; a[:, ::-1]; a.T.T; a.copy(); a[[2, 0, 0, 3]]; a.T.reshape(4, 6).copy(); np.roll(a, 2, 1)
a + b; a - 2 * b; -a / C; C * a + 1; a * b; a**2; a**3 / 3; b / (2 + abs(a)); np.tanh(abs(a)) * b
p["a"] * a; a / p["a"]; a + p["v"]; a * (shapes @ p["xi"]); a + np.exp(shapes @ p["xi"] / 4)
np.cos(t) * a; a + np.sin(t * C); a * np.cos(t * p["a"] * C); a if t < 0.5 else 2 * b
a * [1.0, 2.0][int(t > 0.5) * int(2 * t)]; 1 * a if p["v"] > 0 else -b; a * (p["kind"] == 1)
np.where(mask, a, b); np.where(a.real > 0.1, a, b); np.where(p["v"] > 0, a, b + a)
a * (b.real < 0.2); a * b[0, 0]; a + b[1, 2]; np.zeros((4, 6), u.dtype)
np.maximum(a.real, b.real) + a; np.clip(a.real, -0.3, C) * b; a.conj(); a + b.imag; soft(a, b)
a - b.mean(); a * b.sum(0) / 4; a[:, :1] * b[2]; a + abs(b).max(1)[:, None]
np.diff(np.pad(a, 1, "wrap"), 2)[1:-1]; np.gradient(a, axis=0); np.cumsum(a, 0) / 2; reverse(a)
np.concatenate([a[2:], b[:2] ** 2]); np.array([a[0], b[1], C[0] * p["a"], a[3] * b[3]]); a @ A
(S @ a.ravel()).reshape(4, 6); (p["a"] * S @ a.ravel()).reshape(4, 6); a @ b.T @ C / 9
np.einsum("ij,kj,k->ij", a, C, b[:, 0]) / 4; np.convolve(a.ravel(), C[0, :3], "same").reshape(4, 6)
np.fft.irfft(C[:, :4] * np.fft.rfft(a.real)) + b; np.fft.ifft2(C * np.fft.fft2(a)).real + b
scipy.fft.dct(a, norm="ortho"); abs(np.fft.fft(a)) / 3 + b; np.zeros_like(a)
"""
CHANGES = """
a += b; a *= C; a -= p["a"] * b**2; a[1:] = b[:-1]; a[:, 0] = p["v"]; a[mask] = b[mask]; a[0, 0] = t
a[1:3, ::2] -= b[:2, 3:]; a.T[2] *= b[:, 1]; relax(a, b); relax(a[::2], b[1]); a[a.real > 0.3] = 0.1
np.add(a, b, out=a); a[[0, 3], [1, 1]] += 2; np.add.at(a, ([0, 0, 2], [1, 1, 4]), b[0, :3])
"""
# m and n are booleans, i and j integers, k bytes, and x and y have NaN and infinities in them.
DISCRETE = {
    "m": """
a.real > 0.1; m + n; m * n; m ^ n; ~m; m @ near; m @ n.T @ mask; np.dot(mask @ m.T, n); i % 2 == 1
np.einsum("ij,jk->ik", m, near); np.convolve(m.ravel(), near[0, :4], "same").reshape(4, 6); k < 0
np.diff(m, prepend=n[:, :1]); m.cumsum(1, dtype=bool); n & m.sum(0, dtype=bool); np.isnan(x); x > y
n | (m.mean(0) == 0.75); m & (m.sum() / 49 * 49 == m.sum()); np.isfinite(0 * x); x != x; i > j
np.roll(m, 1) | n.any(0); (links @ m.ravel()).reshape(4, 6); np.isnan(x - x); np.isinf(x / gaps)
""",
    "i": """
m.cumsum(0); m + n.sum(0); m.prod(0) + n.prod(0) + j; (3 * a.real + 0.01).astype(int); i // j; i % j
i * j % 7; i - p["kind"]; -i >> 1; i & j; i @ near; m @ whole; np.sum(2.9 * C * m, 0, dtype=int) + j
np.mean(i, 0, dtype=int) + j; k + i; (7 * i / 49 * 7).astype(int); np.where(m, i, k); k.sum(0) + j
np.einsum("ij,jk,lk->ij", m, near, whole); i + np.trace(m); np.take(whole, m.sum() % 5 + 0 * i)
""",
    "k": """
(50 * i).astype(np.int8); k * k; k + 100; k - m; k @ whole.astype(np.int8); k.cumsum(1, dtype="i1")
(k.astype(np.uint8) - 3).astype(np.int8); k // 3; np.diff(k, append=k[:, :1]); abs(-k); k << 2
""",
    "x": """
np.log(C * m); np.where(m, np.nan, a.real); np.sqrt(C - i); i / j; mask * x; x + y; x * y; 0 * x
np.fmax(x, y); np.minimum(x, y); x + max(p["v"], y[0, 0]); C + min(x[1, 1], y[0, 2], 0.5); x - x
np.maximum((x - 1) / gaps, -2); np.where(n, x, y); np.nansum(mask * x, 0) + y; np.roll(x, 1) - y
""",
}
FINITE = """
a * m; m + 0.5 * n; a + i / 3; a * k / 50; np.tanh(np.nan_to_num(x, nan=0.3)) + a
np.add(m, n, dtype=float) * a; np.where(np.isfinite(x), a, b)
"""
NAMES |= {
    "near": abs(np.arange(6)[:, None] - np.arange(6)) <= 1,
    "whole": _random.integers(-3, 9, (6, 6)),
    "links": NAMES["S"] != 0,
    "gaps": NAMES["C"] * NAMES["mask"],
}


def discrete_lines(random):
    """Statements that start from a and b, and end in a finite array of the shape of the state."""
    lines = [
        "m, n, i, k = a.real > 0.05, b.real < 0.35, (b.real > -0.25) * 2 - mask, mask.astype('i1')",
        "j, x, y = i - 1, np.log(C * m), np.where(n, np.nan, C)",
    ]
    older = {"m": "n", "i": "j", "k": "_", "x": "y"}
    for name in random.choice(list(DISCRETE), random.integers(2, 8)):
        lines.append(f"{name}, {older[name]} = {random.choice(choices(DISCRETE[name]))}, {name}")
    return [*lines, f"a = {' + '.join(f'({one})' for one in random.choice(choices(FINITE), 4))}"]


def choices(text):
    return [one for line in text.strip().splitlines() for one in line.split("; ")]


def program(seed, discrete):
    """The source of a function, and the function."""
    random, names, lines = np.random.default_rng(seed), ["u"], []
    for i in range(random.integers(2, 4 if discrete else 10)):
        lines.append(f"a, b = {random.choice(names[-2:])}, {random.choice(names)}")
        if random.random() < 0.3:
            lines.append(random.choice(choices(CHANGES)))
        else:
            lines.append(f"v{i} = {random.choice(choices(VALUES))}")
            names.append(f"v{i}")
    if discrete:
        lines += [f"a, b = {names[-1]} + w, w", *discrete_lines(random)]
        names.append("a")
    stiff = random.choice(["0", "30 * np.roll(w, 1, 1)", "20 * w @ A", "40 * C * w"])
    lines = ["w = u.copy()", *lines, f"return {' + '.join(names[-3:])} + {stiff}"]
    source = "\n    ".join(["def rhs(t, u, p):", *lines])
    if 'if p["v"]' in source:  # a look-up that depends on a branch is not traced
        source = source.replace("soft(a, b)", "a * b").replace("np.take(whole,", "np.add(1,")
    exec(source, scope := dict(NAMES))
    return source, scope["rhs"]


def sampled(graph, timed, X):
    """With modes and bases that span everything, so that nothing is approximated."""

    def full(node):
        size = node.size * (2 if node.dtype.kind == "c" else 1)
        return TermBasis(np.eye(size), np.ones(size), np.zeros(0, int))

    Z = as_real(X)
    modes, bases = as_complex(np.eye(len(Z)), SIZE), {n: full(n) for n in Terms(graph).nodes}
    short = Reducer(graph, modes, lambda B: as_real(B.astype(X.dtype)), bases, 0, [timed], WHOLE)
    evaluate = compile([short.sampled.output]).bind(by_member(PARAMETERS))
    value = evaluate({"state": Z, "clock": np.ones((1, 1))})[0]
    return as_complex(np.broadcast_to(value, Z.shape), SIZE)


@np.errstate(all="ignore")
def check(seed, discrete=False):
    (source, rhs), dtype = program(seed, discrete), complex if seed % 4 == 3 else float
    print(source)
    model, X = ensemble(rhs, SHAPE, dtype), states(SHAPE, dtype, seed)
    traced = model.traced_rhs(np.dtype(dtype))
    wanted, (graph, timed) = plainly(rhs, TIME, X, SHAPE), traced.at(TIME)
    factors = dk.LowRank(X, np.eye(MEMBERS))

    assert_close(on_blocks(graph, timed, X), wanted)
    if discrete:
        return  # factors and modes mix the entries, so they cannot hold NaN or meet a tie
    assert_close(OnFactors(graph, by_member(PARAMETERS))(factors, timed).to_dense(), wanted)
    assert_close(sampled(graph, timed, X), wanted)

    system = System(model, np.dtype(dtype), traced, horizon=1)
    linear = sum(A.A @ X for A in system.matrices)
    assert_close(linear + system.on_blocks(PARAMETERS, MEMBERS)(TIME, X.copy()), wanted)
    assert_close(linear + system.on_factors(PARAMETERS)(TIME, factors).to_dense(), wanted)

    if (pattern := pattern_of(graph, SIZE)) is not None:
        X[seed % SIZE] += 0.5
        moved = (abs(plainly(rhs, TIME, X, SHAPE) - wanted) > 1e-9).any(axis=1)
        assert pattern.toarray()[moved, seed % SIZE].all()


@pytest.mark.parametrize("seed", range(80))
def test_every_evaluation_agrees_with_numpy(seed):
    check(seed)


@pytest.mark.parametrize("seed", range(80))
def test_booleans_integers_and_nan_follow_numpys_rules(seed):
    check(seed, discrete=True)


@np.errstate(all="ignore")
def check_native(seed, discrete, monkeypatch):
    """Five members fill one tile in part, or several of which the last is ragged."""
    (source, rhs), dtype = program(seed, discrete), complex if seed % 5 == 3 else float
    print(source)
    X = states(SHAPE, dtype, seed)
    graph, timed = ensemble(rhs, SHAPE, dtype).traced_rhs(np.dtype(dtype)).at(TIME)
    with monkeypatch.context() as patch:
        use_width(patch, *WIDTHS[seed % 4])
        try:
            kernel = NativeKernel([graph])
        except NotCompiled:
            assert discrete  # it multiplies integers that nothing bounds
            return False
        (value,) = kernel.bind(by_member(PARAMETERS))({"state": X, **timed})
    assert_close(np.broadcast_to(value, X.shape), plainly(rhs, TIME, X, SHAPE))
    return True


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(16))
def test_native_code_agrees_with_numpy_at_every_width(seed, discrete, monkeypatch):
    assert check_native(seed, discrete, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_many_more_programs_in_native_code(discrete, monkeypatch):
    assert np.mean([check_native(seed, discrete, monkeypatch) for seed in range(16, 400)]) > 0.95


@pytest.mark.slow
def test_many_more_programs():
    for seed in range(80, 2000):
        check(seed)
        check(seed, discrete=True)
