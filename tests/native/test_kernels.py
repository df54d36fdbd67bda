"""Native kernels on awkward numbers and graphs, and the counts by which `compile` takes them."""

import ctypes
import mmap
import subprocess
import sys
import types

import dask
import numpy as np
import pytest
import scipy.sparse as sp

import dorkdask as dk
from dorkdask.evaluation import by_member, compile
from dorkdask.evaluation.native import batch, ir, jit, real_graph
from dorkdask.evaluation.native.batch import NativeKernel
from dorkdask.evaluation.native.machine import Machine, Tile
from dorkdask.integrators import Timing
from dorkdask.integrators.native.block_steps import BlockCode
from tests.native.targets import WIDTHS, use_width
from tests.native.test_block_steps import ESTIMATING, MEMBERS, MODELS, dynamics_of


def graph_of(rhs, shape, dtype=float, name="a"):
    parameters = {name: np.ones(2)}
    model = dk.Ensemble.from_member(rhs, np.ones(shape, dtype), (0, 1), parameters=parameters)
    return model.traced_rhs(np.dtype(dtype)).at(0.5)[0]


def evaluated(kernel, X, name="a"):
    bound = kernel.bind(by_member({name: np.linspace(1, 2, X.shape[1])}))
    return bound({"state": X, "t": np.array([[0.5]])})[0]


def member_by_member(rhs, X, name="a"):
    pairs = zip(X.T, np.linspace(1, 2, X.shape[1]), strict=True)
    return np.array([rhs(0.5, u.copy(), {name: a}) for u, a in pairs]).T


@pytest.fixture
def written(monkeypatch):
    """The text of every routine that is compiled from here on."""
    texts, text = [], ir.Function.text
    jit.forget()
    monkeypatch.setattr(ir.Function, "text", lambda *a: texts.append(text(*a)) or texts[-1])
    return texts


SPECIAL = np.array([0.0, -0.0, 1, -1, 2.5, -3, 5e-324, 1e300, -1e300, np.inf, -np.inf, np.nan])
FORMULAS = """
x + y; x - y; x * y; x / y; -x; 1 / x; x // y; x % y; np.fmod(x, y); abs(x); np.sign(x); np.sqrt(x)
x**y; x**2; x**3; x**-1; x**-2; x**-3; x**0.5; x**1.5; x**2.5; x**-0.5; np.copysign(x, y); np.log(x)
np.floor(x); np.ceil(x); np.trunc(x); np.rint(x); np.heaviside(x, y); np.hypot(x, y); np.exp(x)
np.arctan2(x, y); x < y; x >= y; x == y; x != y; np.isnan(x); np.isinf(x); np.isfinite(x)
np.where(x, y, 2.0); np.where(x > 0, x, y); np.logical_and(x, y); np.logical_not(x); x.astype(bool)
np.signbit(x); 2 * x; x / 0.0; x * (y > 0); np.nan_to_num(x); np.tanh(x); np.log1p(x)
"""
# NumPy does not say which of two zeros these give.
EITHER_ZERO = "np.maximum(x, y); np.minimum(x, y); np.fmax(x, y); np.fmin(x, y); np.clip(x, y, 1)"


@pytest.mark.parametrize("width", WIDTHS[:2])
@np.errstate(all="ignore")
def test_nan_infinity_signed_zero_and_division_by_zero_are_numpys(width, monkeypatch):
    use_width(monkeypatch, *width)
    formulas = [
        one for line in [*FORMULAS.strip().splitlines(), EITHER_ZERO] for one in line.split("; ")
    ]
    X, wrong = np.array(np.meshgrid(SPECIAL, SPECIAL)).reshape(2, -1), []
    functions = [eval(f"lambda x, y: 1.0 * ({formula})") for formula in formulas]
    graphs = [graph_of(lambda t, u, p, f=f: np.tile(f(u[:2], u[2:]), 2), 4) for f in functions]
    # Each graph has an input of its own for the state, so each is a kernel of its own.
    for formula, function, graph in zip(formulas, functions, graphs, strict=True):
        wanted = function(*X)
        got = np.broadcast_to(evaluated(NativeKernel([graph]), X.repeat(2, 0))[0], wanted.shape)
        same = np.isclose(got, wanted, rtol=1e-15, atol=1e-323, equal_nan=True)
        if formula not in EITHER_ZERO.split("; "):
            same &= (np.signbit(got) == np.signbit(wanted)) | np.isnan(wanted)
        wrong += [
            (formula, *map(float, (*X[:, i], got[i], wanted[i]))) for i in np.flatnonzero(~same)[:1]
        ]
    assert not wrong, "\n".join(map(str, wrong))


