"""The long task that each worker of a group runs."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass

from distributed import get_worker, secede

from ...tall import Group, wire
from ...tall.link import WorkerLink
from ...tall.wire import Packed, PeerLost
from ..journal import Confer, Outcome, Report
from ..plan.job import Job
from .pickling import unpickled

Role = Callable[[Job, Group, WorkerLink, Confer], Outcome | None]
"""What one task of a group does."""


@dataclass(frozen=True)
class Part:
    """What one task is told. `process` is that of its worker, whose successor must not run it."""

    run: str
    addresses: list[str]
    index: int
    process: str
    patience: float
    saves: bool
    role: Role


def take_part(payload: bytes, told: bytes) -> tuple[Outcome | None, Report, Packed | None]:
    """Link up with the others, get the job from the root, and play the role."""
    # Out of the thread pool, so that two runs cannot each hold a thread that the other waits for.
    secede()
    part: Part = pickle.loads(told)
    index = part.index
    link = WorkerLink(part.run, part.addresses, index, part.patience, part.saves)
    latest: Report = {}

    def confer(report: Report) -> bool:
        link.check()
        if index == 0:
            latest.update(report)
            link.box.report = report
        return link.box.stop

    try:
        if get_worker().local_directory != part.process:
            raise PeerLost(f"the worker at {part.addresses[index]} was restarted")
        with link:
            group = Group(index, len(part.addresses), link)
            group.gather(None, lambda *_: None)
            link.box.stage = "linked"
            return part.role(unpickled(group.agree(payload)), group, link, confer), latest, None
    except (Exception, SystemExit) as error:
        return None, latest, wire.packed(error)
