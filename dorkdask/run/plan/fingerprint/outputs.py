"""The numbers by which a resumed run knows that its outputs' functions are the same."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ....evaluation.readings import Readings
from ....graph.program import spread_over
from .graphs import digest_of, has_this_tracer, tracer

OUTPUT_PRINTS = "(outputs)"
"""Their key in a fingerprint."""

_SIZES = (1.0, 0.03, 30.0, -1.0)
"""Of the made-up states, in units of the initial one. They reach both sides of most thresholds."""


def prints_of(readings: Readings, times: Sequence[float] | None = None) -> dict[str, Any]:
    """Each output's values at made-up states, and the digest of their graph, at a few times."""
    ensemble, (start, end) = readings.ensemble, readings.ensemble.t_span
    times = [start, *sorted(spread_over(start, end, 6))] if times is None else times
    values = ensemble.drawn.values(range(1))
    u = np.array(ensemble.start(range(1), values))
    uneven = np.cos(np.arange(len(u)) ** 2.0)[:, None] * (abs(u).max() or 1) / 5
    found = {name: np.zeros((len(times), len(_SIZES), 2)) for name in readings.rows}
    for i, j in np.ndindex(len(times), len(_SIZES)):
        with suppress(Exception):  # a function need not take a state that its model never has
            Y = np.nan_to_num(readings.called(times[i], values, _SIZES[j] * (u + uneven))[:, 0])
            for name, rows in readings.rows.items():
                y = np.clip(Y[rows].real + 0.7 * Y[rows].imag, -1e150, 1e150)
                found[name][i, j] = np.cos(np.arange(len(y))) @ y, abs(y).sum()
    graphs = [digest_of(readings.program, t) for t in times] if readings.program else []
    numbers = {name: A.tolist() for name, A in found.items()}
    return {"times": list(times), "values": numbers, "graphs": graphs, "tracer": tracer()}


def changed_outputs(readings: Readings, saved: Mapping[str, Any], until: float) -> list[str]:
    """What differs from a store's prints, up to a time."""
    times = [t for i, t in enumerate(saved["times"]) if t <= until or not i]
    now, changed = prints_of(readings, times), []
    for name, values in now["values"].items():
        A, B = np.array(saved["values"][name])[: len(times)], np.array(values)
        if (abs(A - B) > 1e-6 * np.maximum(A, B)[..., 1:]).any():
            changed.append(f"the output {name!r} has changed")
    for (form, constants), digest in zip(saved["graphs"], now["graphs"], strict=False):
        same = (
            digest.has_constants(constants) if form == digest.form else not has_this_tracer(saved)
        )
        if not same and not changed:
            changed.append("a term or a constant in an output has changed")
    return changed
