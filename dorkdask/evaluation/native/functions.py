"""NumPy's elementary functions as inline vector code, each within 4 ulp of NumPy.

A function reduces its argument to a short interval, and evaluates a polynomial there. Rare
arguments go to C's library, but no lane's result ever depends on what the other lanes hold.
"""

import math
import sys
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.special

from .ir import INTEGER, Operand, Value, Variable
from .polynomials import ARCTAN, CBRT, COS, ERF, ERFC, EXP, LOG, LOG_TAIL, SIN, polynomial

_MANTISSA, _BIAS = 52, 1023
_ROUNDER = 1.5 * 2.0**_MANTISSA
"""Adding this rounds a number to an integer, which is then in the low bits of the sum."""

# Constants as sums. The leading parts are cut short, so that their multiples are exact: to 41 bits
# for the logarithms, and to 33 for a CPU that rounds the products.
_LN2 = (0.693147180559663, 2.8235290563031577e-13)
_LOG10_2 = (0.30102999566383914, 1.42050232272661e-13)
_HALF_PI_FUSED = (1.5707963267948966, 6.123233995736765e-17, 1.0828566739219139e-32)
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487111665e-21, 8.4784276603689e-32)

_EXP_RANGE = 746.0
"""Beyond this, the exponential is zero or infinite."""
_EXPM1_RANGE = 40.0
"""Beyond this, either the exponential or 1 is lost in their difference."""


def _libm(name: str, *operands: Value) -> Value:
    """One of C's functions, lane by lane."""
    f = operands[0].function
    result = Variable(operands[0])
    numbers = Value(f, INTEGER, True, f"<{', '.join(f'{INTEGER} {n}' for n in range(f.lanes))}>")
    with f.loop(0, f.lanes, 1, result) as lane:
        one = f.external(name, *(operand.lane(lane) for operand in operands))
        # Inserting at a variable place would go through memory, and stall the next load.
        result.value = f.where(numbers.equals(lane), one, result.value)
    return result.value


def _unless(rare: Value, usual: Value, otherwise: Callable[[], Value]) -> Value:
    """The `usual` value, but for the `rare` lanes. Without any, `otherwise` does not run."""
    f = usual.function
    result = Variable(usual)
    with f.when(rare.any(), result, rare=True):
        result.value = f.where(rare, otherwise(), usual)
    return result.value


def _at_most(x: Value, limit: Operand) -> Value:
    """NaN stays NaN."""
    return x.function.where(x > limit, limit, x)


def _at_least(x: Value, limit: Operand) -> Value:
    """NaN stays NaN."""
    return x.function.where(x < limit, limit, x)


def _copysign(size: Operand, sign: Value) -> Value:
    return sign.function.intrinsic("copysign", size, sign)


def _shifted_right(bits: Value, places: int) -> Value:
    """With zeros from the left, because AVX2 cannot extend the sign."""
    f = bits.function
    return f.emit(INTEGER, True, f"lshr {bits}, {f.constant(places, INTEGER, True).name}")


def _nearest(x: Value, factor: float, offset: int = 0) -> tuple[Value, Value]:
    """The integer ``n`` nearest to ``factor x``, and bits that end with ``n + offset``."""
    rounded = x.function.muladd(x, factor, _ROUNDER + offset)
    return rounded - (_ROUNDER + offset), rounded.bits()


def _reduced(x: Value, n: Value, parts: Sequence[float]) -> Value:
    """``x - n sum(parts)``."""
    for part in parts:
        x = x.function.muladd(n, -part, x)
    return x


def _power_of_two(biased: Value) -> Value:
    return (biased << _MANTISSA).bits()


def _scaled_exp(r: Value, twice_biased: Value) -> Value:
    """``2^n exp(r)`` for a small `r`. With two factors, it overflows and underflows as it must."""
    f = r.function
    half = _shifted_right(twice_biased, 1)
    near_one = f.muladd(r * r, polynomial(r, EXP), r) + 1.0
    return near_one * _power_of_two(half) * _power_of_two(twice_biased - half)


