"""The parameters of an ensemble: drawn from distributions, or given for each member."""

import math
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from .. import checks
from ..errors import DorkError, DorkTypeError, DorkValueError, warn
from .derived import Derived, Function
from .distributions import Independent, Law, Sampler, law_of, standard_normal
from .labels import Grid, aligned
from .random_field import FieldBasis, RandomField
from .sources import Drawn, Sampled, Source, Table
from .uniforms import RandomStream, sobol_points

Sampling = Literal["random", "sobol"]
Values = dict[str, np.ndarray]

# Among the values, these have keys that no parameter can have, and so they label no result.
COEFFICIENTS, _DERIVED = ".", "/"

_LAZY_ABOVE = 200_000
_NUMBERS_IN_A_CHUNK = 2**20
_FINGERPRINT_MEMBERS = 64

_DRAWS_COMPARED, _SAMPLES_COMPARED = 2**12, 2**17
"""The numbers of a parameter that a resumed run compares. A sampler has nothing else to show."""


class UnknownParameter(DorkValueError, KeyError):
    """A `KeyError` too, as a plain dict would raise."""

    __str__ = DorkError.__str__


class Given(dict[str, Any]):
    """The ``p`` of a model's functions."""

    def __missing__(self, name: str) -> None:
        known = ", ".join(map(repr, self)) or "none"
        raise UnknownParameter(
            f"the model reads the parameter {name!r}, but its parameters are {known}; "
            "add it to parameters, or correct the name"
        )

    @classmethod
    def of(cls, seen: Values, member: int) -> "Given":
        """One member's, which may be changed."""
        return cls({name: values[member].copy() for name, values in seen.items()})


def name_of(key: str) -> str | None:
    """What the model's functions call one of the values, if they get it."""
    return None if key == COEFFICIENTS else key.removeprefix(_DERIVED)


@dataclass(frozen=True, eq=False)
class _Parameter:
    source: Source
    attrs: dict[str, object]
    field: RandomField | None


