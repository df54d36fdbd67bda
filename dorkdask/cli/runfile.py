"""Run files: TOML that says what to compute."""

import datetime
import math
import os
import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any, Literal

from ..errors import DorkValueError
from .spelling import unknown
from .text import read_text
from .times import Every, Length, Moment, date_in, length_in

MAX_BYTES = 64 * 2**10
MAX_DEPTH = 12

SPLITS = ("auto", "members", "points")
ON_FAILURE = ("raise", "mask")

_QUOTED = re.compile(r"\s*[+-]?[\d.,]+([eE][+-]?\d+)?\s*")

# Keys that a model's function may also use as names of its own arguments.
_ALSO_ARGUMENTS = (
    *("max_dt", "pilots", "split", "witnesses", "save_at", "outputs", "output_times"),
    *("on_failure", "restart", "forcings"),
)


@dataclass(frozen=True)
class ModelReference:
    """A name in a Python file."""

    path: Path
    name: str

    def __str__(self) -> str:
        return f"{self.path}:{self.name}"


@dataclass(frozen=True)
class OutputSettings:
    """The keys of one output: a `function`, or else a `field` and a point of it."""

    function: ModelReference | None = None
    field: str | None = None
    at: dict[str, float | str] | None = None
    index: tuple[int, ...] | None = None
    kind: str = "series"
    level: float = 0.0
    stop: bool = False


@dataclass(frozen=True)
class DataReference:
    """A variable of a data file, or its only one."""

    source: str
    variable: str | None


@dataclass(frozen=True)
class Settings:
    """The keys of a run file. None leaves the choice to the problem or to the library."""

    problem: str | ModelReference
    points: int | None = None
    members: int | None = None
    seed: int | None = None
    parameters: Path | None = None
    arguments: dict[str, Any] = field(default_factory=dict)
    forcings: dict[str, DataReference] = field(default_factory=dict)
    restart: str | None = None
    dt: Length | Literal["auto"] | None = None
    max_dt: Length | None = None
    end: Moment | None = None
    save_every: Length | None = None
    save_at: list[Moment] | None = None
    outputs: ModelReference | dict[str, OutputSettings] | None = None
    output_times: list[Moment] | Every | None = None
    on_failure: str | None = None
    rank: int | dict[str, Any] | None = None
    tol: float | None = None
    pilots: int | str | None = None
    witnesses: int | None = None
    split: str | None = None
    nonlinear: str | None = None
    integrator: str | dict[str, Any] | None = None

    @property
    def references(self) -> list[ModelReference]:
        """All that it names in Python files, with the model first."""
        outputs = self.outputs if isinstance(self.outputs, dict) else {}
        named = (self.problem, self.outputs, *(one.function for one in outputs.values()))
        return [one for one in named if isinstance(one, ModelReference)]


def read_run_file(path: Path) -> Settings:
    """Read and check a run file. Nothing that it names is opened or run yet."""
    document = _parse(path, read_text(path, "run file", MAX_BYTES))
    try:
        return _settings(document, path.parent)
    except DorkValueError as error:
        raise DorkValueError(f"{path}: {error}") from error


def _parse(path: Path, text: str) -> dict[str, Any]:
    too_deep = DorkValueError(
        f"{path} nests tables and arrays more than {MAX_DEPTH} deep, the limit for a run file; "
        "build such a value in a model file instead"
    )
    # The parser's memory grows with the square of a dotted key's length.
    if re.search(r"^(?:[^.=#\n]*\.){100}[^=#\n]*[=\]]", re.sub(r",.*", "", text), re.MULTILINE):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise DorkValueError(_syntax_message(path, text, str(error))) from error
    if _deeper_than(document, MAX_DEPTH + 1):
        raise too_deep
    return document


def _deeper_than(value: object, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_deeper_than(item, depth - 1) for item in items)


