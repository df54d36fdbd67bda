"""A model's whole fingerprint, and what has changed since one was taken."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ....config import logger
from ....model import Ensemble
from ..traced_model import TracedModel
from ..trial import Trial
from . import graphs
from .behaviour import (
    Digest,
    Probes,
    at_other_states,
    differing,
    new_pulse,
    over_time,
    probes_for,
    unsteady,
)
from .parts import changed_parts, parts_of

Fingerprint = Mapping[str, Any]

_PROBES, _STATES, _TIMES, _GRAPHS = "(probes)", "(states)", "(times)", "(graphs)"


def fingerprint(model: TracedModel, trial: Trial) -> dict[str, object]:
    """That of a run which is about to begin."""
    problem, found = model.problem, parts_of(model, trial)
    if isinstance(problem, Ensemble) and not trial.states:
        return found  # rhs works only on the workers
    first = trial.states[0][0] if trial.states else problem.t_span[0]
    probes = probes_for(model, problem.t_span, first)
    found |= {_PROBES: probes._asdict(), _STATES: at_other_states(model, probes)}
    if _takes_any_time(model) or not unsteady(model):
        found[_TIMES] = _over_time(model, probes, factored=False)
    return found | {_GRAPHS: graphs.digests(model, probes.branches)}


def _takes_any_time(model: TracedModel) -> bool:
    """If not, the run calls `rhs` itself, which may count on getting one time after another."""
    return model.traced or bool(model.obstacle)


def _over_time(model: TracedModel, probes: Probes, factored: bool) -> dict[str, list[Digest]]:
    periods = probes.periods()
    return {name: over_time(model, probes, name, periods, factored) for name in unsteady(model)}


def is_whole(taken: Fingerprint) -> bool:
    """Whether `with_past` has nothing to add."""
    return _TIMES in taken or _PROBES not in taken


@np.errstate(all="ignore")
def with_past(model: TracedModel, taken: Fingerprint, until: float, factored: bool) -> Fingerprint:
    """The fingerprint after a run, with the times at which `rhs` could not be tried before it."""
    if is_whole(taken) or until <= model.problem.t_span[0]:
        return taken
    probes = Probes(**taken[_PROBES])
    if _changed_at_other_states(model, taken, probes):
        return taken  # it cannot go back in time
    probes = probes._replace(span=[probes.span[0], until])
    found = {_STATES: at_other_states(model, probes), _TIMES: _over_time(model, probes, factored)}
    return {**taken, _PROBES: probes._asdict(), **found}


@np.errstate(all="ignore")
def changes(
    model: TracedModel, saved: Fingerprint, now: Fingerprint, until: float, factored: bool
) -> list[str]:
    """In words, how a model differs from a saved one in what can have acted `until` a time."""
    # The probes take the place of this part, which fails if a slope is all rounding.
    outdated = ("rhs near",) if _PROBES in saved else ()
    if found := [name for name in changed_parts(saved, now) if not name.startswith(outdated)]:
        return [f"{name} has changed" for name in found]
    if saved == now or _PROBES not in now:
        return []
    if _PROBES not in saved:
        return _of_graphs(graphs.compared_as_released(model, saved, now[_PROBES]["first"]))
    probes = Probes(**saved[_PROBES])
    if (
        graphs.has_this_tracer(saved[_GRAPHS])
        and (t := new_pulse(model, probes, until)) is not None
    ):
        return [f"the model has a new pulse at t = {t:.6g}, which the run has passed"]
    return (
        _changed_at_other_states(model, saved, probes)
        or _changed_over_time(model, saved.get(_TIMES), probes, until, factored)
        or _of_graphs(graphs.compared(model, saved[_GRAPHS], until))
    )


def _changed_at_other_states(model: TracedModel, saved: Fingerprint, probes: Probes) -> list[str]:
    now = at_other_states(model, probes).items()
    names = [name for name, digests in now if differing(saved[_STATES].get(name, []), digests)]
    return [f"{name} has changed" for name in names]


def _changed_over_time(
    model: TracedModel,
    saved: Mapping[str, list[Digest]] | None,
    probes: Probes,
    until: float,
    factored: bool,
) -> list[str]:
    for name in dict.fromkeys([*saved, *unsteady(model)]) if saved is not None else ():
        if saved and name in saved:
            own, before = probes, saved[name]
        else:  # it did not use the time, and so must stay as it is at first
            own = probes_for(model, probes.span, probes.first)
            frozen = [np.full_like(times, own.first) for times in own.periods(until)]
            before = over_time(model, own, name, frozen, factored)
        for period in differing(before, over_time(model, own, name, own.periods(until), factored)):
            between = "between t = {:.6g} and {:.6g}".format(*own.edges[period : period + 2])
            return [f"{name} has changed at times that the run has passed, first {between}"]
    return []


def _of_graphs(comparison: graphs.Comparison) -> list[str]:
    if comparison.unknown and not comparison.changed:
        logger.warning(
            "the store was begun by another version, whose trace of the model differs, so the "
            "model is compared only by its values"
        )
    return [f"{name} has changed" for name in comparison.changed]
