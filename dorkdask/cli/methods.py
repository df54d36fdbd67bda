"""Integrators, retractions and rank rules from the tables of a run file.

The choices and their keys are read from the public dataclasses, so a new method needs no
change here.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dorkdask as dk

from ..errors import DorkError, DorkValueError
from .spelling import unknown

_RETRACTION_KEYS = ("retraction", "inner")


def integrator_from(value: object) -> Any:
    return _method("integrator", value, _choices("integrators", "Tableau"))


def rank_rule_from(table: dict[str, Any]) -> Any:
    return _method("rank", {"name": "Adaptive"} | table, {"Adaptive": dk.Adaptive})


def _choices(package: str, *but: str) -> dict[str, type]:
    public = {name: getattr(dk, name) for name in dk.__all__ if name not in but}
    return {
        name: kind
        for name, kind in public.items()
        if isinstance(kind, type)
        and dataclasses.is_dataclass(kind)
        and kind.__module__.startswith(f"dorkdask.{package}.")
    }


def _method(place: str, value: object, choices: dict[str, type]) -> Any:
    table = dict(value) if isinstance(value, dict) else {"name": value}
    name = table.pop("name", None)
    if not isinstance(name, str):
        raise DorkValueError(f'{place}: give name = "..." with one of: {", ".join(choices)}')
    if name not in choices:
        raise DorkValueError(f"{place}: {unknown('method', name, choices)}")
    return _instance(place, choices[name], table)


def _instance(place: str, kind: type, table: dict[str, Any]) -> Any:
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init}
    for key in table:
        if key not in fields:
            raise DorkValueError(f"{place}: for {kind.__name__}, {unknown('key', key, fields)}")
    for key, field in fields.items():
        if key not in table and field.default is field.default_factory is dataclasses.MISSING:
            raise DorkValueError(f"{place}: {kind.__name__} needs the key {key!r}; add it")
    arguments = {key: _argument(f"{place}.{key}", key, value) for key, value in table.items()}
    with _at(place):
        return kind(**arguments)


def _argument(place: str, key: str, value: Any) -> Any:
    if key in _RETRACTION_KEYS:
        return _method(place, value, _choices("retractions", "Adaptive"))
    if key == "tableau":
        if not isinstance(value, dict):
            raise DorkValueError(f"{place}: give a table with the keys a and b")
        return _instance(place, dk.Tableau, value)
    return _hashable(value)


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except DorkError as error:
        raise DorkValueError(f"{place}: {error}") from error
    except (TypeError, ValueError) as error:
        raise DorkValueError(
            f"{place}: a value is of the wrong kind ({error}); write numbers without quotes"
        ) from error