_BACKSLASH_HINT = "write a path with forward slashes, or between single quotes"
_SYNTAX_HINTS = {
    r'"[^"]*\\': _BACKSLASH_HINT,
    r"[“”„‘’]": 'use straight quotes (") in place of typographic ones',
    r"[\xa0\u2000-\u200b\u202f\u3000]": "it holds a no-break or invisible space; retype the spaces",
    r"[−–—]": "use a plain hyphen (-) as the minus sign",
    r"[=\[,]\s*(\d+[-/.]\d+[-/.]\d)": "write a date as 2030-01-31 or 2030-01-31T12:00:00, with "
    "seconds, or between quotes if it is of a model calendar",
    r"=\s*\d[\d.]*\s*[a-df-zA-DF-Z]": 'put a length of time between quotes, as in "6h"',
    r"=\s*[+-]?\d+,\d": "write numbers with a decimal point and no thousands separator",
    r"=\s*[+-]?(\.\d|\d+\.(?!\d))": "a number needs a digit on each side of its point, as in 0.5",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*(?!true|false)[A-Za-z]": 'put text between quotes, as in key = "text"',
    r"^\s*(;|//)": "a comment starts with #",
    r"^[^=\[]*$": "write key = value, or start a comment with #",
}


def _syntax_message(path: Path, text: str, reason: str) -> str:
    lines = text.split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)", reason)
    if place is None:
        return f"{path} is not valid TOML: {reason}"
    number = int(place[1]) if place[1] else len(text.rstrip("\n").split("\n"))
    line = lines[number - 1]
    reason = reason[: place.start()]
    if reason.startswith(("Cannot overwrite", "Cannot declare")):
        hint = "give each key and table once"
    else:
        code = line.partition("#")[0]
        hints = (hint for sign, hint in _SYNTAX_HINTS.items() if re.search(sign, code))
        hint = next(hints, "correct the line")
    return f"{path}, line {number} is not valid TOML ({reason}): {line.strip()[:80]}; {hint}"


def _settings(document: dict[str, Any], folder: Path) -> Settings:
    readers: dict[str, Callable[[str, Any], Any]] = {
        "problem": lambda key, value: _problem(_text(key, value), folder),
        "points": _count,
        "members": _count,
        "seed": partial(_count, least=0),
        "parameters": lambda key, value: _path(key, _text(key, value), folder),
        "arguments": _table,
        "forcings": partial(_forcings, folder),
        "restart": lambda key, value: _source(key, _text(key, value), folder),
        "dt": _or_word(_length, "auto"),
        "max_dt": _length,
        "end": _moment,
        "save_every": _length,
        "save_at": _moments,
        "outputs": partial(_outputs, folder),
        "output_times": _output_times,
        "on_failure": partial(_one_of, "choice of on_failure", ON_FAILURE),
        "rank": lambda key, value: value if isinstance(value, dict) else _count(key, value),
        "tol": _positive,
        "pilots": _or_word(partial(_count, least=2), "auto", "all"),
        "witnesses": partial(_count, least=0),
        "split": partial(_one_of, "split", SPLITS),
        "nonlinear": partial(_one_of, "nonlinear form", ("auto", "exact", "sampled")),
        "integrator": lambda key, value: value if isinstance(value, dict) else _text(key, value),
    }
    for key, value in document.items():
        if key not in readers:
            raise DorkValueError(unknown("key", key, readers))
        own = {"tol", "seed", *(_ALSO_ARGUMENTS if key == "arguments" else ())}
        own = set() if key in ("outputs", "forcings") else own
        _refuse_swallowed_keys(key, value, readers.keys() - own)
    if "problem" not in document:
        raise DorkValueError(
            "the key 'problem' is missing; start the file with a line such as "
            'problem = "fisher-kpp" or problem = "model.py:name"'
        )
    if "rank" in document and "tol" in document:
        raise DorkValueError("'rank' and 'tol' both choose the rank; keep one")
    if "save_at" in document and "save_every" in document:
        raise DorkValueError("'save_at' and 'save_every' both choose the snapshots; keep one")
    settings = Settings(**{key: readers[key](key, value) for key, value in document.items()})
    if settings.max_dt and settings.dt not in (None, "auto"):
        raise DorkValueError("'max_dt' limits the automatic step, and 'dt' replaces it; keep one")
    if settings.output_times and not settings.outputs:
        raise DorkValueError("'output_times' has nothing to record; add [outputs], or remove it")
    return settings


