"""Parameters that the user's own code computes from the others, one member at a time."""

import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from weakref import WeakValueDictionary

import numpy as np
from dask.system import CPU_COUNT

from .. import checks
from ..errors import DorkTypeError, DorkValueError
from .labels import Grid, aligned

Function = Callable[[dict[str, np.ndarray]], Mapping[str, object]]

Inputs = Callable[[np.ndarray], Iterator[dict[str, np.ndarray]]]
"""Gives the ``p`` of each of some members."""

_TRIED = 8
"""The members from which the shapes and types are learnt."""

_SHARE_OF_MEMORY = 1 / (4 * CPU_COUNT)
"""A quarter of what a worker has, if each core has one."""

_BYTES_FOR_AN_ENTRY = 150


class _Memory:
    """The values that this process has computed, as a record for each member.

    Once it is full it takes no more. Runs go through all members in turn, so the oldest entry is
    the next to be needed.
    """

    def __init__(self) -> None:
        self.records: dict[int, bytes] = {}
        self.room = _SHARE_OF_MEMORY * checks.available_memory()
        # The function need not be safe in threads.
        self.lock = threading.Lock()

    def keep(self, member: int, record: bytes) -> None:
        if self.room > 0:
            self.records[member] = record
            self.room -= len(record) + _BYTES_FOR_AN_ENTRY


_memories = WeakValueDictionary[str, _Memory]()
"""So that the copies which tasks bring to one worker share theirs, for as long as any lasts."""


class Derived:
    """Calls the function once for a member in each process that needs that member."""

    def __init__(
        self, function: Function, inputs: Inputs, size: int, grids: Sequence[Grid]
    ) -> None:
        self._function, self._grids, self._token = function, grids, uuid.uuid4().hex
        self._memory = _memories.setdefault(self._token, _Memory())
        members = np.append(np.arange(min(size, _TRIED)), 0)
        *found, again = map(self._called, members.tolist(), inputs(members))
        self._record = np.dtype(
            [
                (name, np.result_type(*(one.get(name, first) for one in found)), first.shape)
                for name, first in found[0].items()
            ]
        )
        for member, values in enumerate(found):
            self._memory.keep(member, self._packed(member, values))
        for name, first in found[0].items():
            a, b = 1.0 * first, 1.0 * again.get(name, np.nan)
            if not np.allclose(a, b, rtol=0, atol=1e-6 * abs(a).max()):
                raise DorkValueError(
                    f"derived gives another {name!r} when it is called again for the same member; "
                    "do not draw random numbers in it, and pass them as parameters"
                )

    def anew(self) -> "Derived":
        """The same function for other parameters, of which nothing is remembered."""
        twin = copy(self)
        memory = _Memory()
        memory.lock, token = self._memory.lock, uuid.uuid4().hex
        vars(twin).update(_token=token, _memory=_memories.setdefault(token, memory))
        return twin

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_memory"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._memory = _memories.setdefault(self._token, _Memory())

    def __call__(self, members: np.ndarray, inputs: Inputs) -> dict[str, np.ndarray]:
        """Arrays of shape (members, ...). The `inputs` take places among these members."""
        if not self._record.names:
            return {}
        memory, indices = self._memory, members.tolist()
        records = [memory.records.get(member, b"") for member in indices]
        missing = np.array([i for i, record in enumerate(records) if not record], int)
        for i, p in zip(missing.tolist(), inputs(missing), strict=True):
            with memory.lock:
                member = indices[i]
                if not (record := memory.records.get(member, b"")):
                    memory.keep(member, record := self._packed(member, self._called(member, p)))
                records[i] = record
        table = np.frombuffer(b"".join(records), self._record)
        return {name: np.array(table[name], order="C") for name in self._record.names}

    def _called(self, member: int, p: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        given = dict(p)
        try:
            result = self._function(p)
        except Exception as error:
            error.add_note(f"derived raised this for member {member}")
            raise
        if not isinstance(result, Mapping):
            raise DorkTypeError(
                f"derived returned a {type(result).__name__}; return a dict of numbers and arrays, "
                "which are added to p"
            )
        found = {}
        for name, value in result.items():
            if not isinstance(name, str) or not name:
                raise DorkValueError(f"{name!r} cannot name what derived returns; use text")
            if name not in given:
                found[name] = _numbers(name, aligned(value, self._grids), member)
            elif value is not given[name]:  # it may hand back p with more in it
                raise DorkValueError(
                    f"derived returned {name!r}, which is a parameter already; use another name"
                )
        return found

    def _packed(self, member: int, values: Mapping[str, np.ndarray]) -> bytes:
        names, record = self._record.names or (), np.zeros((), self._record)
        if values.keys() != set(names):
            raise DorkValueError(
                f"derived returned {list(values)} for member {member}, and {list(names)} for "
                "member 0; return the same names for every member"
            )
        for name, value in values.items():
            kind = self._record[name]
            if value.shape != kind.shape or not np.can_cast(value.dtype, kind.base, "same_kind"):
                raise DorkValueError(
                    f"derived returned {name!r} as {value.dtype} of shape {value.shape} for member "
                    f"{member}, and as {kind.base} of shape {kind.shape} at first; return one "
                    "shape and type for every member, such as 0.0 in place of 0"
                )
            record[name] = value
        return record.tobytes()


def _numbers(name: str, value: object, member: int) -> np.ndarray:
    try:
        array = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biufc" or not array.size:
        raise DorkTypeError(
            f"derived returned a {type(value).__name__} for {name!r}; return numbers or arrays of "
            "them, such as the entries of a sparse matrix"
        )
    if np.ma.is_masked(value) or not np.isfinite(array).all():
        raise DorkValueError(f"derived returned a {name!r} that is not finite for member {member}")
    return array
