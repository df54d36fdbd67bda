"""Append snapshots and checkpoints to a store, so that a kill at any moment leaves it whole."""

import json
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..tall import Tall
from .chunks import Grid
from .claim import clear, clear_checkpoints
from .factors import Slot
from .place import Place
from .root import DOCUMENT, PRIVATE, Root, damaged
from .schema import LARGE, Schema
from .template import template

_CHECKPOINT = "dorkdask_checkpoint"


class Writer:
    """One process's hold on a locked store.

    Every process writes its own chunks, where readers do not look yet. When all have, one of them
    commits, and the others take its `root`.
    """

    def __init__(self, place: Place, root: Root, count: int | None = None) -> None:
        self.place, self.root = place, root
        self.count = root.count if count is None else count

    @classmethod
    def create(cls, place: Place, schema: Schema, coords: Mapping[Any, Any]) -> "Writer":
        """Start the store anew. Readers see nothing of it until the first commit."""
        root, files = template(schema, coords)
        place.check_lock()
        place.write(DOCUMENT, Root().encoded())
        clear(place)
        for key, content in files.items():
            place.write(key, content)
        return cls(place, root, count=0)

    def roll_back(self) -> None:
        """Remove what was written after the last commit."""
        for name in set(LARGE) & set(self.root.arrays):
            self.place.remove(f"{name}/c/{self.count}")
        if "mode" in self.root.arrays:
            snapshots, modes = self._grid("singular_values").chunk
            folder = f"singular_values/c/{self.count // snapshots}"
            for name in self.place.names(folder):
                if int(name) * modes >= self.root.arrays["mode"]["shape"][0]:
                    self.place.remove(f"{folder}/{name}")
        clear_checkpoints(self.place, but=self.root.attrs.get(_CHECKPOINT))

    @property
    def width(self) -> int:
        """The columns in a chunk, which is the least that one process can write."""
        name = "field" if "field" in self.root.arrays else "coefficients"
        dims = self.root.arrays[name]["dimension_names"]
        return self._grid(name).chunk[dims.index(self.root.attrs["dorkdask_columns"])]

    def write(self, name: str, A: Tall, start: int = 0) -> None:
        """Write ``U``, or ``Z`` or the dense state from column `start` on, in the next snapshot."""
        self.write_at(name, A, start, self.count)

    def write_at(self, name: str, A: Tall, start: int, index: int, checkpoint: str = "") -> None:
        """As `write`, for one snapshot or for one time level of a checkpoint."""
        self.place.check_lock()
        row, column = (0, start) if name == "field" else (start, 0)
        self.slot(name, index, checkpoint).write(A, row, column)

    def slot(self, name: str, index: int, checkpoint: str = "") -> Slot:
        """Where one snapshot, or one time level of a checkpoint, has a large variable."""
        at = (index,) if self._along else ()
        shape = self.root.arrays["field" if name == "field" else "modes"]["shape"]
        folder = f"{PRIVATE}/{checkpoint}/" if checkpoint else ""
        return Slot(name, self._grid(name, folder), at, tuple(shape[len(at) + 1 :]))

    @staticmethod
    def name_checkpoint() -> str:
        """A name that no checkpoint has had."""
        return f"checkpoint-{uuid.uuid4().hex[:12]}"

    def checkpoint(self) -> dict[str, Any] | None:
        """The state that was last committed, with the checkpoint's ``name``."""
        if (name := self.root.attrs.get(_CHECKPOINT)) is None:
            return None
        try:
            return json.loads(self.place.read(f"{PRIVATE}/{name}/state.json") or "")
        except ValueError:
            raise damaged(self.place, "its checkpoint is missing or cut short") from None

    def commit(
        self,
        records: Mapping[str, Any] | None,
        status: str = "running",
        notes: Sequence[str] = (),
        checkpoint: dict[str, Any] | None = None,
    ) -> None:
        """Reveal the snapshot that has these `records`, if any, and a checkpoint, in one step."""
        attrs, superseded = self.root.attrs, self.root.attrs.get(_CHECKPOINT)
        self.place.check_lock()
        if records is not None:
            self._append(dict(records))
        if checkpoint is not None:
            attrs[_CHECKPOINT] = checkpoint["name"]
            state = json.dumps(checkpoint).encode()
            self.place.write(f"{PRIVATE}/{checkpoint['name']}/state.json", state)
        attrs.update(dorkdask_status=status, dorkdask_notes=json.dumps(list(notes)))
        self.place.write(DOCUMENT, self.root.encoded())
        if checkpoint is not None and superseded:
            self.place.remove(f"{PRIVATE}/{superseded}")

    @property
    def _along(self) -> str:
        return self.root.attrs["dorkdask_along"]

    def _grid(self, name: str, folder: str = "") -> Grid:
        return Grid.of(self.place, folder + name, self.root.arrays[name])

    def _append(self, records: dict[str, Any]) -> None:
        sizes = {self._along: self.count + 1}
        if "singular_values" in records:
            s, known = records["singular_values"], self.root.arrays["mode"]["shape"][0]
            sizes["mode"] = max(len(s), known if self.count else 0)
            records["n_modes"] = len(s)
            if not self.count or len(s) > known:
                self._grid("mode").write(np.arange(1, len(s) + 1), (0,))
        for name, value in records.items():
            self._record(name, np.asarray(value), sizes)
        self.count += 1
        # These copies are for readers that ignore the root. The next commit mends any that is lost.
        for name, document in self.root.arrays.items():
            dims = document.get("dimension_names") or ()
            shape = [sizes.get(*pair) for pair in zip(dims, document["shape"], strict=True)]
            if sizes.keys() & set(dims):
                document["shape"] = shape
                self.place.write(f"{name}/{DOCUMENT}", json.dumps(document).encode(), durable=False)

    def _record(self, name: str, value: np.ndarray, sizes: dict[str, int]) -> None:
        """Add a row to a small variable, whose chunks hold many snapshots."""
        grid = self._grid(name)
        if not self._along:
            grid.write(value, (0,) * value.ndim)
            return
        earlier = self.count % grid.chunk[0]
        corner = (self.count - earlier, *(0,) * value.ndim)
        rows = np.zeros((earlier + 1, sizes["mode"]) if value.ndim else earlier + 1, grid.dtype)
        if earlier:
            before = grid.read(corner, (earlier, *self.root.arrays[name]["shape"][1:]))
            rows[tuple(map(slice, before.shape))] = before
        rows[(slice(earlier, None), *map(slice, value.shape))] = value
        grid.write(rows, corner)
