"""Rules for the Fourier, sine and cosine transforms of NumPy and SciPy."""

import inspect
from functools import cache, partial

import numpy as np
import scipy.fft
from numpy.lib.array_utils import normalize_axis_index

from ...algebra.dispatch import FourierBackend
from .array import Traced, traced
from .linear import by_function
from .rules import RULES, Operand

_OVER_COMPLEX = ("fft", "ifft", "dct", "idct", "dst", "idst")
_OVER_REAL = ("rfft", "irfft", "hfft", "ihfft")
_IGNORED = ("overwrite_x", "workers", "plan", "out")

_signature = cache(inspect.signature)


def _transform(function: Operand, *args: Operand, **kwargs: Operand) -> Traced:
    """Any of them by SciPy, which is the faster, with its axes counted from the front."""
    bound = _signature(function).bind(*args, **kwargs)
    bound.apply_defaults()
    (_, a), *rest = bound.arguments.items()
    a, options = traced(a), {name: value for name, value in rest if name not in _IGNORED}
    if "axis" in options:
        options["axis"] = normalize_axis_index(options["axis"], a.ndim)
    else:
        last = a.ndim if options["s"] is None else len(options["s"])
        axes = range(-last, 0) if options["axes"] is None else np.atleast_1d(options["axes"])
        options["axes"] = tuple(normalize_axis_index(axis, a.ndim) for axis in axes)
    name = function.__name__
    return by_function(getattr(scipy.fft, name), a, name.rstrip("2n") in _OVER_COMPLEX, **options)


for _name in (base + suffix for base in _OVER_COMPLEX + _OVER_REAL for suffix in ("", "2", "n")):
    for _module in (np.fft, scipy.fft):
        if (_function := getattr(_module, _name, None)) is not None:
            RULES[_function] = partial(_transform, _function)


BACKEND = FourierBackend(RULES, Traced)
