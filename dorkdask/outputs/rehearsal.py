"""A few members go ahead, to find the size of each output and the panels that all can share."""

from dataclasses import replace

import numpy as np

from ..integrators import Dynamics, Timing
from ..integrators.members import Method, Pause
from ..model import Crossing
from ..model.outputs import SERIES
from .passage import Passer, States
from .plan import OutputPlan, root_mean_square
from .recorder import FIRST_WIDTH, WIDEST, Recorder, next_width
from .tally import Tally

_LOOKS = 4
"""At so many times the graph is compared with the functions, and their rounding is found."""

_ROUNDING = 1e-11
"""Of the state. An output that is a small difference is no more accurate than this makes it."""

_CANCELLED = 1e-3
"""A peak or an integral counts as at least this share of the values that it is made of."""

_MOST_TRIES = 2000
"""Of shared panels, besides those at which the run must end one."""


class TooRough(Exception):
    """Members cannot share their panels."""


def with_scales(
    plan: OutputPlan,
    dynamics: Dynamics,
    timing: Timing,
    method: Method,
    members: np.ndarray,
    look: Pause,
) -> OutputPlan:
    """With the usual size of each output. Members that fail say what they can."""
    readings, wanted, (start, end) = plan.readings, plan.wanted, plan.panels.span
    values, dt = readings.ensemble.drawn.values(members), plan.panels.dt
    # Sizes need only a digit, so the panels are as wide as the looks are apart.
    wide = {"panels": np.array([plan.panels.start, np.inf])}
    recorder = Recorder(replace(plan, masks=True), dynamics, timing, method, members, pacing=wide)
    seen = []
    bound = readings.bind(values)
    for t in np.linspace(start, end, _LOOKS + 1)[1:].tolist():
        step = 0 if dt is None else round((t - start) / dt)
        t = t if dt is None else plan.panels.time(step)
        while not recorder.advance(step, t, look):
            pass
        X = recorder.levels[0]
        readings.check(t, values, X)
        rough = np.cos(np.arange(X.size) ** 2.0).reshape(X.shape) * dynamics.meter.typical(
            np.nan_to_num(X)
        )
        Y = bound.rows(t, X)
        seen.append([Y, 1e7 * (bound.rows(t, X + 1e-7 * rough) - Y)])
    found, scales = plan.named.split(recorder.tally.taken()), np.zeros(readings.size)
    amplification = 1.0
    for name, rows in readings.rows.items():
        usual, response = (root_mean_square(A) for A in np.array(seen)[:, :, rows].swapaxes(0, 1))
        response = min(response, 1e3 * _median(np.array(seen)[:, 1, rows]))
        least = _ROUNDING * response / wanted.tol
        if (kind := plan.kinds[name]) == Crossing.kind:
            scales[rows] = root_mean_square(found[name] - start) or wanted.span / 10
            continue
        least = least if kind == SERIES else max(least, _CANCELLED * usual)
        length = wanted.span if rows.start in wanted.integrals else 1
        scales[rows] = scale = max(root_mean_square(found[name]), length * least)
        amplification = max(amplification, length * response / (scale or np.inf))
    return replace(plan, wanted=replace(wanted, scales=scales), amplification=amplification)


def _median(A: np.ndarray) -> float:
    """Of the sizes. An output that jumps responds without limit to a few nudges."""
    A = abs(A[np.isfinite(A)])
    return float(np.median(A)) if A.size else 0.0


def with_edges(
    plan: OutputPlan,
    dynamics: Dynamics,
    timing: Timing,
    members: np.ndarray,
    snapshots: list[float],
    look: Pause,
) -> OutputPlan:
    """With panels that suit all of these members. Raises `TooRough`, or what a `March` does."""
    panels, wanted, ensemble = plan.panels, plan.wanted, plan.readings.ensemble
    if panels.dt is not None or (not panels.between and np.isin(plan.times, snapshots).all()):
        return plan
    values, place, width = ensemble.drawn.values(members), panels.start, FIRST_WIDTH * wanted.span
    passer = Passer(replace(plan, masks=False), dynamics, timing, Method(), members, values)
    X = np.array(ensemble.start(members, values), dynamics.system.state.dtype)
    states, own = passer.taken_up(States([X], {}), place), np.arange(len(members))
    tally, edges, tries = Tally(wanted, len(members)), list[float](), 0
    for limit in snapshots:
        while place < limit:
            panel = panels.of(place, edge := panels.edge(place, limit, width))[0]
            places = np.array([place, *panel.places])[:, None]
            passage = passer(own, states, places, np.array(panel.times)[:, None], look)
            ratio, tries = 0.0, tries + (edge != limit and edge not in panels.breaks)
            if not panel.exact:
                ratio = float(tally.ratios(place, edge, passage.readings, own).worst.max())
            wide = next_width(edge - place, ratio, 0 if panel.exact else passage.steps.max())
            was_cut = ratio <= 1 and edge - place < min(0.7 * width, wide)
            width = min(max(wide, width) if was_cut else wide, WIDEST * wanted.span)
            if tries > _MOST_TRIES or (ratio > 1 and width < 1e-9 * wanted.span):
                raise TooRough
            if ratio <= 1:
                tally.add_whole(panel, passage.readings)
                tally.taken()
                states, place = passage.end, edge
                edges.append(edge)
    return replace(plan, panels=replace(panels, edges=edges))
