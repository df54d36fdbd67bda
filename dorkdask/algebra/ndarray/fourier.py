"""The Fourier, sine and cosine transforms of NumPy and SciPy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from ..dispatch import FourierBackend, at
from ..factored import floating
from ..lazy import RULES, Lazy
from .along_axes import by_kernels
from .shapes import Axes, roll
from .view import Array, View, formed_first, view

Transform = Callable[..., Lazy]


def _fitted(V: np.ndarray, length: int) -> np.ndarray:
    """Cut, or padded with zeros, along the middle axis."""
    return np.pad(V[:, :length], ((0, 0), (0, max(length - V.shape[1], 0)), (0, 0)))


def _fourier(
    function: Callable[..., np.ndarray],
    a: Lazy,
    n: int | None = None,
    axis: int = -1,
    norm: str | None = None,
    *_: object,
    **__: object,
) -> Array:
    A = view(a)
    axis = normalize_axis_index(axis, A.ndim)
    size = A.shape[axis]
    forward = partial(function, n=size if n is None else n, axis=1, norm=norm)
    length = forward(np.zeros((0, size))).shape[1]

    def adjoint(W: np.ndarray) -> np.ndarray:
        return _fitted(forward(W.conj()).conj(), size)  # the matrix is symmetric

    dtype = np.result_type(floating(A.dtype), np.complex64)
    return by_kernels(A, axis, forward, adjoint, length, dtype)


def _to_half(
    transform: Transform,
    a: Lazy,
    n: int | None = None,
    axis: int = -1,
    *args: object,
    **kwargs: object,
) -> Array:
    """The half of a real array's spectrum that holds it all."""
    whole = transform(a.real, n, axis, *args, **kwargs)
    axis = normalize_axis_index(axis, len(a.shape))
    return whole[at(axis, slice(whole.shape[axis] // 2 + 1))].copy()


def _from_half(
    transform: Transform,
    a: Lazy,
    n: int | None = None,
    axis: int = -1,
    *args: object,
    **kwargs: object,
) -> Array:
    """The real array that has this half of a spectrum."""
    axis = normalize_axis_index(axis, len(a.shape))
    n = 2 * (a.shape[axis] - 1) if n is None else n
    half = a[at(axis, slice(n // 2 + 1))]
    k = np.arange(half.shape[axis]).reshape(-1, *[1] * (half.ndim - axis - 1))
    doubled = half * np.where((k == 0) | (2 * k == n), 1, 2).astype(np.float32)
    return transform(doubled, n, axis, *args, **kwargs).real.copy()


def _trigonometric(
    name: str,
    x: Lazy,
    type: int = 2,
    n: int | None = None,
    axis: int = -1,
    norm: str | None = None,
    *_: object,
    orthogonalize: bool | None = None,
    **__: object,
) -> Array:
    A = view(x)
    axis = normalize_axis_index(axis, A.ndim)
    size = A.shape[axis]
    length = size if n is None else n
    options = {"type": type, "axis": 1, "norm": norm, "orthogonalize": orthogonalize}
    real = partial(getattr(scipy.fft, name), n=length, **options)

    def forward(V: np.ndarray) -> np.ndarray:
        # SciPy drops `orthogonalize` for complex input.
        return real(V.real) + 1j * real(V.imag) if V.dtype.kind == "c" else real(V)

    # The matrix is an orthogonal one, times a number, with some first or last row or column scaled.
    inverse = name.startswith("i")
    kind = {2: 3, 3: 2}.get(type, type) if inverse else type
    family = name.removeprefix("i")
    rows, columns = np.ones((2, length, 1))
    if not (norm == "ortho" if orthogonalize is None else orthogonalize):
        ends = {("dct", 1): [0, -1], ("dct", 2): [0], ("dct", 3): [0]}
        ends |= {("dst", 2): [-1], ("dst", 3): [-1]}
        rows[ends.get((family, kind), [])] = 2**0.5 if kind != 3 else 1
        columns[ends.get((family, kind), [])] = 0.5**0.5 if kind != 2 else 1
    period = 2 * (length + (kind == 1) * (1 if family == "dst" else -1))
    power = {"ortho": 0, "forward": -0.5}.get(norm or "", 0.5) * (-1 if inverse else 1)
    rows *= period**power
    transposed = partial(getattr(scipy.fft, f"i{family}"), type=kind, axis=1, norm="ortho")

    def adjoint(W: np.ndarray) -> np.ndarray:
        return _fitted(columns * transposed(rows * W), size)

    return by_kernels(A, axis, forward, adjoint, length, floating(A.dtype))


def _each_axis(
    first: str,
    last: str,
    default: Sequence[int] | None,
    a: Lazy,
    s: Axes | None = None,
    axes: Axes | None = (),
    norm: str | None = None,
    *_: object,
    **options: object,
) -> Array:
    """A transform along several axes, of which the last may have one of its own."""
    sizes = None if s is None else np.atleast_1d(s).tolist()
    axes = default if isinstance(axes, tuple) and not axes else axes
    axes = normalize_axis_tuple(
        range(-len(sizes or a.shape), 0) if axes is None else axes, len(a.shape)
    )
    steps = list(zip(axes, sizes or [None] * len(axes), strict=True))
    order = [(first, *step) for step in steps[:-1]]
    order.insert(0 if last in ("rfft", "ihfft") else len(order), (last, *steps[-1]))
    for name, axis, n in order:
        length = a.shape[axis] if n == -1 else n
        a = RULES[getattr(scipy.fft, name)](a, n=length, axis=axis, norm=norm, **options)
    return a


def _trigonometric_n(name: str, x: Lazy, type: int = 2, *args: Any, **kwargs: Any) -> Array:
    return _each_axis(name, name, None, x, *args, type=type, **kwargs)


def _register(name: str, transform: Callable[..., Array]) -> None:
    def call(*args: object, **kwargs: object) -> Array:
        # NumPy calls its first argument a, and SciPy calls it x.
        first = [kwargs.pop(key) for key in ("a", "x") if key in kwargs]
        return transform(*first, *args, **kwargs)

    formed_first(
        *(getattr(module, name) for module in (np.fft, scipy.fft) if hasattr(module, name))
    )(call)


def _forward(name: str) -> Transform:
    return lambda *args, **kwargs: RULES[getattr(scipy.fft, name)](*args, **kwargs)


_register("fft", partial(_fourier, scipy.fft.fft))
_register("ifft", partial(_fourier, scipy.fft.ifft))
_register("rfft", partial(_to_half, _forward("fft")))
_register("ihfft", partial(_to_half, _forward("ifft")))
_register("irfft", partial(_from_half, _forward("ifft")))
_register("hfft", partial(_from_half, _forward("fft")))
for _name in ("fft", "ifft", "rfft", "irfft", "hfft", "ihfft"):
    _first = "ifft" if _name.startswith("i") else "fft"
    _register(f"{_name}n", partial(_each_axis, _first, _name, None))
    _register(f"{_name}2", partial(_each_axis, _first, _name, (-2, -1)))
for _name in ("dct", "idct", "dst", "idst"):
    _register(_name, partial(_trigonometric, _name))
    _register(f"{_name}n", partial(_trigonometric_n, _name))


def _shift(sign: int, x: View, axes: Axes | None = None) -> Array:
    axes = normalize_axis_tuple(range(x.ndim) if axes is None else axes, x.ndim)
    return roll(x, [sign * (x.shape[axis] // 2) for axis in axes], axes)


formed_first(np.fft.fftshift)(partial(_shift, 1))
formed_first(np.fft.ifftshift)(partial(_shift, -1))


BACKEND = FourierBackend(RULES, Lazy)