def _exp(x: Value, tail: Value | None = None, doublings: int = 0) -> Value:
    """``2^doublings exp(x + tail)``."""
    f = x.function
    # Far below the range, the factors are made exactly zero: many CPUs are slow to underflow.
    vanishing = -(2 * _BIAS + doublings) * math.log(2)
    x = f.where(x < -_EXP_RANGE, vanishing, _at_most(x, _EXP_RANGE))
    n, bits = _nearest(x, 1 / math.log(2), 2 * _BIAS + doublings)
    r = _reduced(x, n, _LN2)
    return _scaled_exp(r if tail is None else r + tail, bits)


def _exp2(x: Value) -> Value:
    x = _at_least(_at_most(x, 2 * _BIAS), -2 * _BIAS)
    n, bits = _nearest(x, 1.0, 2 * _BIAS)
    return _scaled_exp((x - n) * math.log(2), bits)


def _bounded_expm1(x: Value, doublings: int = 0) -> Value:
    """``2^doublings expm1(x)``, where that factor times the exponential is a normal number."""
    f = x.function
    n, bits = _nearest(x, 1 / math.log(2), _BIAS + doublings)
    r, scale = _reduced(x, n, _LN2), _power_of_two(bits)
    return f.muladd(scale, f.muladd(r * r, polynomial(r, EXP), r), scale - 2.0**doublings)


def _expm1(x: Value) -> Value:
    overflowing = 710.0  # and yet its half does not
    half = _bounded_expm1(_at_least(_at_most(x, overflowing), -_EXPM1_RANGE), doublings=-1)
    return x.function.where(abs(x) < sys.float_info.epsilon / 4, x, half + half)


def _tanh(x: Value) -> Value:
    grown = _bounded_expm1(_at_most(abs(x + x), _EXPM1_RANGE))
    return _copysign(grown / (grown + 2.0), x)


def _sinh(x: Value) -> Value:
    size = abs(x)
    grown = _bounded_expm1(size)
    usual = _copysign(0.5 * (grown + grown / (grown + 1.0)), x)
    return _unless(size > _BIAS * math.log(2), usual, partial(_libm, "sinh", x))


def _cosh(x: Value) -> Value:
    half = _exp(abs(x), doublings=-1)
    return half + 0.25 / half


def _expit(x: Value) -> Value:
    return 1.0 / (_exp(-x) + 1.0)


def _split(x: Value) -> tuple[Value, Value]:
    """``e`` and ``m``, with ``x = 2^e m`` and ``1/2 <= m^2 < 2``, if x is positive and finite."""
    f = x.function
    one, least = (int(np.float64(bound).view(np.int64)) for bound in (1, math.sqrt(0.5)))
    lift = 2.0**_MANTISSA
    subnormal = x < sys.float_info.min
    bits = (x * f.where(subnormal, lift, 1.0)).bits() + (one - least)
    exponent = (_shifted_right(bits, _MANTISSA) | f.constant(lift, wide=True).bits()).bits()
    exponent = exponent - f.where(subnormal, lift + _BIAS + _MANTISSA, lift + _BIAS)
    return exponent, ((bits & (2**_MANTISSA - 1)) + least).bits()


def _log_special(x: Value, usual: Value) -> Value:
    """The logarithm where that is not finite, and `usual` elsewhere."""
    f = x.function
    special = f.where(x.equals(0), -math.inf, f.where(x < 0, math.nan, x))
    return f.where((x > 0) & (x < math.inf), usual, special)


def _log_near_one(m: Value) -> Value:
    """``2 artanh(s)`` with ``s = d / (2 + d)``, written as a correction to the exact ``d``."""
    f = m.function
    d = m - 1.0
    s = d / (m + 1.0)
    z = s * s
    return f.muladd(s, f.muladd(z, polynomial(z, LOG), -d), d)


def _log(x: Value) -> Value:
    e, m = _split(x)
    return x.function.muladd(_log_special(x, e), math.log(2), _log_near_one(m))


def _log2(x: Value) -> Value:
    e, m = _split(x)
    return x.function.muladd(_log_near_one(m), 1 / math.log(2), _log_special(x, e))


