"""Append snapshots and checkpoints to a store, so that a kill at any moment leaves it whole.

A snapshot is added in three steps:

1. Each process writes its chunks, beyond the shape that the metadata states, and flushes them.
2. The first process adds the small variables, and updates each array's own metadata.
3. It replaces the root ``zarr.json``, which holds the consolidated metadata, in one step.

A checkpoint becomes the current one in step 3, and only then is the one before it removed. With
followers or at full order, a block writes its chunks of all the snapshots of a stretch, and then
its file in the next checkpoint. Those snapshots appear together, once every block has. The ID of
that checkpoint is a hash of the pilots' results, or of the steps' settings, so a resumed run keeps
the blocks that are there only if these agree in every bit.

The group ``_run`` has these entries:

id
    Random text that is new whenever the store is replaced. By it a dataset that was opened earlier
    refuses to read on. Older stores have none.
lock-N
    The machine and process of the run that writes, rewritten every few seconds. The highest N
    holds.
scratch-ID/
    Where that run writes files before they get their names. The next holder removes it, which
    shuts the old one out.
checkpoint-ID/
    A checkpoint, with some of the files below.

state.json
    The ``step``, the state of the rank rule and of sampling, and ``levels``: for each time level
    its index, and the checkpoint that holds it, or "" for a snapshot.
VARIABLE/c/...
    The time levels that are not snapshots, chunked and encoded as the variable is.
pilots.npz
    The states of the pilots and witnesses, and the last modes. ``state.json`` has their numbers
    and step. The checkpoint at the start has neither.
promoted.npz
    The followers that have become pilots since, for each repeat of the next stretch.
members-N.npz
    What the block from member N on carries, with its outputs so far. Followers add their share of
    the singular values and errors. At full order it has each member's time, step and method, and
    the states if they are not a snapshot.
factors-N.npz, witnesses.npz
    At full order: the block's own factors of a snapshot, until all are joined, and the states of
    the witnesses.
outputs-N.npz
    With ``pilots="all"``: the outputs so far of the chunk from member N on.
"""

import io
import json
import uuid
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..tall import Tall
from .chunks import Grid
from .claim import clear, clear_checkpoints
from .factors import Piece, Slot
from .labels import LONG, Scheduler, is_long, write_labels
from .outputs import OUTPUT_TIME, write_rows
from .place import Place
from .root import DOCUMENT, NUMBERED, PRIVATE, Root, damaged, large_variables
from .schema import Coordinates, Schema, as_variables
from .template import template

_CHECKPOINT = "dorkdask_checkpoint"
_REQUESTS_AT_ONCE = 4


