"""Indexing by a mask that varies, which picks no fixed number of entries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ..nodes import same
from .rules import Operand
from .tape import refuse


def _refused(*_: object, **options: object) -> NoReturn:
    refuse("a mask that varies picks entries", "use np.where(mask, a, b)")


@dataclass(frozen=True)
class Places:
    """One of the index arrays of ``np.nonzero(mask)``. Together they index as the mask does."""

    mask: Operand
    axis: int

    __array__ = __len__ = __getitem__ = __add__ = __sub__ = _refused


def mask_in(key: Operand) -> Operand:
    """The mask for which a key stands, or else the key."""
    parts = key if isinstance(key, tuple) else (key,)
    if not parts or not all(isinstance(part, Places) for part in parts):
        return key
    mask = parts[0].mask
    whole = len(parts) == mask.ndim
    if not whole or any(part.mask is not mask or part.axis != i for i, part in enumerate(parts)):
        _refused()
    return mask


class Selected(np.lib.mixins.NDArrayOperatorsMixin):
    """``u[mask]``. It is worked on everywhere, until it is assigned or summed."""

    def __init__(self, values: Operand, mask: Operand) -> None:
        self.values, self.mask = values, mask

    @staticmethod
    def whole(value: Operand, mask: Operand) -> Operand:
        """`value` at all points, for use under `mask`."""
        if isinstance(value, Selected) and same(value.mask.node, mask.node):
            return value.values
        return _refused() if isinstance(value, Selected) or np.ndim(value) else value

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Operand, out: Operand = None
    ) -> Selected:
        if method != "__call__" or ufunc.signature:
            _refused()
        values = ufunc(*(self.whole(value, self.mask) for value in inputs))
        if out is None:
            return Selected(values, self.mask)
        out[0].values = values
        return out[0]

    def __array_function__(
        self, function: Operand, types: object, args: Operand, kwargs: Operand
    ) -> Operand:
        if function in (np.sum, np.mean) and len(args) == 1 and not kwargs:
            return getattr(self, function.__name__)()
        if function not in (np.where, np.clip) or kwargs or len(args) != 3:
            _refused()
        return Selected(function(*(self.whole(value, self.mask) for value in args)), self.mask)

    def sum(self) -> Operand:
        return np.where(self.mask.T, self.values.T, 0).sum()

    def mean(self) -> Operand:
        return self.sum() / (self.mask.sum() * (self.values.size // self.mask.size))

    __array__ = __len__ = __getitem__ = _refused
