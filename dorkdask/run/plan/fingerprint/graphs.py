"""The operations and constants of a trace, which show terms that act only where no probe looks."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from ....errors import DorkError
from ....graph.events.jumps import knots_of
from ....graph.maps import Expansion
from ....graph.nodes import TIME, Apply, Call, Combination, Constant, Gather, Mapped, Node, ordered
from ....model import Ensemble, NotTraced, Program
from ..traced_model import TracedModel

_NAMES = ("rhs", "noise")


class Comparison(NamedTuple):
    """What has changed, and whether there were graphs that could not be compared."""

    changed: list[str]
    unknown: bool = False


class _Digest(NamedTuple):
    """A name for a graph's operations, and a tolerance and two projections of its constants."""

    form: str
    constants: list[float]

    def has_constants(self, saved: Sequence[float]) -> bool:
        slack = max(saved[0], self.constants[0])
        return bool(np.allclose(saved[1:], self.constants[1:], rtol=0, atol=slack))


@cache
def tracer() -> str:
    """All that decides what graph a function has."""
    return " ".join(version(package) for package in ("dorkdask", "numpy", "scipy"))


def has_this_tracer(saved: Mapping[str, Any]) -> bool:
    """Whether these `digests` were made by the versions that run now."""
    return bool(saved["tracer"] == tracer())


def digests(model: TracedModel, times: Sequence[float]) -> dict[str, object]:
    """For each function, those of its graphs at these times, less the forcing."""
    found = {name: list(_at_times(model, name, times)) for name in _NAMES}
    return {"tracer": tracer()} | {name: each for name, each in found.items() if each}


def compared(model: TracedModel, saved: Mapping[str, Any], until: float) -> Comparison:
    """Against the `digests` that a store has, for the start and the times before `until`."""
    changed, unknown = [], False
    for name in _NAMES:
        before = {t: rest for i, (t, *rest) in enumerate(saved.get(name, ())) if t < until or not i}
        for t, *now in _at_times(model, name, list(before)):
            (form, constants), digest = before[t], _Digest(*now)
            if form != digest.form and not has_this_tracer(saved):
                unknown = True
            elif form != digest.form:
                changed.append(f"the form of {name}")
            elif not digest.has_constants(constants):
                changed.append(f"a constant in {name}")
    return Comparison(list(dict.fromkeys(changed)), unknown)


def _at_times(model: TracedModel, name: str, times: Sequence[float]) -> Iterator[list[Any]]:
    for t in times:
        if (program := _program_at(model, name, t)) is not None:
            yield [t, *digest_of(program, t)]


def digest_of(program: Program, t: float) -> _Digest:
    """That of the graph at a time, less its forcing."""
    nodes, twins = _unforced(program.unfolded(t)[0])
    return _digest(nodes, twins, _with_tables, max(1e-9, 100 * program.precision))


def _program_at(model: TracedModel, name: str, t: float) -> Program | None:
    """One whose graph at this time does not depend on how far the run goes."""
    problem, program = model.problem, model.programs[_NAMES.index(name)]
    if not isinstance(problem, Ensemble) or model.obstacle or getattr(problem, name) is None:
        return None
    if program is not None and not (program.needs_time or program.unfolded(t)[1:]):
        return program
    dtype, processes = np.result_type(model.dtype, float), model.processes * (name == "noise")
    with suppress(NotTraced, DorkError):
        return problem.traced_rhs(dtype, processes, only=t, symbolic=model.traced)
    return None


def _is_forcing(node: Node) -> bool:
    return bool(node.varies & TIME) and not node.has_state


def _unforced(output: Node) -> tuple[list[Node], dict[Node, Node]]:
    """The nodes that stay as they are when a forcing grows, and what stands for the others.

    A forcing is compared by its values. One that is only added is left out, so that there may be
    more such terms later.
    """
    twins: dict[Node, Node] = {}
    forcing, nodes = Constant(np.zeros(0)), ordered([output])
    for node in nodes:
        kept = [twins.get(source, source) for source in node.inputs if not _is_forcing(source)]
        if _is_forcing(node):
            twins[node] = forcing
        elif getattr(node, "function", None) in (np.add, np.subtract) and len(kept) == 1:
            twins[node] = kept[0]
    needed = {twins.get(output, output)}
    for node in reversed(nodes):
        if node in needed:
            needed.update(twins.get(source, source) for source in node.inputs)
    return [forcing, *(node for node in nodes if node in needed)], twins