def _log10(x: Value) -> Value:
    f = x.function
    e, m = _split(x)
    # In two parts, so that the powers of ten give whole numbers.
    small = f.muladd(_log_near_one(m), math.log10(math.e), e * _LOG10_2[1])
    return f.muladd(_log_special(x, e), _LOG10_2[0], small)


def _log1p(x: Value) -> Value:
    f = x.function
    rounded = x + 1.0
    e, m = _split(rounded)
    lost = (x - (rounded - 1.0)) / rounded
    usual = f.muladd(e, math.log(2), _log_near_one(m) + lost)
    return _copysign(_log_special(rounded, usual), x)


def _logaddexp(x: Value, y: Value) -> Value:
    f = x.function
    larger = f.where(x > y, x, y)
    gap = f.where(x.equals(y), 0.0, -abs(x - y))  # equal infinities have no difference
    excess = _log1p(_exp(gap))
    usual = larger + excess
    # Where the sum cancels, only the functions that NumPy calls give NumPy's last digits.
    cancels = (larger < 0) & (abs(usual) < excess + excess)
    return _unless(cancels, usual, lambda: larger + _libm("log1p", _libm("exp", gap)))


def _half_log(x: Value) -> tuple[Value, Value]:
    """``log(x) / 2`` to 64 bits, as a sum, for an x that is not negative. It needs a fused CPU."""
    fma = partial(x.function.intrinsic, "fma")
    e, m = _split(x)
    d, inverse = m - 1.0, 1.0 / (m + 1.0)
    s = d * inverse
    s_low = fma(-s, d, fma(s, -2.0, d)) * inverse
    # artanh(s) = s + cube * series. A name that ends in "low" is what rounding has lost.
    z = s * s
    cube = s * z
    cube_low = fma(s, fma(s, s, -z), fma(s, z, -cube))
    tail = polynomial(z, LOG_TAIL)
    series = fma(z, tail, 1 / 3)
    series_low = fma(z, tail, 1 / 3 - series) + 2.0**-54 / 3
    artanh = fma(cube, series, s)
    low = fma(cube_low, series, fma(s_low, fma(z, z, z), s_low))
    low = fma(cube, series_low, low) + fma(cube, series, s - artanh)
    whole = _log_special(x, e) * (_LN2[0] / 2)
    high = whole + artanh
    return high, fma(e, _LN2[1] / 2, low) + ((whole - high) + artanh)


def _power(x: Value, y: Value) -> Value:
    f = x.function
    if not f.fuses:
        return _libm("pow", x, y)
    high, low = _half_log(abs(x))
    decisive = 2.0**64  # with this exponent, even the neighbours of 1 leave the range
    twice = _at_least(_at_most(y + y, 2 * decisive), -2 * decisive)
    product = twice * high
    tail = f.muladd(twice, low, f.intrinsic("fma", twice, high, -product))
    size = _exp(product, f.where(abs(product) < _EXP_RANGE, tail, 0.0))
    size = f.where(y.equals(0) | x.equals(1), 1.0, size)

    def signed() -> Value:
        whole = f.intrinsic("floor", y).equals(y)
        odd = whole & (2.0 * f.intrinsic("floor", 0.5 * y)).differs(y)
        imaginary = ~whole & (x < 0) & (x > -math.inf)
        return f.where(imaginary, math.nan, f.where(odd, -size, size))

    return _unless(x.bits() < 0, size, signed)


def _cbrt(x: Value) -> Value:
    f = x.function
    size = abs(x)
    e, m = _split(size)
    n, bits = _nearest(e, 1 / 3, _BIAS)
    rest = f.muladd(n, -3.0, e)  # -1, 0 or 1, so that a parabola gives any power of it

    def to_the_rest(base: float) -> Value:
        return polynomial(rest, (1.0, (base - 1 / base) / 2, (base + 1 / base) / 2 - 1))

    target, root = m * to_the_rest(2), polynomial(m, CBRT) * to_the_rest(math.cbrt(2))
    square = root * root
    halley = f.muladd(-square, root, target) / f.muladd(square, root + root, target)
    root = f.muladd(root, halley, root) * _power_of_two(bits)
    return f.where((size > 0) & (size < math.inf), _copysign(root, x), x)


