"""The root document of a store. Replacing it is the one step that changes what readers see."""

import json
from collections.abc import Container, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..errors import StoreError
from .place import Place

FORMAT = 3
"""The newest format. `Schema.format` says which one a store gets."""

DOCUMENT = "zarr.json"

PRIVATE = "_run"
"""The group that holds the lock and the checkpoint, which are no part of the dataset."""

NUMBERED = "dorkdask_numbered"
"""The attribute which says that the columns' labels count from 0, and so need not be read."""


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
        default_factory=lambda: {"dorkdask_format": 1, "dorkdask_status": "running"}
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
    def is_unlisted(self) -> bool:
        """Whether there are arrays, but Zarr has written this document without the list of them."""
        return "dorkdask_settings" in self.attrs and not self.arrays

    @property
    def count(self) -> int:
        """The number of whole snapshots."""
        if not self.arrays:
            return 0
        return self.arrays[self.by_columns]["shape"][0] if self.attrs["dorkdask_along"] else 1

    @property
    def by_columns(self) -> str:
        """A large variable that runs along the columns."""
        return "coefficients" if "coefficients" in self.arrays else self.holders("field")[0]

    def holders(self, matrix: str) -> list[str]:
        """The variables that hold the rows of a matrix that `Writer.write` takes, in order."""
        if matrix in ("modes", "field") and (fields := named_fields(self.attrs)):
            is_held = (matrix == "modes") == ("coefficients" in self.arrays)
            return [entry.variable for entry in fields] if is_held else []
        return [matrix] if matrix in large_variables(self.attrs, self.arrays) else []


class NamedField(NamedTuple):
    """An entry of the attribute ``dorkdask_fields``."""

    name: str
    variable: str
    dims: list[str]


def named_fields(attrs: Mapping[str, Any]) -> list[NamedField]:
    """The fields of a dataset with these attributes, or none in format 1."""
    return [NamedField(**entry) for entry in json.loads(attrs.get("dorkdask_fields", "[]"))]


def settings_of(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a dataset with these attributes, or none if it was made by hand."""
    return json.loads(attrs.get("dorkdask_settings", "{}"))


def large_variables(attrs: Mapping[str, Any], present: Container[Hashable]) -> list[str]:
    """Those of a dataset's variables that have chunks of their own for each snapshot."""
    state = [entry.variable for entry in named_fields(attrs)]
    state = state or ["modes" if "coefficients" in present else "field"]
    return [name for name in (*state, "coefficients", "member_error") if name in present]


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