def _refuse_swallowed_keys(table: str, value: object, top_level: set[str]) -> None:
    """TOML gives every line below a [table] heading to that table, which is easy to miss."""
    if isinstance(value, dict):
        for key, inner in value.items():
            if key in top_level:
                raise DorkValueError(
                    f"{key!r} stands in the table [{table}]; move it above the first [heading]"
                )
            if not table.startswith("arguments") and key != "at":
                _refuse_swallowed_keys(f"{table}.{key}", inner, top_level)


def _number(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        remedy = "write it without quotes" if isinstance(value, str) else "write one such as 0.5"
        raise DorkValueError(f"{key} = {value!r} is not a number; {remedy}")
    if abs(value) > 1e300 or math.isnan(value):
        raise DorkValueError(f"{key} = {value!r} is out of range; give a finite number")
    return float(value)


def _positive(key: str, value: object) -> float:
    number = _number(key, value)
    if number <= 0:
        raise DorkValueError(f"{key} = {value!r} is not positive; use {key} > 0")
    return number


def _moment(key: str, value: object) -> Moment:
    if date := date_in(value):
        return date
    if isinstance(value, datetime.time) or (
        isinstance(value, str) and not _QUOTED.fullmatch(value)
    ):
        raise DorkValueError(
            f"{key} has {str(value)!r}, which is no time of the model; write a number, or a date "
            "such as 2030-01-31 or 2030-01-31T12:00:00"
        )
    return _number(key, value)


def _moments(key: str, value: object) -> list[Moment]:
    if isinstance(value, dict) or value == []:
        raise DorkValueError(f"{key} = {value!r} has no times; give a list, such as [0.5, 2]")
    return [_moment(key, one) for one in (value if isinstance(value, list) else [value])]


def _output_times(key: str, value: object) -> list[Moment] | Every:
    if not isinstance(value, dict):
        return _moments(key, value)
    if list(value) != ["every"]:
        raise DorkValueError(f"{key} has the keys {list(value)}; give a list, or {{ every = ... }}")
    return Every(_length(f"{key}.every", value["every"]))


def _length(key: str, value: object) -> Length:
    if length := length_in(value):
        return length
    if isinstance(value, datetime.time) or (
        isinstance(value, str) and not _QUOTED.fullmatch(value)
    ):
        raise DorkValueError(
            f"{key} = {str(value)!r} is no fixed length of time; write a number, or for a model "
            'with dates one such as "30min", "1.5h" or "7d". List months or years as dates'
        )
    return _positive(key, value)


def _outputs(folder: Path, key: str, value: object) -> ModelReference | dict[str, OutputSettings]:
    if isinstance(value, str):
        return _reference(key, value, folder)
    return {name: _output(folder, f"{key}.{name}", one) for name, one in _table(key, value).items()}


def _output(folder: Path, place: str, value: object) -> OutputSettings:
    if isinstance(value, str):
        return OutputSettings(_reference(place, value, folder))
    if not isinstance(value, dict):
        raise DorkValueError(
            f'{place} = {value!r} is no output; write "model.py:name", or {{ at = {{ x = 0.5 }} }}'
        )
    readers: dict[str, Callable[[str, Any], Any]] = {
        "function": lambda key, value: _reference(key, value, folder),
        "field": _text,
        "at": _point,
        "index": _index,
        "kind": _kind,
        "level": _number,
        "stop": _switch,
    }
    if strange := [key for key in value if key not in readers]:
        raise DorkValueError(f"{place}: {unknown('key', strange[0], readers)}")
    output = OutputSettings(**{k: readers[k](f"{place}.{k}", one) for k, one in value.items()})
    sources = [key for key in ("function", "at", "index") if key in value]
    if len(sources) > 1 or (output.function and output.field):
        raise DorkValueError(f"{place} says twice what to read; keep function, at or index")
    if output.kind != "crossing" and (extra := value.keys() & {"level", "stop"}):
        raise DorkValueError(f'{place} has {min(extra)}; add kind = "crossing", or remove it')
    return output


def _point(key: str, value: object) -> dict[str, float | str]:
    if not isinstance(value, dict):
        raise DorkValueError(f"{key} = {value!r} names no coordinate; write at = {{ x = 0.5 }}")
    return {k: v if isinstance(v, str) else _number(f"{key}.{k}", v) for k, v in value.items()}


def _index(key: str, value: object) -> tuple[int, ...]:
    index: list[Any] = value if isinstance(value, list) else [value]
    if not all(type(one) is int for one in index):
        raise DorkValueError(f"{key} = {value!r} is no index; give whole numbers, as in [3, 4]")
    return tuple(index)


def _kind(key: str, value: object) -> str:
    kinds = ("series", "peak", "integral", "crossing")
    return _one_of(key, kinds, key, _text(key, value).lower())


def _switch(key: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise DorkValueError(f"{key} = {value!r} is not true or false; write one, without quotes")
    return value


def _forcings(folder: Path, key: str, value: object) -> dict[str, DataReference]:
    found = {}
    for name, text in _table(key, value).items():
        parts = re.fullmatch(r"(.*\.\w+)[/\\]?:([^:\\]+)", text := _text(f"{key}.{name}", text))
        is_named = parts and not re.match(r"\d+/", parts[2])  # which would be the port of a URL
        source, variable = (parts[1], parts[2]) if parts and is_named else (text, None)
        found[name] = DataReference(_source(f"{key}.{name}", source, folder), variable)
    return found


def _source(key: str, text: str, folder: Path) -> str:
    return text if "://" in text else str(_path(key, text, folder))


def _count(key: str, value: Any, least: int = 1) -> int:
    number = _number(key, value)
    if number < least or not number.is_integer():
        raise DorkValueError(f"{key} = {value!r} cannot be used; give a whole number >= {least}")
    if isinstance(value, float) and number < 1000:
        # 1e5 is a count, but 20.000 may have been meant as twenty thousand.
        raise DorkValueError(f"{key} reads as {value!r}; write a whole number without a point")
    return int(value)


def _or_word(
    number: Callable[[str, object], object], *words: str
) -> Callable[[str, object], object]:
    def read(key: str, value: object) -> object:
        if not isinstance(value, str) or re.search(r"\d", value):
            return number(key, value)
        if (word := value.strip().lower()) not in words:
            choices = " or ".join(f'"{word}"' for word in words)
            raise DorkValueError(f"{key} = {value!r} cannot be used; give a number, or {choices}")
        return word

    return read


def _text(key: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise DorkValueError(f'{key} = {value!r} is not a name; write it as {key} = "..."')
    return value.strip(" \xa0")


def _table(key: str, value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise DorkValueError(f"{key} = {value!r} is not a table; put its keys below [{key}]")
    return value


def _one_of(kind: str, choices: tuple[str, ...], key: str, value: object) -> str:
    if (choice := _text(key, value)) not in choices:
        raise DorkValueError(unknown(kind, choice, choices))
    return choice


def _reference(key: str, value: object, folder: Path) -> ModelReference:
    if not _is_reference(text := _text(key, value)):
        raise DorkValueError(
            f'{key} = {text!r} does not name a Python file and what it defines, as "model.py:name"'
        )
    file, _, name = text.rpartition(":")
    return ModelReference(_path(key, file, folder), name)


def _is_reference(text: str) -> bool:
    file, _, name = text.rpartition(":")
    return file.lower().endswith(".py") and name.isidentifier()


def _problem(text: str, folder: Path) -> str | ModelReference:
    if _is_reference(text):
        return _reference("problem", text, folder)
    if re.search(r"[.:/\\]", text):
        raise DorkValueError(
            f"problem = {text!r} is neither a built-in case nor a model; name a Python file and "
            'what it defines, as in problem = "model.py:name"'
        )
    return text


def _path(key: str, text: str, folder: Path) -> Path:
    if re.search(r"[\x00-\x1f]", text):
        # In "data\table.csv", TOML reads \t as a tab.
        raise DorkValueError(
            f"in {key} = {text!r}, a backslash and a letter became a control character; "
            + _BACKSLASH_HINT
        )
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\", text):
        raise DorkValueError(
            f"{key} names {text}, a place on a Windows machine; give the path from the run "
            f"file's folder, such as {PureWindowsPath(text).name}"
        )
    return folder / os.path.expanduser(text.replace("\\", "/"))