def _hypot(x: Value, y: Value) -> Value:
    f = x.function
    a, b = abs(x), abs(y)
    # Up to `safe` and down to its inverse, a square is a normal number. `lift` leads back there.
    safe, lift = 2.0**500, 2.0**600
    tiny = a + b < 1 / safe
    scale = f.where(tiny, lift, 1.0)
    c, d = a * scale, b * scale
    usual = f.intrinsic("sqrt", f.muladd(c, c, d * d)) * f.where(tiny, 1 / lift, 1.0)
    return _unless((a > safe) | (b > safe), usual, partial(_libm, "hypot", x, y))


def _quarter_turns(x: Value, ahead: int = 0) -> tuple[Value, Value, Value]:
    """``r = x - n pi / 2``, bits that end with ``n + ahead``, and where x is too large for this."""
    parts, limit = (_HALF_PI_FUSED, 2.0**32) if x.function.fuses else (_HALF_PI, 2.0**20)
    n, bits = _nearest(x, 2 / math.pi, ahead)
    return _reduced(x, n, parts), bits, abs(x) > limit


def _sinusoid(name: str, ahead: int, x: Value) -> Value:
    """``sin(x + ahead pi / 2)``, which C knows by a `name`."""
    f = x.function
    r, bits, huge = _quarter_turns(x, ahead)
    odd, z = (bits << 63) < 0, r * r
    series = f.where(odd, polynomial(z, COS), polynomial(z, SIN))
    first = f.where(odd, 1.0, r).bits() ^ ((bits & 2) << 62)
    return _unless(huge, first.bits() * f.muladd(z, series, 1.0), partial(_libm, name, x))


def _tan(x: Value) -> Value:
    f = x.function
    r, bits, huge = _quarter_turns(x)
    odd, z = (bits << 63) < 0, r * r
    sine = _copysign(f.muladd(r * z, polynomial(z, SIN), r), r)
    cosine = f.muladd(z, polynomial(z, COS), 1.0)
    usual = f.where(odd, -cosine, sine) / f.where(odd, sine, cosine)
    return _unless(huge, usual, partial(_libm, "tan", x))


def _angle(rise: Value, run: Value) -> Value:
    """``arctan(rise / run)`` in the first quadrant, from the nearest multiple of ``pi / 4``."""
    f = rise.function
    slope = math.tan(math.pi / 8)
    flat, steep = rise <= run * slope, run < rise * slope
    above = f.where(flat, rise, f.where(steep, -run, rise - run))
    below = f.where(flat, run, f.where(steep, rise, rise + run))
    nearest = f.where(flat, 0.0, f.where(steep, math.pi / 2, math.pi / 4))
    t = above / below
    z = t * t
    return nearest + f.muladd(t * z, polynomial(z, ARCTAN), t)


def _arctan(x: Value) -> Value:
    return _copysign(_angle(abs(x), x.function.constant(1, wide=True)), x)


def _arctan2(y: Value, x: Value) -> Value:
    f = x.function
    rise, run = abs(y), abs(x)
    total, safe = rise + run, 2.0**1000  # sums must not overflow, nor products underflow
    angle = f.where(total.equals(0), 0.0, _angle(rise, run))
    usual = _copysign(f.where(x.bits() < 0, math.pi - angle, angle), y)
    extreme = (total > safe) | ((total < 1 / safe) & (total > 0))
    return _unless(extreme, usual, partial(_libm, "atan2", y, x))


def _gaussian_tail(size: Value) -> Value:
    """``erfc`` of a number that is not negative."""
    f = size.function
    size = _at_most(size, 28.0)  # where it has underflowed, and the polynomial ends
    t = f.muladd(2.0, size / (size + 4.0), -1.0)
    half_more = size + 0.5
    scaled = f.muladd(polynomial(t, ERFC), 0.5, 0.5) / half_more
    head = (size.bits() & -(2**27)).bits()  # 26 bits, so that its square is exact
    square = size * size
    lost = f.muladd(head - size, head + size, f.muladd(-head, head, square))
    return scaled * _exp(-square, lost)


