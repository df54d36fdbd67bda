"""Which entrywise functions have vector code. Booleans and integers are held as doubles."""

import operator
from collections.abc import Callable, Hashable

import numpy as np

from ...graph.interpreter import converted
from ...graph.nodes import Apply, Call, Constant, Node
from . import functions
from .ir import FLAG, REAL, Value

Rule = Callable[..., Value]

_POWERS = frozenset([*range(-4, 9), 0.5, 1.5, 2.5, -0.5]) - {0}
"""Products and a root give these to within 4 ulp."""


def _llvm(name: str) -> Rule:
    return lambda *values: values[0].function.intrinsic(name, *values)


def _extreme(beats: Rule, skips_nan: bool) -> Rule:
    def rule(a: Value, b: Value) -> Value:
        where = a.function.where
        return where(
            (b if skips_nan else a).differs(b if skips_nan else a), a, where(beats(a, b), a, b)
        )

    return rule


def _sign(x: Value) -> Value:
    where = x.function.where
    return where(x > 0, 1.0, where(x < 0, -1.0, abs(x)))


def _heaviside(x: Value, at_zero: Value) -> Value:
    where = x.function.where
    return where(x > 0, 1.0, where(x < 0, 0.0, where(x.equals(0), at_zero, x)))


def _raised(exponent: float, x: Value) -> Value:
    if exponent % 1 and exponent != 0.5:  # as in pow, the signs of zero and infinity play no part
        x = x.function.where(x.equals(-np.inf), np.inf, x + 0.0)
    if exponent < 0:
        return 1 / _raised(-exponent, x)
    if exponent % 1:
        root = x.function.intrinsic("sqrt", x)
        return root if exponent < 1 else _raised(exponent - 0.5, x) * root
    if exponent == 1:
        return x
    half = _raised(exponent // 2, x)
    return half * half * x if exponent % 2 else half * half


_EXACT: dict[Hashable, Rule] = {
    np.maximum: _extreme(operator.gt, False),
    np.minimum: _extreme(operator.lt, False),
    np.fmax: _extreme(operator.gt, True),
    np.fmin: _extreme(operator.lt, True),
    np.positive: lambda x: x,
    np.sign: _sign,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.equal: Value.equals,
    np.not_equal: Value.differs,
    np.isnan: lambda x: x.differs(x),
    np.isinf: lambda x: abs(x).equals(np.inf),
    np.isfinite: lambda x: abs(x) < np.inf,
}
"""These are right for integers too."""

_ARITHMETIC: dict[Hashable, Rule] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
    np.absolute: abs,
    np.fabs: abs,
    np.conjugate: lambda x: x,
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: 1 / x,
    np.deg2rad: lambda x: x * (np.pi / 180),
    np.radians: lambda x: x * (np.pi / 180),
    np.heaviside: _heaviside,
    **{f: _llvm(f.__name__) for f in (np.sqrt, np.floor, np.ceil, np.trunc, np.rint, np.copysign)},
}
_ARITHMETIC.update(functions.FUNCTIONS.items())

_LOGICAL: dict[Hashable, Rule] = {
    np.logical_and: operator.and_,
    np.logical_or: operator.or_,
    np.logical_xor: operator.xor,
    np.logical_not: operator.invert,
}

_ON_BOOLEANS: dict[Hashable, Hashable] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
    np.add: np.logical_or,
    np.multiply: np.logical_and,
}

_COSTS: dict[Hashable, int] = {np.divide: 9, np.reciprocal: 9, np.sqrt: 17}
_COSTS.update(functions.COSTS.items())


def number_in(node: Node) -> complex:
    """The one number of a constant, or else NaN."""
    return node.values[0].item() if isinstance(node, Constant) and node.size == 1 else np.nan


def is_conversion(node: Apply) -> bool:
    """Whether it only changes the type."""
    return isinstance(node.function, Call) and node.function.func is converted


def rule_for(node: Apply) -> tuple[Hashable, int] | None:
    """The key for `written`, and how many of the inputs it takes, if there is code for the node."""
    function, kinds, count = node.function, {s.dtype.kind for s in node.inputs}, len(node.inputs)
    if "c" in kinds or node.dtype.kind == "c":
        return None
    if is_conversion(node):
        if node.dtype.kind == "b":
            return bool, 1
        return (np.positive, 1) if node.dtype.kind == "f" or kinds == {"b"} else None
    if function is np.where:
        return function, count
    if not isinstance(function, np.ufunc):
        return None
    if node.dtype.kind == "b" and function in _ON_BOOLEANS:
        return _ON_BOOLEANS[function], count
    if function is np.power and node.dtype.kind == "f" and number_in(node.inputs[1]) in _POWERS:
        return float(number_in(node.inputs[1]).real), 1
    known = function in _EXACT or function in _LOGICAL
    return (
        (function, count) if known or (function in _ARITHMETIC and node.dtype.kind == "f") else None
    )


def written(key: Hashable, *values: Value) -> Value:
    """The code of a rule. Tests give flags, and anything else real numbers."""
    if key is bool:
        return values[0] if values[0].kind == FLAG else ~(abs(values[0]) <= 0.5)  # rounded first
    if key in _LOGICAL:
        return _LOGICAL[key](*(value.to(FLAG) for value in values))
    if key is np.where:
        test, a, b = values
        return test.function.where(test.to(FLAG), a.to(REAL), b.to(REAL))
    reals = (value.to(REAL) for value in values)
    if isinstance(key, float):
        return _raised(key, *reals)
    return (_EXACT.get(key) or _ARITHMETIC[key])(*reals)


def cost(key: Hashable) -> float:
    """In instructions."""
    if isinstance(key, float):
        return 2 + _COSTS[np.sqrt] * bool(key % 1) + _COSTS[np.divide] * (key < 0)
    return _COSTS.get(key, 1.5)
