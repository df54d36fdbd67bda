"""The root document of a store. Replacing it is the one step that changes what readers see."""

import json
from dataclasses import dataclass, field
from typing import Any

from ..errors import StoreError
from .place import Place

FORMAT = 1

DOCUMENT = "zarr.json"

PRIVATE = "_run"
"""The group that holds the lock and the checkpoint, which are no part of the dataset."""


def damaged(place: Place, what: str) -> StoreError:
    """The error for a store that is not as it was written."""
    return StoreError(f"{place} is damaged: {what}; restore it from a copy, or run it again")


def group_document(attrs: dict[str, Any], **more: Any) -> bytes:
    """The metadata of a Zarr group."""
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attrs} | more).encode()


@dataclass
class Root:
    """A store's attributes, and the metadata of its arrays. A store that is starting has none."""

    attrs: dict[str, Any] = field(
        default_factory=lambda: {"dorkdask_format": FORMAT, "dorkdask_status": "running"}
    )
    arrays: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def read(cls, place: Place) -> "Root | None":
        """The root, or None if there is no Zarr group of ours with one."""
        if (text := place.read(DOCUMENT)) is None:
            return None
        try:
            document = json.loads(text)
            attrs = dict(document.get("attributes") or {})
            arrays = dict((document.get("consolidated_metadata") or {}).get("metadata", {}))
            document["zarr_format"], document["node_type"]
        except (ValueError, TypeError, AttributeError, KeyError):
            raise damaged(place, f"{DOCUMENT} is not Zarr metadata") from None
        if "dorkdask_format" not in attrs:
            return None
        check_format(place, attrs)
        return cls(attrs, {name: node for name, node in arrays.items() if "shape" in node})

    def encoded(self) -> bytes:
        """The content of the document."""
        consolidated = {"kind": "inline", "must_understand": False, "metadata": self.arrays}
        return group_document(self.attrs, consolidated_metadata=consolidated)

    @property
    def count(self) -> int:
        """The number of whole snapshots."""
        if not self.arrays:
            return 0
        shape = self.arrays["field" if "field" in self.arrays else "modes"]["shape"]
        return shape[0] if self.attrs["dorkdask_along"] else 1


def check_format(place: Place, attrs: dict[str, Any]) -> None:
    """Refuse a format that this version cannot read."""
    found = attrs["dorkdask_format"]
    if not isinstance(found, int) or found < 1:
        raise damaged(place, f"dorkdask_format is {found!r}")
    if found > FORMAT:
        raise StoreError(
            f"{place} has store format {found}, which is newer than the format {FORMAT} that this "
            "version reads; upgrade dorkdask"
        )