def _erf(x: Value) -> Value:
    f = x.function
    size = abs(x)
    central = f.muladd(size, polynomial(x * x, ERF), size)
    return _copysign(f.where(size < 1, central, 1.0 - _gaussian_tail(size)), x)


def _erfc(x: Value) -> Value:
    f = x.function
    tail = _gaussian_tail(abs(x))
    central = f.muladd(-x, polynomial(x * x, ERF), 1.0 - x)
    return f.where(abs(x) < 0.5, central, f.where(x < 0, 2.0 - tail, tail))


def _fmod(x: Value, y: Value) -> Value:
    f = x.function
    if not f.fuses:
        return _libm("fmod", x, y)
    a, b = abs(x), abs(y)
    quotient = a / b
    # This is exact, and negative if the quotient was rounded up to a whole number.
    rest = f.intrinsic("fma", -f.intrinsic("floor", quotient), b, a)
    usual = _copysign(f.where(rest < 0, rest + b, rest), x)
    extreme = (quotient >= 2.0**_MANTISSA) | b.equals(math.inf)
    return _unless(extreme, usual, partial(_libm, "fmod", x, y))


def _truncated_remainder(x: Value, y: Value) -> tuple[Value, Value]:
    """C's remainder, and where Python's has one `y` more."""
    rest = _fmod(x, y)
    return rest, rest.differs(0) & ((rest < 0) ^ (y < 0))


def _remainder(x: Value, y: Value) -> Value:
    rest, wraps = _truncated_remainder(x, y)
    return _copysign(x.function.where(wraps, rest + y, rest), y)


def _floor_divide(x: Value, y: Value) -> Value:
    f = x.function
    rest, wraps = _truncated_remainder(x, y)
    nearly = (x - rest) / y - f.where(wraps, 1.0, 0.0)
    below = f.intrinsic("floor", nearly)
    whole, quotient = f.where(nearly - below > 0.5, below + 1.0, below), x / y
    return f.where(y.equals(0), quotient, _copysign(whole, quotient))


_LIBM_COST = 200
"""The vector instructions that take as long as a call of C's library for each lane."""

_RULES: dict[np.ufunc, tuple[Callable[..., Value], int]] = {
    np.exp: (_exp, 30),
    np.exp2: (_exp2, 28),
    np.expm1: (_expm1, 30),
    np.log: (_log, 35),
    np.log2: (_log2, 35),
    np.log10: (_log10, 37),
    np.log1p: (_log1p, 42),
    np.logaddexp: (_logaddexp, 85),
    np.power: (_power, 110),
    np.float_power: (_power, 110),
    np.cbrt: (_cbrt, 45),
    np.hypot: (_hypot, 17),
    np.sin: (partial(_sinusoid, "sin", 0), 33),
    np.cos: (partial(_sinusoid, "cos", 1), 33),
    np.tan: (_tan, 35),
    np.arctan: (_arctan, 33),
    np.arctan2: (_arctan2, 47),
    np.sinh: (_sinh, 30),
    np.cosh: (_cosh, 33),
    np.tanh: (_tanh, 28),
    scipy.special.expit: (_expit, 33),
    scipy.special.erf: (_erf, 95),
    scipy.special.erfc: (_erfc, 100),
    np.arcsin: (partial(_libm, "asin"), _LIBM_COST),
    np.arccos: (partial(_libm, "acos"), _LIBM_COST),
    np.arcsinh: (partial(_libm, "asinh"), _LIBM_COST),
    np.arccosh: (partial(_libm, "acosh"), _LIBM_COST),
    np.arctanh: (partial(_libm, "atanh"), _LIBM_COST),
    np.fmod: (_fmod, 16),
    np.remainder: (_remainder, 24),
    np.floor_divide: (_floor_divide, 35),
}

FUNCTIONS: dict[np.ufunc, Callable[..., Value]] = {key: rule for key, (rule, _) in _RULES.items()}
"""What writes each function. Its operands and its result are wide and real."""

COSTS: dict[np.ufunc, int] = {key: cost for key, (_, cost) in _RULES.items()}
"""Roughly, the vector instructions that each takes for its usual arguments."""
