"""The vector functions against NumPy, over all doubles."""

import ctypes
import math
from functools import cache

import numpy as np
import pytest
import scipy.special

from dorkdask.evaluation.native import jit
from dorkdask.evaluation.native.functions import FUNCTIONS
from tests.native.targets import BASELINE, X86

ULPS = 4
COUNT = 4000

TINY, HUGE = np.finfo(float).tiny, np.finfo(float).max
SPECIAL = [0, 5e-324, 1e-323, 2.5e-323, TINY, 0.5, 1 - 2**-53, 1, 1 + 2**-52, 1.5, 2, 3, 1074, 1075]
SPECIAL += [2**52 + 1, 2**53 - 1, 2**53, 2.0**63, 1e300, HUGE, np.inf, np.nan]
SPECIAL = np.concatenate([SPECIAL, np.negative(SPECIAL)])
# Where a reduction changes its branch, or a result leaves the normal or the finite numbers.
HARD = [2**0.5 - 1, 1 - 0.5**0.5, 0.5, 0.5**0.5, 1, 2**0.5, 2, 2**0.5 + 1, np.pi / 4, 19, 27, 40]
HARD += [*np.log(2) * np.array([0.25, 0.5, 1.5, 1022, 1023, 1024, 1025, 1075]), 746, 1024, 1075]
HARD += [TINY, 2.0**-54, 2.0**20, 2.0**32]

# SciPy's erfc rounds the square in its exponent, and so loses up to 500 ulp.
REFERENCES = {scipy.special.erfc: np.vectorize(math.erfc)}


def write(f, ufunc):
    size, out, *operands = (f.argument(index) for index in range(2 + ufunc.nin))
    with f.loop(0, size, 8 * f.lanes) as at:
        f.store(FUNCTIONS[ufunc](*(f.load(one + at, wide=True) for one in operands)), out + at)


def native(ufunc, operands, lanes=4, target=None):
    count = len(operands[0])
    padded = [np.pad(np.asarray(one, float), (0, -count % lanes)) for one in operands]
    out = np.empty_like(padded[0])
    arguments = np.array([out.nbytes, *(one.ctypes.data for one in (out, *padded))])
    (routine,) = jit.routines([(write, ufunc)], lanes, target or jit.host()).values()
    ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(routine.address)(arguments.ctypes.data, 0)
    return out[:count]


def singles(rng, count):
    def signed(sizes):
        return sizes * rng.choice([-1, 1], len(sizes))

    def around(points):
        return signed(points * (1 + signed(2 ** rng.uniform(-54, -2, len(points)))))

    zeros = np.pi / 2 * np.floor(2 ** rng.uniform(0, 34, count))
    return np.concatenate(
        [
            SPECIAL,
            signed(2 ** rng.uniform(-1074, 1024, 2 * count)),
            signed(2 ** rng.uniform(-60, 60, count)),
            *(rng.uniform(-size, size, count) for size in (1, 4, 40, 1100)),
            around(rng.choice(HARD, 4 * count)),
            around(zeros),
            zeros,
            # The doubles that are nearest to a multiple of pi / 2: below 2^20, and of all.
            [29 * np.pi / 2, 6381956970095103 * 2.0**797],
        ]
    )


def pairs(rng, count):
    x = singles(rng, count // 2)
    shares = rng.uniform(size=count)
    groups = [
        [grid.ravel() for grid in np.meshgrid(SPECIAL, SPECIAL)],
        (x, rng.permutation(x)),
        (x, rng.choice(SPECIAL, len(x))),
        (rng.choice(SPECIAL, len(x)), x),
        (x, x * rng.uniform(-3, 3, len(x))),
        (x, rng.integers(-9, 10, len(x))),
        (x * rng.integers(-99, 100, len(x)), x),
        (abs(x), rng.uniform(-750, 715, len(x)) / np.log(abs(x))),  # powers of every size
        (np.log(shares), np.log1p(-shares)),
    ]
    return np.concatenate(groups, axis=1)


@cache
def sweep(arity, count=COUNT):
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        return singles(rng, count)[None] if arity == 1 else pairs(rng, count)


def errors(ufunc, operands, got):
    """In ulp. It is infinite for a wrong sign, or for a NaN or an infinity on one side only."""
    with np.errstate(all="ignore"):
        expected = REFERENCES.get(ufunc, ufunc)(*operands)
        apart = abs(got - expected) / np.spacing(np.minimum(abs(expected), 2.0**1023))
    apart[np.isnan(apart)] = np.inf
    apart[got == expected] = 0
    apart[np.signbit(got) != np.signbit(expected)] = np.inf
    apart[np.isnan(got) & np.isnan(expected)] = 0
    return apart


@pytest.mark.parametrize("ufunc", FUNCTIONS, ids=lambda ufunc: ufunc.__name__)
@pytest.mark.parametrize(
    ("target", "widths"),
    [pytest.param(None, (4, 16), id="host"), pytest.param(BASELINE, (2, 8), id="sse2", marks=X86)],
)
def test_agrees_with_numpy_whatever_the_other_lanes_hold(ufunc, target, widths):
    operands = sweep(ufunc.nin)
    got = native(ufunc, operands, widths[0], target)
    apart = errors(ufunc, operands, got)
    assert apart.max() <= ULPS, operands[:, apart.argmax()].tolist()
    order = np.random.default_rng(1).permutation(len(got))
    shuffled = native(ufunc, operands[:, order], widths[1], target)
    numbers = ~np.isnan(shuffled)
    np.testing.assert_array_equal(shuffled, got[order])
    np.testing.assert_array_equal(np.signbit(shuffled[numbers]), np.signbit(got[order][numbers]))


@pytest.mark.parametrize(
    ("ufunc", "operands", "expected"),
    [
        (np.exp, [[0, -np.inf]], [1, 0]),
        (np.cos, [[0, np.pi]], [1, -1]),
        (np.sin, [[np.pi / 2]], [1]),
        (np.cosh, [[0]], [1]),
        (np.tanh, [[20, -np.inf]], [1, -1]),
        (np.exp2, [range(-1074, 1024)], np.ldexp(1.0, range(-1074, 1024))),
        (np.log2, [np.ldexp(1.0, range(-1074, 1024))], range(-1074, 1024)),
        (np.log10, [[float(f"1e{n}") for n in range(-300, 301)]], range(-300, 301)),
        (np.cbrt, [np.arange(-99, 100) ** 3], range(-99, 100)),
        (scipy.special.erfc, [[0, -np.inf]], [1, 2]),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_whole_results_are_exact(ufunc, operands, expected):
    np.testing.assert_array_equal(native(ufunc, operands), expected)
