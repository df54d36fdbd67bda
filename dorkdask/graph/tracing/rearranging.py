"""Rules for the functions that only move, copy or make entries."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..nodes import Constant, gather
from .array import Traced, fixed, traced, varies
from .rules import RULES, Operand, rule
from .tape import make_room, refuse, spend


def _of_one(function: Callable[..., Operand], a: Operand, *args: Operand, **kw: Operand) -> Operand:
    """Do to the index what was asked for the array."""
    a, what = traced(a), f"an argument of np.{function.__name__}"
    args, kw = fixed(args, what), fixed(kw, what)
    if function in (np.tile, np.repeat):
        counts = (*args, *(value for name, value in kw.items() if name != "axis"))[0]
        make_room(a.size * (np.prod(counts) if function is np.tile else np.mean(counts)))
    result = function(a.index, *args, **kw)
    return type(result)(map(a.at, result)) if isinstance(result, list | tuple) else a.at(result)


_MOVERS: list[Callable] = [
    *(np.reshape, np.ravel, np.transpose, np.matrix_transpose, np.swapaxes, np.moveaxis),
    *(np.rollaxis, np.squeeze, np.expand_dims, np.flip, np.fliplr, np.flipud, np.rot90, np.roll),
    *(np.split, np.array_split, np.hsplit, np.vsplit, np.dsplit, np.tile, np.repeat, np.resize),
    *(np.delete, np.diagonal, np.broadcast_to, np.take_along_axis, np.copy),
    *(np.linalg.diagonal, np.linalg.matrix_transpose),
    *(np.fft.fftshift, np.fft.ifftshift, np.lib.stride_tricks.sliding_window_view),
    *([np.unstack] if hasattr(np, "unstack") else []),
]
RULES.update({function: partial(_of_one, function) for function in _MOVERS})

_function: Callable
for _function in (
    *(np.shape, np.ndim, np.size),
    *(np.diag_indices_from, np.tril_indices_from, np.triu_indices_from),
):
    RULES[_function] = partial(lambda f, a, *args, **kw: f(a.index, *args, **kw), _function)


def moved(a: Operand, source: Operand, destination: Operand) -> Traced:
    """As `numpy.moveaxis`."""
    return _of_one(np.moveaxis, a, source, destination)


def _of_each(function: Callable[..., Operand], *arrays: Operand) -> Operand:
    results = tuple(_of_one(function, array) for array in arrays)
    return results[0] if len(results) == 1 else results


for _function in (np.atleast_1d, np.atleast_2d, np.atleast_3d):
    RULES[_function] = partial(_of_each, _function)


@rule(np.broadcast_arrays)
def _broadcast_arrays(*arrays: Operand, subok: bool = False) -> tuple[Traced, ...]:
    shape = np.broadcast_shapes(*(traced(array).shape for array in arrays))
    return tuple(_of_one(np.broadcast_to, array, shape) for array in arrays)


def rearranged(arrange: Callable[..., Operand]) -> Traced:
    """The array that `arrange` builds of labels.

    It gets a function that turns any operand into an array of labels. Label 0 is the number zero.
    """
    arrays: list[Traced] = []
    types: list[Operand] = []

    def labels(operand: Operand) -> np.ndarray:
        array, start = traced(operand), 1 + sum(array.size for array in arrays)
        arrays.append(array)
        types.append(array.dtype)
        return start + np.arange(array.size).reshape(array.shape)

    index = np.asarray(arrange(labels))
    spend(index.size)
    sources = [Constant(np.zeros(1)), *(array.node for array in arrays)]
    return Traced.of(gather(sources, index, np.result_type(*types)), index.shape)


def _joining(
    function: Callable[..., Operand], arrays: Operand, *args: Operand, **kw: Operand
) -> Traced:
    dtype = kw.pop("dtype", None)
    result = rearranged(lambda labels: function([labels(a) for a in arrays], *args, **kw))
    return result if dtype is None else result.astype(dtype)


for _function in (np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack):
    RULES[_function] = partial(_joining, _function)


def _with_zeros(
    function: Callable[..., Operand], a: Operand, *args: Operand, **kw: Operand
) -> Traced:
    make_room(np.size(a) ** 2 if np.ndim(a) == 1 else 0)
    return rearranged(lambda labels: function(labels(a), *args, **kw))


for _function in (np.diag, np.diagflat, np.tril, np.triu):
    RULES[_function] = partial(_with_zeros, _function)


@rule(np.block)
def _block(arrays: Operand) -> Traced:
    def nested(labels: Callable[..., np.ndarray], part: Operand) -> Operand:
        return [nested(labels, p) for p in part] if isinstance(part, list) else labels(part)

    return rearranged(lambda labels: np.block(nested(labels, arrays)))


@rule(np.append)
def _append(arr: Operand, values: Operand, axis: int | None = None) -> Traced:
    return rearranged(lambda labels: np.append(labels(arr), labels(values), axis))


@rule(np.insert)
def _insert(arr: Operand, obj: Operand, values: Operand, axis: int | None = None) -> Traced:
    result = rearranged(lambda labels: np.insert(labels(arr), obj, labels(values), axis))
    return result.astype(traced(arr).dtype, copy=False)


@rule(np.compress)
def _compress(condition: Operand, a: Operand, axis: int | None = None) -> Traced:
    return rearranged(lambda labels: np.compress(np.asarray(condition), labels(a), axis))


@rule(np.extract)
def _extract(condition: Operand, arr: Operand) -> Traced:
    return _compress(np.ravel(np.asarray(condition)), arr)


@rule(np.take)
def _take(a: Operand, indices: Operand, axis: int | None = None, mode: str = "raise") -> Traced:
    if varies(indices) and axis is None and mode == "raise":
        return np.ravel(traced(a))[indices]
    return _of_one(np.take, a, np.asarray(indices), axis, mode=mode)


@rule(np.meshgrid)
def _meshgrid(*axes: Operand, **options: Operand) -> tuple[Traced, ...]:
    arrays = [traced(axis) for axis in axes]
    make_room(math.prod(array.size for array in arrays))
    grids = np.meshgrid(*(array.index for array in arrays), **options)
    return tuple(array.at(grid) for array, grid in zip(arrays, grids, strict=True))


@rule(np.pad)
def _pad(array: Operand, pad_width: Operand, mode: Operand = "constant", **kw: Operand) -> Traced:
    array = traced(array)
    if mode in ("edge", "wrap", "reflect", "symmetric") and kw.get("reflect_type") != "odd":
        return _of_one(np.pad, array, pad_width, mode)
    if mode in ("constant", "empty"):
        fill = traced(kw.get("constant_values", 0)).astype(array.dtype)
        return rearranged(lambda at: np.pad(at(array), pad_width, constant_values=at(fill)))
    widths = np.broadcast_to(pad_width, (array.ndim, 2))
    if mode in ("mean", "linear_ramp") and array.dtype.kind not in "fc":
        refuse(f"np.pad has mode={mode!r} and rounds to {array.dtype}", "use astype(float) first")
    if mode in _STATISTICS and not kw.get("stat_length"):
        return _grown(array, widths, mode, kw.get("end_values", 0))
    if mode not in ("reflect", "symmetric") or (widths.max(axis=1) >= array.shape).any():
        refuse(f"np.pad has mode={mode!r}", "join the ends on with np.concatenate")
    for axis, width in enumerate(widths):
        one = [width if other == axis else (0, 0) for other in range(array.ndim)]
        array = 2 * _of_one(np.pad, array, one, "edge") - _of_one(np.pad, array, one, mode)
    return array


_STATISTICS: dict[str, Operand] = {
    "mean": np.mean,
    "maximum": np.max,
    "minimum": np.min,
    "linear_ramp": None,
}


def _grown(array: Operand, widths: np.ndarray, mode: str, ends: Operand) -> Traced:
    """Padded by a statistic of each line, or by a ramp to the `ends`."""
    for axis, (width, end) in enumerate(
        zip(widths, np.broadcast_to(ends, widths.shape), strict=True)
    ):
        lines = np.moveaxis(array, axis, 0)
        if statistic := _STATISTICS[mode]:
            before, after = (np.repeat(statistic(lines, 0, keepdims=True), n, 0) for n in width)
        else:
            before, after = (np.linspace(end[i], lines[i], width[i], False) for i in (0, -1))
        array = np.moveaxis(np.concatenate([before, lines, after[::-1]]), 0, axis)
    return array


def filled(shape: Operand, value: Operand, dtype: Operand = None) -> Traced:
    """As `numpy.full`."""
    result = _of_one(np.broadcast_to, value, shape).copy()
    return result if dtype is None else result.astype(dtype, copy=False)


@rule(np.full_like)
def full_like(
    a: Operand,
    fill_value: Operand,
    dtype: Operand = None,
    order: str = "K",
    subok: bool = True,
    shape: Operand = None,
) -> Traced:
    """As `numpy.full_like`."""
    a = traced(a)
    return filled(a.shape if shape is None else shape, fill_value, dtype or a.dtype)


@rule(np.zeros_like, np.empty_like)
def _zeros_like(a: Operand, *args: Operand, **kw: Operand) -> Traced:
    return full_like(a, 0, *args, **kw)


@rule(np.ones_like)
def _ones_like(a: Operand, *args: Operand, **kw: Operand) -> Traced:
    return full_like(a, 1, *args, **kw)


@rule(np.copyto)
def _copyto(dst: Operand, src: Operand, casting: str = "", where: Operand = True) -> None:
    np.positive(traced(src), out=dst, where=where)


@rule(np.put)
def _put(a: Traced, ind: Operand, v: Operand) -> None:
    a[np.unravel_index(np.ravel(ind) % a.size, a.shape)] = np.resize(traced(v), np.size(ind))


@rule(np.putmask)
def _putmask(a: Traced, mask: Operand, values: Operand) -> None:
    a[...] = np.where(np.reshape(mask, a.shape), np.resize(traced(values), a.shape), a)


@rule(np.place)
def _place(arr: Traced, mask: Operand, vals: Operand) -> None:
    if traced(vals).size == 1:
        _putmask(arr, mask, vals)
    else:
        _put(arr, np.flatnonzero(np.asarray(mask)), vals)


@rule(np.put_along_axis)
def _put_along_axis(arr: Traced, indices: Operand, values: Operand, axis: int | None) -> None:
    places = np.take_along_axis(np.arange(arr.size).reshape(arr.shape), fixed(indices), axis)
    _put(arr, places, np.broadcast_to(traced(values), places.shape))


@rule(np.apply_along_axis)
def _apply_along_axis(
    func1d: Operand, axis: int, arr: Operand, *args: Operand, **kw: Operand
) -> Operand:
    lines = moved(arr, axis, -1)
    results = traced([func1d(line, *args, **kw) for line in lines.reshape(-1, lines.shape[-1])])
    made, first = results.ndim - 1, axis % lines.ndim
    results = results.reshape(lines.shape[:-1] + results.shape[1:])
    return moved(results, range(-made, 0), range(first, first + made))


@rule(np.apply_over_axes)
def _apply_over_axes(func: Operand, a: Operand, axes: Operand) -> Operand:
    for axis in np.atleast_1d(axes) % a.ndim:
        result = func(a, axis)
        a = result if result.ndim == a.ndim else np.expand_dims(result, axis)
    return a


@rule(np.ndarray.view)
def _reinterpreted(a: Operand, dtype: Operand) -> Operand:
    """Pairs of real numbers as complex ones, or the reverse. It cannot be written to."""
    types = a.dtype.char + np.dtype(dtype).char
    if types[0] == types[1]:
        return a.view()
    if types not in ("dD", "Dd"):
        refuse(f"an array of {a.dtype} is viewed as {np.dtype(dtype)}", "use astype")
    if types == "dD":
        result = a[..., ::2] + 1j * a[..., 1::2]
    else:
        result = np.stack([a.real, a.imag], -1).reshape(*a.shape[:-1], -1)
    result.index.flags.writeable = False
    return result


@rule(np.fill_diagonal)
def _fill_diagonal(a: Traced, val: Operand) -> None:
    a[(np.arange(min(a.shape)),) * a.ndim] = val


@rule(np.result_type)
def _result_type(*values: Operand) -> np.dtype:
    return np.result_type(*(v.dtype if isinstance(v, Traced) else v for v in values))


RULES[np.iscomplexobj] = lambda a: a.dtype.kind == "c"
RULES[np.isrealobj] = lambda a: a.dtype.kind != "c"
RULES[np.astype] = lambda a, dtype, **kw: a.astype(dtype, **kw)
