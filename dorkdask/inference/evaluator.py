"""The outputs for any values of the parameters, from a reduced model wherever one suits them."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from distributed import Client

from ..errors import DorkTypeError, DorkValueError
from ..model import Ensemble
from ..outputs import OutputPlan
from ..parameters import RandomField
from ..parameters.sources import Table
from ..pilots.selection import more_pilots, random_members
from ..retractions import Adaptive
from ..run.plan.planning import Request, planned
from ..run.plan.strategy import RouteName
from ..run.plan.traced_model import TraceMismatch
from ..run.process import tuned
from .full_order import Arrays, Evaluated, FullOrder, count_of, overall, relative_errors, some
from .reduction import Reduced, is_reducible, reduced
from .sharing import Sharing

_USES, _FEWEST_USES = 2**16, 2**10
"""A reduced model is built as for so many members, since it is kept."""

_MOST_DRAWN, _MOST_TABULATED = 2**22, 2**19
"""Or for fewer, if they have more numbers than this. Tables travel with each pickled copy."""

_RANDOM, _EXTREME = 32, 8
"""The members on which the error is measured."""

_SCREENED = 512
"""The members among which those are sought that can start. An eighth of them show the need."""

_MOST_SNAPSHOTS = 16
"""Windows end at so many of the output times. Each costs as much to build as 5,000 members."""

_NARROWEST = 16
"""The members of a block, which fill one tile."""

_IN_CACHE = 1000
"""Those of a block of the reduced model. With more, its error estimates leave the cache."""

_BLOCK_WORK, _WIDEST, _MOST_ENTRIES = 5e7, 2048, 2**21
"""A block takes about 50 ms, unless it has so many members, or entries in states or readings."""


def check_ensemble(ensemble: object, of: str) -> None:
    """Refuse a model whose outputs are not a function of its parameters."""
    if not isinstance(ensemble, Ensemble):
        raise DorkTypeError(f"{of} needs an Ensemble, and not a {type(ensemble).__name__}")
    if not ensemble.parameters:
        raise DorkValueError(f"{of} needs an ensemble with parameters; give some")
    if ensemble.noise is not None:
        raise DorkValueError(
            f"{of} needs outputs that the parameters alone decide, and the model has noise; leave "
            "that out, or use assimilate"
        )
    if ensemble.saved or (ensemble.operator is not None and ensemble.operator.shape[1] > 1):
        raise DorkValueError(
            f"{of} needs outputs that the parameters alone decide, and each member has an initial "
            "state of its own; write initial as a function of the parameters, or use assimilate"
        )


def with_values(ensemble: Ensemble, given: Arrays) -> Ensemble:
    """The same model, in which these parameters have these values. The others are drawn."""
    parameters = dict(ensemble.parameters)
    for name, A in given.items():
        own = parameters[name]
        parameters[name] = own.with_numbers(A) if isinstance(own, RandomField) else A
    return replace(ensemble, parameters=parameters, size=count_of(given), sampling="random")


def startable(ensemble: Ensemble) -> Ensemble:
    """Without members that fail at the start, if the first do, on which a model is tried."""
    first, drawn = ensemble.t_span[0], ensemble.drawn

    def starts(members: range) -> bool:
        with suppress(Exception), np.errstate(all="ignore"):
            X = ensemble.start(members, values := drawn.values(members))
            if ensemble.rhs is not None:
                X = ensemble.form.bound(ensemble.rhs, values, len(members))(first, X.copy())
            return bool(np.isfinite(X).all())
        return False

    if starts(range(min(drawn.size, _SCREENED // 8))):
        return ensemble
    good = [i for i in range(min(drawn.size, _SCREENED)) if starts(range(i, i + 1))]
    # If none starts, the model is at fault, and its trial says how.
    return with_values(ensemble, drawn.given(np.array(good))) if good else ensemble


def _enlarged(ensemble: Ensemble) -> Ensemble:
    """With as many members as a surrogate may be asked for. Tables are repeated."""
    drawn = ensemble.drawn
    sources = {name: drawn.source(name) for name in drawn.shapes}
    sources = {name: one for name, one in sources.items() if isinstance(one, Table)}
    most = _MOST_TABULATED if sources else _MOST_DRAWN
    size = min(_USES, max(most // sum(map(math.prod, drawn.shapes.values())), _FEWEST_USES))
    order = np.resize(random_members(ensemble, size), size)
    tables = {name: one(order) for name, one in sources.items()}
    return with_values(ensemble, tables) if tables else replace(ensemble, size=size)


@dataclass(frozen=True)
class Models:
    """What an `Evaluator` is made of.

    Attributes
    ----------
    errors
        For each output, the relative error that was measured.
    reducible
        Whether other parameters might have a reduced model.
    """

    full: FullOrder
    reduced: Reduced | None
    errors: dict[str, float]
    reducible: bool

    @classmethod
    def of(cls, ensemble: Ensemble, outputs: dict, times: np.ndarray, tol: float) -> "Models":
        """For parameters like those of the ensemble."""
        ensemble, untraced = _enlarged(ensemble), ""
        stops, start = times[:: -math.ceil(len(times) / _MOST_SNAPSHOTS)][::-1], ensemble.t_span[0]
        if dt := ensemble.loop_dt:  # a time between two steps is for the outputs' plan to refuse
            stops = stops[abs((steps := (stops - start) / dt) - steps.round()) < 1e-9]
        request = Request(ensemble, None, Adaptive(tol), None, None, None, None, "auto")
        members = random_members(ensemble, _RANDOM).tolist()
        members += more_pilots(ensemble, _EXTREME, members)
        with tuned(), np.errstate(all="ignore"):
            while True:
                job = planned(
                    replace(request, save_at=tuple(stops.tolist())), False, math.inf, untraced
                )
                jumps = job.dynamics.system.jumps if job.schedule.automatic else ()
                plan = OutputPlan.of(ensemble, outputs, times, dt, tol, True, jumps)
                whole = job.on(replace(job.strategy, route=RouteName.DENSE))
                try:
                    full, sample = FullOrder.of(whole, plan, tol).tuned(np.array(members), tol)
                    break
                except TraceMismatch as mismatch:
                    untraced = str(mismatch)
            model, found = reduced(job, full, sample, tol)
        errors = overall(relative_errors(full.plan, found, sample.truth.outputs))
        return cls(full, model, errors, is_reducible(job, full))


def _followed(models: Models, given: Arrays) -> tuple[Arrays, np.ndarray] | None:
    assert models.reduced is not None
    with suppress(Exception):  # as from `derived`. Full order finds the member that it is for
        return models.reduced(given)
    return None


def _in_full(models: Models, block: tuple[Arrays, float]) -> Evaluated:
    return models.full.finer(block[1])(block[0])


class Evaluator:
    """What a member gets does not depend on the threads or the workers."""

    def __init__(self, models: Models, client: Client | None) -> None:
        self.models, self._sharing = models, Sharing(models, client)

    def __call__(self, given: Arrays) -> tuple[Evaluated, np.ndarray]:
        """The outputs, and which members got them from the reduced model."""
        count, model = count_of(given), self.models.reduced
        suited = np.zeros(count, bool)
        if model is None or not len(inside := model.region.holds(given).nonzero()[0]):
            return self.in_full(given), suited
        width = max(min(_IN_CACHE, _MOST_ENTRIES // model.entries), _NARROWEST)
        if len(inside) == count <= width:  # as for an optimiser, which waits for each
            blocks, done = [inside], [_followed(self.models, given)]
        else:
            blocks, work = np.array_split(inside, -(-len(inside) // width)), count * model.cost
            done = self._sharing.map(_followed, [some(given, own) for own in blocks], work)
        pieces, failed = [], np.zeros(count, bool)
        for own, one in zip(blocks, done, strict=True):
            if one is not None:
                suited[own] = one[1]
                pieces.append((own, one[0]))
        if not suited.all():
            rest = self.in_full(some(given, others := np.flatnonzero(~suited)))
            failed[others] = rest.failed
            pieces.append((others, rest.outputs))
        if len(pieces) == 1:
            return Evaluated(pieces[0][1], failed), suited
        outputs = {n: np.empty((count, *A.shape[1:]), A.dtype) for n, A in pieces[-1][1].items()}
        for own, arrays in pieces:
            for name, A in arrays.items():
                outputs[name][own] = A
        return Evaluated(outputs, failed), suited

    def in_full(self, given: Arrays, finer: float = 1.0) -> Evaluated:
        """At full order, with steps that err so many times less than usual."""
        full, count = self.models.full, count_of(given)
        most = min(_WIDEST, _MOST_ENTRIES // full.ensemble.shape[0])
        width = max(min(math.ceil(_BLOCK_WORK / max(full.work, 1)), most), _NARROWEST)
        blocks = [(some(given, slice(at, at + width)), finer) for at in range(0, count, width)]
        return Evaluated.joined(self._sharing.map(_in_full, blocks, count * full.work))