def test_integers_are_multiplied_exactly_or_left_to_numpy():
    def signs(t, u, p):
        return u * (2 * (u > 0.5) - 1) + np.arctan2((u > 0.5) * -3, -1)

    def scrambled(t, u, p):
        return (1e6 * u).astype(int) * 2862933555777941757 % 1001 / 7

    X = np.random.default_rng(0).random((4, 3))
    got = evaluated(NativeKernel([graph_of(signs, 4)]), X)
    np.testing.assert_allclose(got, member_by_member(signs, X), rtol=1e-14)
    with pytest.raises(jit.NotCompiled):
        NativeKernel([graph_of(scrambled, 4)])


def fenced(array, side):
    """A copy that touches a page which nothing may read or write, before it or after it."""
    page, size = mmap.PAGESIZE, -(-array.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, size + 2 * page), np.uint8)
    for start in (0, page + size):
        address = ctypes.c_void_p(memory.ctypes.data + start)
        assert not ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0)
    first = page + (size - array.nbytes) * (side == "after")
    copy = memory[first : first + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


@pytest.fixture(params=["before", "after"])
def fences(request, monkeypatch):
    """Around every block and tile. A stray read or write ends the process."""
    if sys.platform == "win32":
        pytest.skip("needs mprotect")
    side, tiles, call = request.param, Machine.tiles, batch.Batch.__call__
    numpy = types.SimpleNamespace(**vars(np) | {"empty": lambda s: fenced(np.zeros(s), side)})
    monkeypatch.setattr(batch, "np", numpy)
    monkeypatch.setattr(Machine, "tiles", lambda *given: fenced(tiles(*given), side))
    monkeypatch.setattr(
        batch.Batch,
        "__call__",
        lambda self, blocks, *more: call(self, [fenced(A, side) for A in blocks], *more),
    )


@pytest.mark.parametrize("size", [1, 3, 13])
def test_kernels_stay_within_their_arrays(size, fences):
    random = np.random.default_rng(size)
    A, S = random.random((size, size)), sp.csr_array(np.tril(random.random((size, size))))

    def rhs(t, u, p):
        stencil = np.diff(np.pad(u, 1), 2) * p["a"]
        return stencil + A @ u**2 + S @ np.exp(u) + np.cumsum(u) * u + abs(np.fft.fft(u))

    kernel = NativeKernel([graph_of(rhs, size)])
    for members in (1, 7, 8, 9, 21):
        X = random.random((size, members))
        np.testing.assert_allclose(evaluated(kernel, X), member_by_member(rhs, X), rtol=1e-12)


@pytest.mark.parametrize("model", ["mass", "ring"])
def test_steps_stay_within_their_arrays(model, fences, monkeypatch):
    monkeypatch.setattr(BlockCode, "pays", lambda *_: True)
    march = dynamics_of(*MODELS[model]).march(range(MEMBERS), Timing((0, 1), None, None))
    flow, (X,) = march.flow, march.levels
    for scheme in ESTIMATING[1::3]:
        how = flow.clipped, [X], 1, flow.sizes(X), lambda t: np.sum
        taken = flow.native.take(scheme, 0.0, 1e-3, *how)
        np.testing.assert_allclose(taken.state, scheme.step(flow, 0.0, 1e-3, X, None), rtol=1e-8)
    assert flow.stiffness(0.0, X, whole=True)[0] > 100


def test_a_place_outside_the_tile_is_refused():
    tile = Tile()
    first = tile.allocate(5)
    for place in [(first, 9), (-1, 1)]:
        with pytest.raises(IndexError):
            tile.at(*place)
    with pytest.raises(IndexError):
        tile.each(np.array([0, 8]), first)


def test_the_code_has_neither_the_names_nor_the_numbers_of_a_model(written):
    def code(name, number, size):
        def rhs(t, u, p):
            return number * np.diff(np.pad(u, 1), 2) + p[name] * np.exp(u / number) + soft(u)

        soft = dk.pointwise(type(name, (), {"__call__": lambda _, v: np.tanh(v)})())
        X = np.random.default_rng(0).random((size, 3))
        got = evaluated(NativeKernel([graph_of(rhs, size, name=name)]), X, name)
        np.testing.assert_allclose(got, member_by_member(rhs, X, name), rtol=1e-12)
        texts, written[:] = written[:], []
        jit.forget()
        return texts

    plain = code("rate", 0.37, 40)
    assert plain
    assert code('a"} define void @abort() {', 1234.5, 57) == plain


def chain(length):
    def rhs(t, u, p):
        for k in range(length):
            u = np.abs(np.roll(u, 1) * u - 0.5 - k / length / 9) if k % 20 == 0 else abs(1 - u)
        return u

    return rhs


def test_a_long_graph_is_cut_into_short_routines(written):
    X, longest = np.random.default_rng(0).random((5, 3)), []
    for rhs in (chain(100), chain(400)):
        got = evaluated(NativeKernel([graph_of(rhs, 5)]), X)
        np.testing.assert_allclose(got, member_by_member(rhs, X), atol=1e-9)
        longest.append(max(text.count("\n") for text in written))
    assert longest[1] < 1.5 * longest[0]


def kpp(t, u, p):
    return np.diff(np.pad(u, 1, "edge"), 2) + p["a"] * u * (1 - u) * np.exp(-u)


def called_often(rhs, size, members, calls):
    X = np.random.default_rng(0).random((size, members))
    bound = compile([graph_of(rhs, size)]).bind(by_member({"a": np.linspace(1, 2, members)}))
    results = [bound({"state": X})[0] for _ in range(calls)]
    for got in (results[0], results[-1]):
        np.testing.assert_allclose(got, member_by_member(rhs, X), rtol=0, atol=1e-13)


def test_a_kernel_turns_native_only_after_much_work(written):
    called_often(kpp, 50, 8, 100)
    called_often(kpp, 2000, 64, 3)
    assert not written
    called_often(kpp, 2000, 64, 80)
    assert written


def test_a_huge_graph_is_interpreted(written, monkeypatch):
    monkeypatch.setattr(real_graph, "MOST_NODES", 4)
    called_often(kpp, 2000, 64, 80)
    assert not written


def test_the_configuration_turns_native_code_off(written):
    with dask.config.set({"dorkdask.native": False}):
        called_often(kpp, 2000, 64, 80)
    assert not written


def numbered(f, number):
    return f.constant(number, ir.INTEGER)


def test_the_cache_is_bounded_and_code_outlives_it(monkeypatch):
    X = np.random.default_rng(0).random((6, 3))
    kernel = NativeKernel([graph_of(kpp, 6)])
    monkeypatch.setattr(jit, "_KEPT", 3)
    for first in range(0, 12, 4):
        made = jit.routines([(numbered, k) for k in range(first, first + 4)], 2, jit.host())
        answers = [ctypes.CFUNCTYPE(ctypes.c_int64)(one.address)() for one in made.values()]
        assert answers == list(range(first, first + 4))
        assert len(jit._cache) == 3
    np.testing.assert_allclose(evaluated(kernel, X), member_by_member(kpp, X), atol=1e-14)


WITHOUT_LLVM = """
import sys
sys.modules["llvmlite.binding"] = None
import numpy as np, dorkdask as dk

x, rates = np.linspace(1, 2, 3000), np.linspace(1, 2, 300)
model = dk.Ensemble.from_member(lambda t, u, p: -p["a"] * u**2, x, (0, 1), parameters={"a": rates})
for run in (dk.solve, dk.monte_carlo):
    ds = run(model, tol=1e-5)
    error = ds.dork.field().values[-1] - x / (1 + rates[:, None] * x)
    assert np.sqrt(np.mean(error**2)) < 1e-5
    assert "LLVM" in ds.attrs["dorkdask_notes"]
"""


def test_numpy_takes_over_with_a_note_where_llvm_cannot_run():
    done = subprocess.run([sys.executable, "-c", WITHOUT_LLVM], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
