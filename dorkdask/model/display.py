"""A model as a notebook shows it: its fields, its parameters and what was traced."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from html import escape

import numpy as np

from ..graph.nodes import Apply, Combination, Mapped, Node, ordered
from ..graph.tracing import NotTraced
from ..parameters.random_field import RandomField
from .equation import Equation

Row = tuple[str, ...]


def as_html(model: Equation, parameters: Sequence[Row], graph: Callable[[], Node] | None) -> str:
    """`graph` traces the model's `rhs`, if that is to be shown."""
    fields = [
        (
            one.name,
            ", ".join(f"{dim}: {size:,}" for dim, size in one.dims.items()) or "a number",
            str(one.attrs.get("units", "")),
        )
        for one in model.layout.fields
    ]
    parts = [f"<p><b>{escape(repr(model)[1:-1])}</b></p>"]
    parts.append(_table(("Field", "Dimensions", "Units"), fields))
    if parameters:
        parts.append(_table(("Parameter", "Shape", "Values"), parameters))
    if graph is not None:
        name = getattr(model, "function_name", "rhs")
        parts.append(f"<p>{escape(_traced(graph, name))}</p>")
    return f"<div>{''.join(parts)}</div>"


def parameter_rows(given: Mapping[str, object], shapes: Mapping[str, tuple[int, ...]]) -> list[Row]:
    """The name of each parameter, its shape for one member, and where its values come from."""
    rows: list[Row] = []
    for name, value in given.items():
        shape = value.shape if isinstance(value, RandomField) else shapes[name]
        rows.append((name, " x ".join(map(str, shape)) or "a number", _source(value)))
    return rows


def _source(value: object) -> str:
    if isinstance(value, RandomField):
        return repr(value)[1:-1]
    if np.ndim(value):  # type: ignore[arg-type]
        return "given for each member"
    if (family := getattr(getattr(value, "dist", None), "name", None)) is not None:
        named = (f"{key}={number}" for key, number in getattr(value, "kwds", {}).items())
        return f"{family}({', '.join([*map(str, getattr(value, 'args', ())), *named])})"
    plain = type(value).__repr__ is object.__repr__
    return (type(value).__name__.removesuffix("_frozen") if plain else str(value)).lstrip("_")


def _traced(graph: Callable[[], Node], name: str) -> str:
    try:
        nodes = [node for node in ordered([graph()]) if node.has_state]
    except NotTraced as obstacle:
        return f"{name} cannot be traced, so runs are slow: {obstacle}"
    except Exception as error:  # the model is still worth showing
        return f"{name} fails with {type(error).__name__}: {error}"
    maps = sum(isinstance(node, Combination | Mapped) for node in nodes)
    calls = Counter(
        getattr(node.function, "__name__", "a function")
        for node in nodes
        if isinstance(node, Apply)
    )
    entrywise = ", ".join(f"{name} ({count})" for name, count in calls.most_common()) or "none"
    return f"{name} is traced. Linear maps of the state: {maps}. Entrywise functions: {entrywise}."


def _table(header: Row, rows: Sequence[Row]) -> str:
    def line(tag: str, cells: Row) -> str:
        inner = (f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(inner)}</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"