class Parameters:
    """Every member's parameters, drawn when they are asked for.

    A member's value depends only on the seed, the parameter's name and the member's index. With
    Sobol points it also depends on which other parameters are drawn.

    Parameters
    ----------
    given : dict
        For each name a SciPy distribution, a `RandomField`, or an array of shape (members, ...).
    size : int or None
        The number of members. Needed unless an array or `other_sizes` gives it.
    seed : int
    sampling : {"random", "sobol"}
    other_sizes : dict
        What else fixes the number of members, such as ``{"initial has": 40}``.
    grids : list
        Those of the model's fields, to which labelled parameters are matched.
    derived : callable, optional
        Gives more parameters from those of one member.
    coefficients : array, optional
        For each member those of its initial state, which go wherever its parameters go.
    sobol_widths : dict
        The dimensions of the Sobol sequence, if an earlier ensemble has shared them out.

    Examples
    --------
    >>> parameters = Parameters({"k": [[1, 2], [3, 4], [5, 6]]}, size=None, seed=0)
    >>> parameters.size, parameters.shapes
    (3, {'k': (2,)})
    >>> parameters.values(np.array([2]))
    {'k': array([[5, 6]])}
    """

    def __init__(
        self,
        given: Mapping[str, object],
        *,
        size: int | None,
        seed: int,
        sampling: Sampling = "random",
        other_sizes: Mapping[str, int] = MappingProxyType({}),
        grids: Sequence[Grid] = (),
        derived: Function | None = None,
        coefficients: np.ndarray | None = None,
        sobol_widths: Mapping[str, int] = MappingProxyType({}),
    ) -> None:
        seed = checks.integer("seed", seed, least=0)
        if not isinstance(given, Mapping):
            raise DorkTypeError("parameters must be a dict of distributions or arrays")
        if not isinstance(sampling, str) or sampling not in ("random", "sobol"):
            raise DorkValueError(f"sampling={sampling!r} is unknown; use 'random' or 'sobol'")
        given = {
            name: value.on(grids) if isinstance(value, RandomField) else aligned(value, grids)
            for name, value in given.items()
        }
        laws, sources = _recognised(given, seed)
        self._size = _agreed_size(sources, size, other_sizes)
        self._sampling: Sampling = sampling

        uniforms: dict[str, Callable[[np.ndarray], np.ndarray]]
        uniforms = {name: RandomStream(seed, name, law.width) for name, law in laws.items()}
        self.sobol_widths: Mapping[str, int] = {}
        if sampling == "sobol":
            if not sobol_widths:
                _check_sobol(laws, sources)
            widths = {name: law.width for name, law in laws.items()}
            self.sobol_widths = dict(sobol_widths) or widths
            points = sobol_points(self.sobol_widths, self._size, seed)
            uniforms |= {n: points[n] for n in widths if widths[n] == self.sobol_widths.get(n)}
        sources |= {name: Drawn(law, uniforms[name]) for name, law in laws.items()}
        self._parameters = {
            name: _Parameter(
                sources[name],
                dict(getattr(value, "attrs", {})),
                value if isinstance(value, RandomField) else None,
            )
            for name, value in given.items()
        }
        for name, shape in self.shapes.items():
            if taken := [dim for dim in _dimensions(name, shape)[1:] if dim in given]:
                raise DorkValueError(
                    f"{taken[0]!r} is a dimension of parameter {name!r}; rename that parameter"
                )
        self._hidden = {} if coefficients is None else {COEFFICIENTS: Table(coefficients)}
        self._derived: Derived | None = None
        if derived is not None:
            first = lambda members: self._each(self.given(members), np.arange(len(members)))  # noqa: E731
            self._derived = Derived(derived, first, self._size, grids)

    @property
    def size(self) -> int:
        """The number of members."""
        return self._size

    @property
    def derives(self) -> bool:
        """Whether some values come from the user's own code, which may be slow."""
        return self._derived is not None

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of what is drawn for one member: ``(terms,)`` for a random field."""
        return {name: own.source.shape for name, own in self._parameters.items()}

    @property
    def grids(self) -> dict[str, tuple[int, ...]]:
        """The shape of the grid of each random field."""
        return {name: own.field.shape for name, own in self._parameters.items() if own.field}

    def given(self, members: range | np.ndarray) -> Values:
        """What is drawn or tabulated for some members, as arrays of shape (members, *shape)."""
        indices = self._indices(members)
        return {name: own.source(indices) for name, own in self._parameters.items()}

    def values(
        self, members: range | np.ndarray, tables: Mapping[str, np.ndarray] = MappingProxyType({})
    ) -> Values:
        """All the inputs of the model's graphs for some members, read-only.

        Beside what is `given`, these are what is derived and the `COEFFICIENTS`. Parameters that
        were taken `apart` need the members' rows of the `tables`.
        """
        indices, values = self._indices(members), self.given(members) | dict(tables)
        values |= {key: table(indices) for key, table in self._hidden.items()}
        if self._derived is not None:
            derived = self._derived(indices, partial(self._each, values))
            values |= {_DERIVED + name: array for name, array in derived.items()}
        for array in values.values():
            array.flags.writeable = False
        return values

    def _each(self, values: Values, places: np.ndarray) -> Iterator[Given]:
        for place in places.tolist():
            yield Given.of(self.seen({key: v[place, None] for key, v in values.items()}), 0)

    def share_derived(self, other: "Parameters") -> None:
        """Use what was derived for other parameters, which are the same as these."""
        self._derived = vars(other)["_derived"]

    def expansion(self, key: str) -> tuple[np.ndarray, np.ndarray | FieldBasis] | None:
        """The flat mean and the basis of a random field, which is ``mean + basis @ values``."""
        field = self._field(key)
        return field.expansion() if field else None

    def _field(self, key: str) -> RandomField | None:
        return self._parameters[key].field if key in self._parameters else None

    def seen(self, values: Mapping[str, np.ndarray]) -> Values:
        """What the user's functions get: random fields have the shape (members, *grid)."""
        seen = {}
        for key, drawn in values.items():
            if (name := name_of(key)) is not None:
                seen[name] = field(drawn) if (field := self._field(key)) else drawn.view()
                seen[name].flags.writeable = False
        return seen

    def apart(self) -> tuple["Parameters", Values]:
        """The parameters that are drawn, which are small to send, and the rows of the others."""
        plain = {name: own for name, own in self._parameters.items() if not own.field}
        sources = {name: own.source for name, own in plain.items()} | self._hidden
        tables = {name: one.rows for name, one in sources.items() if isinstance(one, Table)}
        drawn = copy(self)
        vars(drawn)["_parameters"] = {n: p for n, p in self._parameters.items() if n not in tables}
        vars(drawn)["_hidden"] = {}
        return drawn, tables

    def of_members(self, members: np.ndarray, tables: Mapping[str, np.ndarray]) -> "Parameters":
        """Those of some members, who count from 0. The `tables` replace what is `given`."""
        twin, own = copy(self), self._parameters
        parameters = {
            name: replace(own.get(name, _Parameter(Table(rows), {}, None)), source=Table(rows))
            for name, rows in (self.given(members) | dict(tables)).items()
        }
        derived = self._derived and self._derived.anew()
        vars(twin).update(_parameters=parameters, _size=len(members), _hidden={}, _derived=derived)
        return twin

    def source(self, name: str) -> Source:
        """Where the values of one parameter come from."""
        return self._parameters[name].source

    def coordinates(self) -> dict[str, xr.Variable]:
        """The labels of the members. Those of a large ensemble are backed by Dask."""
        attrs = {"standard_name": "realization"}
        if self._sampling != "random":
            attrs["sampling"] = self._sampling
        lazy = self._size > _LAZY_ABOVE
        index = da.arange(self._size, chunks=_NUMBERS_IN_A_CHUNK) if lazy else np.arange(self._size)
        labels = {"member": xr.Variable("member", index, attrs)}
        for name, own in self._parameters.items():
            dims = _dimensions(name, own.source.shape)
            labels[name] = xr.Variable(dims, _all_values(own.source, self._size), own.attrs)
        return labels

    def fingerprint(self) -> Values:
        """For each name, the numbers by which a resumed run knows that it has not changed."""
        first = np.arange(min(self._size, _FINGERPRINT_MEMBERS))
        numbers = {}
        for name, own in self._parameters.items():
            if own.field:
                # Single precision, because the weakest terms differ from one LAPACK to the next.
                field = own.field.as_given()
                anomalies = field(own.source(first[:2])) - field.mean
                numbers[name] = anomalies.reshape(len(anomalies), -1).T.astype(np.float32)
                numbers[f"{name} (its mean)"] = field.mean.ravel()
                if isinstance(own.source, Table):
                    numbers[f"{name} (its numbers)"] = own.source.rows
            elif isinstance(own.source, Table):
                numbers[name] = own.source.rows
            else:
                numbers[name] = own.source(first)
        return numbers

    def distributions(self) -> Values:
        """For each distribution, numbers that show a change which only a few members would feel."""
        numbers = {}
        for name, own in self._parameters.items():
            if isinstance(source := own.source, Table) or own.field:
                continue
            most = _SAMPLES_COMPARED if isinstance(source, Sampled) else _DRAWS_COMPARED
            parts = [source(self._first(source, most))]
            if isinstance(source, Drawn) and isinstance(source.law, Independent):
                parts += source.law.outline(self._size)
            numbers[name] = np.concatenate([_evened(part).ravel() for part in parts])
        return numbers

    def extremes(self) -> list[int]:
        """The members with the least and greatest values, of a table or of the first draws."""
        members = []
        for own in self._parameters.values():
            source = own.source
            first = self._first(source, _DRAWS_COMPARED)
            rows = source.rows if isinstance(source, Table) else source(first)
            sums = rows.real.reshape(len(rows), -1).sum(axis=1)
            members += [int(sums.argmax()), int(sums.argmin())]
        return members

    def _first(self, source: Source, numbers: int) -> np.ndarray:
        return np.arange(min(self._size, max(numbers // math.prod(source.shape), 1)))

    def _indices(self, members: range | np.ndarray) -> np.ndarray:
        if isinstance(members, range):
            members = np.arange(members.start, members.stop, members.step)
        if members.ndim != 1 or (members.size and members.dtype.kind not in "iu"):
            raise DorkTypeError(f"members must be a range or a 1-D array of indices, not {members}")
        for member in (int(members.min()), int(members.max())) if members.size else ():
            if not 0 <= member < self._size:
                raise DorkValueError(f"member {member} is not among the {self._size} members")
        return members.astype(np.int64, copy=False)


def _recognised(given: Mapping[str, object], seed: int) -> tuple[dict[str, Law], dict[str, Source]]:
    """The parameters that are made from uniform numbers, and the others."""
    laws: dict[str, Law] = {}
    sources: dict[str, Source] = {}
    for name, value in given.items():
        if not isinstance(name, str) or not name:
            raise DorkValueError(
                f"{name!r} cannot name a parameter; use text that starts with a letter"
            )
        if isinstance(value, RandomField) and value.numbers is not None:
            sources[name] = Table.of(name, value.numbers)
        elif isinstance(value, RandomField):
            laws[name] = standard_normal(value.terms)
        elif (law := law_of(name, value)) is not None:
            laws[name] = law
        elif isinstance(value, Sampler):
            sources[name] = Sampled.of(name, value, seed)
        else:
            sources[name] = Table.of(name, value)
    return laws, sources


def _agreed_size(sources: Mapping[str, Source], size: int | None, others: Mapping[str, int]) -> int:
    sizes = {
        f"parameter {name!r} has": len(source.rows)
        for name, source in sources.items()
        if isinstance(source, Table)
    }
    if size is not None:
        sizes["size is"] = checks.integer("size", size, most=2**53)
    sizes |= others
    if not sizes:
        raise DorkValueError("give size, the number of members to draw")
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{what} {size}" for what, size in sizes.items())
        raise DorkValueError(f"the numbers of members differ: {found}")
    return next(iter(sizes.values()))


def _check_sobol(laws: Mapping[str, Law], sources: Mapping[str, Source]) -> None:
    if not laws:
        raise DorkValueError(
            "sampling='sobol' has no parameter to draw; give distributions in place of arrays, "
            "or leave sampling out"
        )
    for name, source in sources.items():
        if isinstance(source, Sampled):
            warn(
                f"parameter {name!r} has no quantile function, so it is drawn at random and not "
                "from Sobol points; build it from distributions of one variable to use them"
            )


def _evened(values: np.ndarray) -> np.ndarray:
    """Near 1 in any units, so that a heavy tail does not hide the rest."""
    return np.arcsinh(values / (np.median(abs(values[values != 0])) if values.any() else 1))


def _dimensions(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    return ("member", *(f"{name}_dim_{axis}" for axis in range(len(shape))))


def _cut(source: Source, members: range) -> Source:
    return source.cut(members.start, members.stop) if isinstance(source, Table) else source


def _between(source: Source, members: range) -> np.ndarray:
    return source(np.arange(members.start, members.stop))


def _all_values(source: Source, size: int) -> np.ndarray | da.Array:
    width = math.prod(source.shape)
    if size <= _LAZY_ABOVE and size * width <= 4 * _NUMBERS_IN_A_CHUNK:
        return _between(source, range(size))
    step = max(_NUMBERS_IN_A_CHUNK // width, 1)
    blocks = [range(start, min(start + step, size)) for start in range(0, size, step)]
    name, rest = f"parameter-{uuid.uuid4().hex}", (0,) * len(source.shape)
    graph = {
        (name, number, *rest): (partial(_between, _cut(source, block), block),)
        for number, block in enumerate(blocks)
    }
    chunks = (tuple(map(len, blocks)), *source.shape)
    return da.Array(
        graph, name, chunks, _between(source, range(1)).dtype, shape=(size, *source.shape)
    )
