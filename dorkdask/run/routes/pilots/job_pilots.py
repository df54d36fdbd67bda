"""The pilots of a job and their checkpoints, in a process that holds all of their rows or some."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ....graph.nodes import Node
from ....integrators import Dynamics, Pace
from ....pilots import Pilots, PilotState, Reference, Target, Tuning, WindowResult, Work
from ....store import Collector, Writer
from ....tall import Rows, Slab
from ...plan.job import Job

_LONG = ("levels", "finer", "witnessed", "modes", "shown")
"""The arrays of a checkpoint, old or new, that have a row for each point."""


class JobPilots(Pilots):
    """Also does all else that a run needs the pilots' long arrays for."""

    def __init__(self, job: Job, dynamics: Dynamics, initial: Node | None) -> None:
        strategy, rank = job.strategy, job.rank if isinstance(job.rank, int) else None
        target = Target(job.tol, rank, strategy.strictness, strategy.insist, strategy.frugal)
        super().__init__(
            dynamics, job.timing, job.schedule, target, job.witnesses, initial, job.outputs
        )
        self.job, self.rows = job, dynamics.meter.rows

    def advance(self, position: PilotState) -> WindowResult:
        """At a snapshot, the graph is compared with the user's function too."""
        advance = super().advance(position)
        if advance.window.snapshot is not None:
            position = advance.position
            members = np.array([*position.pilots, *self.validation][-2:])
            self._compare(position.pace.t, members, position.levels[0][:, -2:])
        return advance

    def _compare(self, t: float, members: np.ndarray, X: np.ndarray) -> None:
        self.job.model.check(t, members, X)

    def write_modes(self, sink: Writer | Collector, modes: np.ndarray, index: int) -> None:
        """Those of a snapshot."""
        sink.write_at("modes", modes.astype(self.job.dtype), 0, index)

    def keep(self, writer: Writer, checkpoint: str, position: PilotState) -> dict[str, object]:
        """Write the held rows of a position's arrays, and return the rest."""
        rows, reference = self.rows, position.witnessed
        witnessed, pace = (reference.levels, asdict(reference.pace)) if reference else ([], None)
        arrays = {name: getattr(position, name) for name in ("modes", "tracked", "shown")}
        arrays |= {} if position.followed is None else {"followed": position.followed}
        arrays |= {"levels": np.stack(position.levels), "witnessed": np.array(witnessed)}
        writer.keep(checkpoint, _piece(rows.group.index), arrays)
        plain = {name: getattr(position, name) for name in ("pilots", "work", "discarded")}
        if isinstance(rows, Slab) and not rows.group.index:
            writer.keep(checkpoint, "owners", {"owners": rows.owners})
            plain["pieces"] = rows.group.size
        plain |= {"pace": asdict(position.pace), "tuning": asdict(position.tuning)}
        return plain | {"witnessed": pace}

    def restored(self, writer: Writer, state: dict[str, Any]) -> PilotState:
        """The reverse, however the rows were shared when it was kept."""
        arrays = _arrays(writer, state["name"], "pieces" in state, self.rows)
        self.resume_at(Pace(**state["pace"]))
        return PilotState(
            state["pilots"],
            list(arrays.pop("levels")),
            Pace(**state["pace"]),
            Tuning(**state["tuning"]),
            modes=arrays["modes"],
            tracked=arrays["tracked"],
            followed=arrays.get("followed"),
            shown=arrays["shown"],
            witnessed=(pace := state.get("witnessed"))
            and Reference(list(arrays["witnessed"]), Pace(**pace)),
            work=Work(*state["work"]),
            discarded=state["discarded"],
        )

    def can_grow(self) -> bool:
        """Whether to stop at this checkpoint, and go on with workers that have come since."""
        return False

    def close(self) -> None:
        """Let go of what other processes hold for it."""


def _piece(worker: int) -> str:
    return f"pilots-{worker}" if worker else "pilots"


def _arrays(writer: Writer, checkpoint: str, shared: bool, rows: Rows) -> dict[str, np.ndarray]:
    """Read from the pieces of those workers that held any of these rows."""
    if not shared and rows.size == rows.total:
        return writer.kept(checkpoint, "pilots")
    owners = writer.kept(checkpoint, "owners")["owners"] if shared else np.zeros(rows.total, "i1")
    wanted, before = np.zeros(rows.total, bool), rows.own(owners)
    wanted[rows.own(np.arange(rows.total))] = True
    arrays: dict[str, np.ndarray] = {}
    for worker in np.unique(before).tolist():
        for name, A in writer.kept(checkpoint, _piece(worker)).items():
            if name not in _LONG or not A.size:
                arrays[name] = A
                continue
            if name not in arrays:
                arrays[name] = np.empty((*A.shape[:-2], rows.size, A.shape[-1]), A.dtype)
            arrays[name][..., before == worker, :] = A[..., wanted[owners == worker], :]
    return arrays
