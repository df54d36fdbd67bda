"""Whether a store's run is the one that is asked for, and how far it has come."""

import json

from ..errors import DorkValueError, StoreError
from ..store import Place, Writer
from ..store.root import Root, damaged
from .job import Job
from .trial import differences


def checkpoint_step(place: Place, root: Root) -> int:
    """The step of the last checkpoint."""
    if (state := Writer(place, root).checkpoint()) is None:
        raise StoreError(f"{place} has no checkpoint to resume from; overwrite it, or keep it")
    return state["step"]


def check_same(job: Job, place: Place, root: Root) -> None:
    """Refuse a run that differs from the saved one in more than a later end."""
    try:
        saved = json.loads(root.attrs["dorkdask_settings"])
    except (KeyError, ValueError):
        raise damaged(place, "its settings are lost") from None
    now = json.loads(json.dumps(job.settings))
    model = differences(saved.pop("fingerprint", {}), now.pop("fingerprint"))
    if "t_span" in saved and saved["t_span"][1] <= now["t_span"][1]:
        saved["t_span"][1] = now["t_span"][1]
    keys = ["kind"] if saved.get("kind") != now["kind"] else saved | now
    found = [
        f"{key} was {saved.get(key)} and is now {now.get(key)}"
        for key in keys
        if saved.get(key) != now.get(key)
    ]
    if found := found or [f"{name} has changed" for name in model]:
        raise DorkValueError(
            f"cannot resume {place}: {'; '.join(found)}. Use the same settings, or another store"
        )
