"""Where a trace must be evaluated as it was written, because algebra would change its value.

Folding treats floating-point numbers as real ones. That moves a result by a rounding error, except
in three cases: a test meets a tie, as ``np.mean(u > 0) == 1`` does; a term that is dropped, as in
``0 * x``, would have been NaN; or an infinite factor is multiplied out, and gives ``inf - inf``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .affine import Affine
from .events.jumps import STEPS, plain
from .nodes import MEMBER, TIME, Apply, Constant, Input, Node, PythonExtreme, ordered
from .walking import walk_all

_SUMS = frozenset[object]([np.add, np.subtract, np.negative, np.positive, np.where])
_FINITE = _SUMS | {np.multiply, np.absolute, np.maximum, np.minimum, np.square, np.sin, np.cos}
"""These give a finite result for finite arguments."""
_NAN_TESTS = frozenset[object]([np.isnan, np.isfinite, np.isinf, np.nan_to_num, np.fmax, np.fmin])


class _Traits(NamedTuple):
    continuous: bool
    """Whether it takes a continuum of values in a run, so that it hardly ever meets a tie."""
    finite: bool
    """Whether it is finite wherever the inputs are."""


def _jumps(node: Apply) -> bool:
    return node.dtype.kind in "biu" or plain(node) in STEPS


def _of_linear(node: Node, inputs: list[_Traits]) -> _Traits:
    continuous = node.dtype.kind in "fc" and any(one.continuous for one in inputs)
    moving = node.dtype.kind in "fc" and node.varies == TIME | MEMBER
    return _Traits(continuous or moving, all(one.finite for one in inputs))


def _of_applied(node: Apply, inputs: list[_Traits]) -> _Traits:
    continuous, finite = _of_linear(node, inputs)
    finite = node.dtype.kind in "biu" or (finite and node.function in _FINITE)
    return _Traits(continuous and not _jumps(node), finite)


class Exactness:
    """Tells which entrywise functions of a trace may become part of a sum."""

    def __init__(self, output: Node) -> None:
        self._traits = traits = walk_all(
            [output],
            {
                Input: lambda node, _: _Traits(node.has_state, True),
                Constant: lambda node, _: _Traits(False, bool(np.isfinite(node.values).all())),
                Apply: _of_applied,
                Node: _of_linear,
            },
        )
        applied = [node for node in traits if isinstance(node, Apply)]
        tests = [node for node in applied if _jumps(node)]
        tied = (node for node in tests if not any(traits[s].continuous for s in node.inputs))
        self._before_ties, self._before_tests = set(ordered(tied)), set(ordered(tests))
        self._before_nan_tests = set(ordered(node for node in applied if _sees_nan(node)))
        self._before_limits = set(ordered(s for node in applied for s in _tamed(node)))

    def allows_rearranging(self, node: Apply, inputs: Sequence[Affine]) -> bool:
        """For a node whose inputs have been folded to these."""
        if node in self._before_ties and node.function is not np.where:
            return False
        may_be_nan = node in self._before_tests and not self._traits[node].finite
        if may_be_nan or node in self._before_nan_tests:
            factor = _factor(node, inputs)
            return bool(np.isfinite(factor).all() and factor.all()) and not _cancels(node, inputs)
        return node not in self._before_limits or not np.isinf(_factor(node, inputs)).any()


def _sees_nan(node: Apply) -> bool:
    return plain(node) in _NAN_TESTS or isinstance(node.function, PythonExtreme)


def _tamed(node: Apply) -> Sequence[Node]:
    """The inputs for whose infinite values the result may be finite."""
    if node.function is np.divide:
        return node.inputs[1:]
    return () if node.function in _SUMS or node.function is np.multiply else node.inputs


def _factor(node: Apply, inputs: Sequence[Affine]) -> np.ndarray:
    """The fixed numbers that it multiplies by."""
    if node.function is np.divide and not inputs[1].terms:
        return 1 / inputs[1].offset
    fixed = (a.offset for a in inputs if node.function is np.multiply and not a.terms)
    return next(fixed, np.ones(1))


def _cancels(node: Apply, inputs: Sequence[Affine]) -> bool:
    if node.function not in (np.add, np.subtract):
        return False
    a, b = inputs
    return bool(a.shared_with(b if node.function is np.subtract else b.scaled(-1.0)).terms)
