"""Where the values of one parameter come from: a table, a law or a sampler."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import DorkTypeError, DorkValueError
from .distributions import Law, Sampler, invalid_arguments, missing_arguments
from .uniforms import RandomStream

# SciPy's quantile functions make a dozen temporary arrays, which at this size stay in the cache.
_NUMBERS_AT_ONCE = 2**15
# Part of the definition of a sampler's members: another number would give other values.
_SAMPLED_TOGETHER = 256


@dataclass(frozen=True, eq=False)
class Table:
    """Values that the user gave, for the members from `first` on."""

    rows: np.ndarray
    first: int = 0

    @classmethod
    def of(cls, name: str, given: object) -> "Table":
        """A checked copy."""
        if np.ma.is_masked(given):
            member = np.argwhere(np.ma.getmaskarray(np.asanyarray(given)))[0, 0]
            raise DorkValueError(f"parameter {name!r} is masked for member {member}; fill it in")
        try:
            rows = np.array(given)
        except ValueError:
            raise DorkValueError(
                f"parameter {name!r} has values of different shapes; give every member the same"
            ) from None
        if rows.dtype.kind not in "biufc" or not rows.ndim or not rows.size:
            raise DorkTypeError(
                f"parameter {name!r} must be a SciPy distribution, a RandomField, or an array of "
                "numbers with one value or one row for each member"
            )
        if "member" in (dims := getattr(given, "dims", ())):
            rows = np.ascontiguousarray(np.moveaxis(rows, dims.index("member"), 0))
        if not np.isfinite(rows).all():
            where = tuple(np.argwhere(~np.isfinite(rows))[0])
            raise DorkValueError(f"parameter {name!r} is {rows[where]} for member {where[0]}")
        rows.flags.writeable = False
        return cls(rows)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape[1:]

    def __call__(self, members: np.ndarray) -> np.ndarray:
        return self.rows[members - self.first]

    def cut(self, start: int, stop: int) -> "Table":
        """The rows of some members, without a copy."""
        return Table(self.rows[start - self.first : stop - self.first], start)


@dataclass(frozen=True, eq=False)
class Drawn:
    """A law, applied to each member's uniform numbers."""

    law: Law
    uniforms: Callable[[np.ndarray], np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.law.shape

    def __call__(self, members: np.ndarray) -> np.ndarray:
        if not len(members):
            return self(np.zeros(1, int))[:0]
        step = max(_NUMBERS_AT_ONCE // self.law.width, 1)
        blocks = (members[start : start + step] for start in range(0, len(members), step))
        return np.concatenate([self.law(self.uniforms(block)) for block in blocks])


@dataclass(frozen=True, eq=False)
class Sampled:
    """A distribution's own ``rvs``, called on fixed blocks of members with a generator each."""

    sampler: Sampler
    stream: RandomStream
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, name: str, sampler: Sampler, seed: int) -> "Sampled":
        """Try the sampler, and learn the shape of its values."""
        stream = RandomStream(seed, name, 1)
        try:
            block, again = (_sample(sampler, stream, 0) for _ in range(2))
        except TypeError as error:
            raise missing_arguments(name, error) from None
        if block.dtype.kind not in "biufc" or block.shape[:1] != (_SAMPLED_TOGETHER,):
            raise DorkValueError(
                f"rvs(size={_SAMPLED_TOGETHER}) of parameter {name!r} returned {block.dtype} of "
                f"shape {block.shape}; it must return numbers, with one row for each member"
            )
        if not block.size or not np.isfinite(block).all():
            raise invalid_arguments(name)
        if not np.array_equal(block, again):
            raise DorkValueError(
                f"rvs of parameter {name!r} gives other values for the same random_state; take "
                "all its random numbers from random_state, or pass an array of values"
            )
        return cls(sampler, stream, block.shape[1:], block.dtype)

    def __call__(self, members: np.ndarray) -> np.ndarray:
        values = np.empty((len(members), *self.shape), self.dtype)
        order = np.argsort(members, kind="stable")
        blocks, starts = np.unique(members[order] // _SAMPLED_TOGETHER, return_index=True)
        for block, own in zip(blocks.tolist(), np.split(order, starts)[1:], strict=True):
            rows = members[own] % _SAMPLED_TOGETHER
            values[own] = _sample(self.sampler, self.stream, block)[rows]
        return values


Source = Table | Drawn | Sampled


def _sample(sampler: Sampler, stream: RandomStream, block: int) -> np.ndarray:
    return np.asarray(sampler.rvs(size=_SAMPLED_TOGETHER, random_state=stream.generator(block)))