class Writer:
    """One process's hold on a locked store.

    Every process writes its own chunks, where readers do not look yet. When all have, one of them
    commits, and the others take its `root`.
    """

    durable = True

    def __init__(self, place: Place, root: Root, count: int | None = None) -> None:
        self.place, self.root = place, root
        self.count = root.count if count is None else count
        self._draft: str | None = None
        self._superseded: list[str] = []

    @classmethod
    def create(
        cls,
        place: Place,
        schema: Schema,
        coords: Coordinates,
        scheduler: Scheduler = None,
        in_blocks: bool = False,
    ) -> "Writer":
        """Start the store anew. Readers see nothing of it until the first commit.

        Lazy coordinates are computed by `scheduler`, which by default is Dask's choice. With
        `in_blocks`, the columns count from 0, and their lazy or long coordinates are left to
        `write_labels`.
        """
        if schema.fields and place.local and place.read(DOCUMENT.upper()) is not None:
            schema = replace(schema, ignore_case=True)
        labels = as_variables(coords)
        long = {
            str(name): labels.pop(name)
            for name, one in list(labels.items())
            if is_long(one, schema.columns) or (in_blocks and one.chunks)
        }
        short = xr.Dataset(coords=labels).compute(scheduler=scheduler)
        root, files = template(schema, short.coords.variables, long, in_blocks)
        place.check_lock()
        place.write(DOCUMENT, Root().encoded())
        clear(place)
        for key, content in files.items():
            place.write(key, content)
        writer = cls(place, root, count=0)
        grids = {name: (variable, writer._grid(name)) for name, variable in long.items()}
        if in_blocks:
            numbered = schema.size > LONG
        else:
            numbered = bool(long) and write_labels(grids, schema.columns, scheduler)
        root.attrs |= {NUMBERED: 1} if numbered else {}
        return writer

    def write_labels(self, labels: Mapping[str, np.ndarray], start: int) -> None:
        """Write one chunk of those of the columns' coordinates that `create` has left."""
        for name, values in labels.items():
            if name not in self.root.arrays:
                continue  # a value of the members that is not stored
            # The others are compressed, after their checksum.
            if self.root.arrays[name]["codecs"][-1]["name"] == "crc32c":
                self._grid(name).write(values, (start, *(0,) * (values.ndim - 1)))

    @contextmanager
    def together(self) -> Iterator["Writer"]:
        """A writer of new files, for which the disk is waited for only once, at the end."""
        with self.place.batch() as place:
            yield Writer(place, self.root, self.count)

    def for_tasks(self) -> "Writer":
        """A writer to send to tasks, whose writes fail once `shut_out_tasks` has been called.

        A task that was cancelled may still be running, and must not spoil the next attempt.
        """
        if self._draft is None:
            self._draft = f"{self.place.scratch}/draft-{uuid.uuid4().hex[:12]}"
            self.place.write(f"{self._draft}/owner", b"", durable=False)
        return Writer(replace(self.place, scratch=self._draft), deepcopy(self.root), self.count)

    def shut_out_tasks(self) -> None:
        """End the writes of those that `for_tasks` has made so far."""
        self.place.check_lock()
        if self._draft is not None:
            self.place.remove(self._draft)
            self._draft = None

    def discard(self) -> None:
        """Remove all that was written for snapshots that are not committed."""
        self.shut_out_tasks()
        for name in large_variables(self.root.attrs, self.root.arrays):
            if not self._along and not self.count:
                self.place.remove(f"{name}/c")
            for index in self.place.names(f"{name}/c") if self._along else ():
                if index.isdigit() and int(index) >= self.count:
                    self.place.remove(f"{name}/c/{index}")

    def roll_back(self) -> None:
        """Remove what was written after the last commit, checkpoints included."""
        self.shut_out_tasks()
        # These go first, because they vouch for chunks.
        clear_checkpoints(self.place, but=self.root.attrs.get(_CHECKPOINT))
        self.discard()
        if "mode" in self.root.arrays:
            snapshots, modes = self._grid("singular_values").chunk
            folder = f"singular_values/c/{self.count // snapshots}"
            for name in self.place.names(folder):
                if int(name) * modes >= self.root.arrays["mode"]["shape"][0]:
                    self.place.remove(f"{folder}/{name}")

    @property
    def width(self) -> int:
        """The columns in a chunk, which is the least that one process can write."""
        name = self.root.by_columns
        dims = self.root.arrays[name]["dimension_names"]
        return self._grid(name).chunk[dims.index(self.root.attrs["dorkdask_columns"])]

    def write(self, name: str, A: Tall, start: int = 0) -> None:
        """Write a matrix of the next snapshot, or replace what was written of it.

        ``"modes"`` is all of ``U``. ``"coefficients"`` is ``Z``, ``"field"`` the dense state and
        ``"member_error"`` a vector, each for whole chunks of columns from `start` on.
        """
        self.write_at(name, A, start, self.count)

    def write_at(self, name: str, A: Tall, start: int, index: int, checkpoint: str = "") -> None:
        """As `write`, for any snapshot or for one time level of a checkpoint."""
        self.place.check_lock()
        if name == "member_error" and name not in self.root.arrays:
            return  # a store that was started without it is resumed without it
        row, column = (0, start) if name == "field" else (start, 0)
        self.slot(name, index, checkpoint).write(
            A.reshape(-1, 1) if A.ndim == 1 else A, row, column
        )

    def write_outputs(self, arrays: Mapping[str, np.ndarray], start: int, first: int) -> None:
        """Those of whole chunks of members from `start` on. Series begin at the time `first`."""
        self.place.check_lock()
        for name, values in arrays.items():
            document, grid = self.root.arrays[name], self._grid(name)
            if document["dimension_names"][0] != OUTPUT_TIME:
                grid.write(values, (start, *(0,) * (values.ndim - 1)))
            elif len(values):
                corner = first, start, *(0,) * (values.ndim - 2)
                write_rows(grid, values, corner, document["shape"][0])

    def output_times(self) -> np.ndarray:
        """Those that are committed, as values of `t`."""
        count = self.root.arrays[OUTPUT_TIME]["shape"][0] if OUTPUT_TIME in self.root.arrays else 0
        return self._grid(OUTPUT_TIME).read((0,), (count,)) if count else np.zeros(0)

    def write_many(self, snapshots: Sequence[Mapping[str, Tall]]) -> None:
        """Write the whole matrices of the next snapshots, and wait for the disk only once."""
        self.place.check_lock()
        with self.together() as writer, ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:

            def write(index: int) -> None:
                for name, A in snapshots[index].items():
                    writer.slot(name, self.count + index).write(A)

            each = map if self.place.local or len(snapshots) == 1 else pool.map
            list(each(write, range(len(snapshots))))

    def slot(self, name: str, index: int, checkpoint: str = "") -> Slot:
        """Where one snapshot, or one time level of a checkpoint, has one of those matrices."""
        at = (index,) if self._along else ()
        folder = f"{PRIVATE}/{checkpoint}/" if checkpoint else ""
        pieces: list[Piece] = []
        for variable in self.root.holders(name):
            rows = self.root.arrays[variable]["shape"][len(at) + (name != "member_error") :]
            offset = pieces[-1].end if pieces else 0
            pieces.append(Piece(name, self._grid(variable, folder), at, tuple(rows), offset))
        return Slot(tuple(pieces))

    def last(self, name: str) -> float:
        """A number of the last snapshot."""
        return self._grid(name).read((self.count - 1,), (1,)).item()

    def recorded(self, name: str) -> np.ndarray:
        """A number of each snapshot. Times are values of `t`."""
        return self._grid(name).read((0,), (self.count,)) if self.count else np.zeros(0)

    def keep(self, checkpoint: str, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Add arrays of any shape to a checkpoint."""
        self.place.check_lock()
        content = io.BytesIO()
        np.savez(content, **arrays)  # type: ignore[arg-type]
        self.place.write(f"{PRIVATE}/{checkpoint}/{name}.npz", content.getvalue())

    def holdings(self, checkpoint: str) -> list[str]:
        """The names that `keep` has been given."""
        names = self.place.names(f"{PRIVATE}/{checkpoint}")
        return [name.removesuffix(".npz") for name in names if name.endswith(".npz")]

    def kept(self, checkpoint: str, name: str, needed: bool = True) -> dict[str, np.ndarray]:
        """The arrays that `keep` was given. If it has not been called and need not be, none."""
        content = self.place.read(f"{PRIVATE}/{checkpoint}/{name}.npz")
        if content is None and not needed:
            return {}
        try:
            with np.load(io.BytesIO(content or b"")) as file:
                return dict(file)
        except (ValueError, EOFError, zipfile.BadZipFile):
            self.place.check_lock()
            raise damaged(self.place, "its checkpoint is missing or cut short") from None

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
        records: Mapping[str, ArrayLike] | None,
        status: str = "running",
        notes: Sequence[str] = (),
        checkpoint: Mapping[str, object] | None = None,
        tidy: bool = True,
    ) -> None:
        """Reveal the snapshot that has these `records`, if any, and a checkpoint, in one step.

        The checkpoint before it is removed now, or when `tidy` is called.
        """
        attrs, superseded = self.root.attrs, self.root.attrs.get(_CHECKPOINT)
        self.place.check_lock()
        if records is not None:
            self.append([records])
        if checkpoint is not None:
            attrs[_CHECKPOINT] = checkpoint["name"]
            state = json.dumps(checkpoint).encode()
            self.place.write(f"{PRIVATE}/{checkpoint['name']}/state.json", state)
        attrs.update(dorkdask_status=status, dorkdask_notes=json.dumps(list(notes)))
        self.place.write(DOCUMENT, self.root.encoded())
        if checkpoint is not None and superseded:
            self._superseded.append(superseded)
        if tidy:
            self.tidy()

    def litter(self) -> list[str]:
        """The keys of what `tidy` has to remove. Any process may remove them first."""
        folders = [f"{PRIVATE}/{name}" for name in self._superseded]
        return [f"{folder}/{name}" for folder in folders for name in self.place.names(folder)]

    def tidy(self) -> None:
        """Remove the checkpoints that commits have replaced."""
        while self._superseded:
            self.place.remove(f"{PRIVATE}/{self._superseded.pop()}")

    @property
    def _along(self) -> str:
        return self.root.attrs["dorkdask_along"]

    def _grid(self, name: str, folder: str = "") -> Grid:
        return Grid.of(self.place, folder + name, self.root.arrays[name])

    def append(self, snapshots: Sequence[Mapping[str, ArrayLike]]) -> None:
        """Write the records of the next snapshots, all of which the next commit reveals."""
        records = {name: [np.asarray(one[name]) for one in snapshots] for name in snapshots[0]}
        records.setdefault("measured_error", [np.asarray(np.nan)] * len(snapshots))
        # A store keeps the variables that it was begun with.
        records = {name: records[name] for name in records if name in self.root.arrays}
        sizes = {self._along: self.count + len(snapshots)}
        if OUTPUT_TIME in records:  # all so far
            times, known = records.pop(OUTPUT_TIME)[-1], self.root.arrays[OUTPUT_TIME]["shape"][0]
            if len(times) > known:
                write_rows(self._grid(OUTPUT_TIME), times[known:], (known,), known)
                sizes[OUTPUT_TIME] = len(times)
        if "singular_values" in records:
            ranks = [len(s) for s in records["singular_values"]]
            known = self.root.arrays["mode"]["shape"][0] if self.count else 0
            sizes["mode"] = max(*ranks, known)
            records["n_modes"] = list(map(np.asarray, ranks))
            if not self.count or sizes["mode"] > known:
                self._grid("mode").write(np.arange(1, sizes["mode"] + 1), (0,))
        for name, values in records.items():
            self._record(name, values, sizes)
        self.count += len(snapshots)
        # These copies are for readers that ignore the root. The next commit mends any that is lost.
        for name, document in self.root.arrays.items():
            dims = document.get("dimension_names") or ()
            shape = [sizes.get(*pair) for pair in zip(dims, document["shape"], strict=True)]
            if sizes.keys() & set(dims):
                document["shape"] = shape
                self.place.write(f"{name}/{DOCUMENT}", json.dumps(document).encode(), durable=False)

    def _record(self, name: str, values: list[np.ndarray], sizes: dict[str, int]) -> None:
        """Add rows to a small variable, whose chunks hold many snapshots."""
        grid, ndim = self._grid(name), values[0].ndim
        if not self._along:
            grid.write(values[0], (0,) * ndim)
            return
        earlier = self.count % grid.chunk[0]
        corner = (self.count - earlier, *(0,) * ndim)
        shape = [sizes["mode"]] if name == "singular_values" else values[0].shape
        rows = np.zeros((earlier + len(values), *shape), grid.dtype)
        if earlier:
            before = grid.read(corner, (earlier, *self.root.arrays[name]["shape"][1:]))
            rows[tuple(map(slice, before.shape))] = before
        for row, value in enumerate(values, start=earlier):
            rows[row, ...][tuple(map(slice, value.shape))] = value
        grid.write(rows, corner)
