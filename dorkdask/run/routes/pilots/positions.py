"""The pilots' part of a checkpoint."""

import hashlib
from dataclasses import asdict
from typing import Any

import numpy as np

from ....integrators import Pace
from ....pilots import PilotState, Tuning
from ....store import Sink, Writer
from ....tall import Rows, Slab
from .lookahead import PlannedStretch

_LONG = ("levels", "finer", "witnessed", "modes", "shown")


def keep(writer: Writer, checkpoint: str, position: PilotState, rows: Rows) -> dict[str, object]:
    """Write the held rows of a position's arrays, and return the rest."""
    witnessed, pace = position.witnessed or ([], None)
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


def restored(writer: Writer, state: dict[str, Any], rows: Rows) -> PilotState:
    """The reverse, for the rows that are held now."""
    arrays = _arrays(writer, state["name"], "pieces" in state, rows)
    return PilotState(
        state["pilots"],
        list(arrays.pop("levels")),
        Pace(**state["pace"]),
        Tuning(**state["tuning"]),
        modes=arrays["modes"],
        tracked=arrays["tracked"],
        followed=arrays.get("followed"),
        shown=arrays["shown"],
        witnessed=(pace := state.get("witnessed")) and (list(arrays["witnessed"]), pace),
        work=tuple(state["work"]),
        discarded=state["discarded"],
    )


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


def keep_promoted(writer: Sink, checkpoint: str, rounds: list[list[int]]) -> None:
    """Note who has become a pilot in each round of the stretch that follows a checkpoint."""
    writer.keep(checkpoint, "promoted", {str(i): np.array(new) for i, new in enumerate(rounds)})


def promoted(writer: Writer, checkpoint: str) -> list[list[int]]:
    """The reverse."""
    if "promoted" not in writer.holdings(checkpoint):
        return []
    return [new.tolist() for new in writer.kept(checkpoint, "promoted").values()]


def name_after(checkpoint: str, planned: PlannedStretch) -> str:
    """The name of the next checkpoint, which two attempts share only if they agree in every bit.

    Then the blocks that one has written fit the modes of the other. What the tracked members carry
    has been through every window.
    """
    digest, position = hashlib.sha256(checkpoint.encode()), planned.position
    arrays = [position.modes, position.tracked, position.followed]
    for advance in planned.advances:
        arrays += [advance.window.model.entry, *(saved.modes for saved in advance.saved)]
        arrays += [one.kept for one in (advance.at_start, advance.window.snapshot) if one]
    for A in arrays:
        digest.update(A.tobytes() if isinstance(A, np.ndarray) else b"")  # unless workers hold it
    return f"checkpoint-{digest.hexdigest()[:24]}"