def _digest(
    nodes: list[Node],
    twins: Mapping[Node, Node],
    constants_of: Callable[[Node], list[np.ndarray]],
    slack: float,
) -> _Digest:
    numbers, form = [0.0, 0.0], hashlib.sha256()
    place = {node: i for i, node in enumerate(nodes)}
    for node in nodes:
        label = getattr(getattr(node, "function", None), "__name__", "")
        label = node.map.name if isinstance(node, Mapped) else getattr(node, "name", label)
        sources = [place[twins.get(source, source)] for source in node.inputs]
        form.update(repr((label, node.size, sources)).encode())
        if isinstance(node, Gather):
            form.update(node.index.astype("<i8").tobytes())
        for values in constants_of(node):
            values = np.nan_to_num(np.asarray(values, complex), posinf=3, neginf=-3)
            values, largest = values.real + 0.7 * values.imag, abs(values).max(initial=0)
            mixed = np.cos(np.arange(values.size)) @ values / (largest or 1)
            numbers += [np.log(largest or 1), mixed / (values.size or 1) ** 0.5]
    projections = np.cos(np.arange(len(numbers)) * np.array([[1], [2]])) @ numbers
    return _Digest(form.hexdigest()[:16], [slack, *projections.tolist()])


def _constants(node: Node) -> list[np.ndarray]:
    """The numbers in a node of a trace. Those of a linear map are its values at some vector."""
    if isinstance(node, Constant):
        return [node.values]
    if isinstance(node, Apply) and isinstance(call := node.function, Call):
        given = (*call.fixed, *call.options.values())
        return [np.ravel(v) for v in given if isinstance(v, np.ndarray | np.number | int | float)]
    if not node.inputs or isinstance(getattr(node, "map", None), Expansion):
        return []  # a random field is compared with the other parameters
    probe = np.cos(np.arange(node.inputs[0].size) ** 2.0 % 7)[:, None]
    if isinstance(node, Combination):
        return [np.ravel(node.weights[0] @ probe)]
    return [node.map(probe).ravel()] if isinstance(node, Mapped) else []


def _with_tables(node: Node) -> list[np.ndarray]:
    """The same, and the values of an interpolant between its rows."""
    if isinstance(node, Apply) and len(node.inputs) == 1 and len(knots := knots_of(node)):
        with suppress(Exception):  # what looks like a row may be outside the function's range
            between = knots[:-1] + 0.37 * np.diff(knots)
            return [*_constants(node), knots, np.ravel(node.function(between))]
    return _constants(node)


def compared_as_released(model: TracedModel, saved: Mapping[str, Any], first: float) -> Comparison:
    """Against a store that has a digest of each whole graph, and nothing on who traced it.

    A form that differs may then come from the tracer, and says nothing about the model.
    """
    changed, compared = [], set[str]()
    for where, program, t in _as_released(model, first):
        if f"the form of {where}" in saved and where not in compared:
            digest = _digest(ordered(program.unfolded(t)), {}, _constants, 1e-9)
            if digest.form == saved[f"the form of {where}"]:
                compared.add(where)
                if not digest.has_constants(saved[f"a constant in {where}"]):
                    changed.append(f"a constant in {where}")
    unknown = any(f"the form of {name}" in saved and name not in compared for name in _NAMES)
    return Comparison(changed, unknown)


def _as_released(model: TracedModel, first: float) -> Iterator[tuple[str, Program, float]]:
    """The names that such a store may have for a graph, each with its program and time."""
    problem, (start, end) = model.problem, model.problem.t_span
    for name, program in zip(_NAMES, model.programs, strict=True):
        if program is not None:
            later = [float(np.nextafter(t, end)) for t in program.switches[:20]]
            later += [min(start + (end - start) * k / 4, end) for k in range(1, 5)]
            times = {name: start} | {f"{name} at t = {t:.6g}": t for t in later}
            yield from ((where, program, t) for where, t in times.items())
    if isinstance(problem, Ensemble) and problem.rhs is not None and not model.obstacle:
        # A run that called rhs itself traced it at one time.
        with suppress(NotTraced, DorkError):
            yield "rhs", problem.traced_rhs(np.result_type(model.dtype, float), only=first), first
