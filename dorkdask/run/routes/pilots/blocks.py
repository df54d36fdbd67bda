"""One block of followers through one stretch: what it is told, writes and hands back."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ....model import Values
from ....reduced.following import Stretch, follow
from ....store import Writer
from ....tall import dense
from ...process import tuned

Blocks = dict[range, np.ndarray | None]
"""The members of each block, and what they carry if there is no store."""

_WORST = 1024
"""So many of the worst members are remembered, which is more than can be or become pilots."""


@dataclass(frozen=True)
class Order:
    """What all blocks are to do.

    Attributes
    ----------
    before, after
        With a store, the checkpoints that hold what the blocks carry.
    last
        Whether the run ends with it.
    """

    stretch: Stretch
    dtype: np.dtype
    last: bool
    before: str = ""
    after: str = ""


@dataclass(frozen=True)
class Kept:
    """A block after a stretch, where there is no store. `saved` has ``Z`` and the errors."""

    carried: np.ndarray | None
    saved: list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Done:
    """What some blocks hand back.

    Attributes
    ----------
    worst
        The members whose estimated errors were largest, with these.
    grams, squares
        For each snapshot, its `gram`, and the sums of squares of the errors and of the norms.
    """

    blocks: list[range]
    worst: dict[int, float]
    grams: list[np.ndarray]
    squares: np.ndarray
    kept: dict[range, Kept] = field(default_factory=dict)

    @property
    def errors(self) -> np.ndarray:
        """For each snapshot, the estimate of the relative error of all these members together."""
        return np.sqrt(self.squares[:, 0] / self.squares[:, 1])

    @classmethod
    def merged(cls, parts: Sequence["Done"]) -> "Done":
        """As one, whatever the order in which they came."""
        parts = sorted(parts, key=lambda part: part.blocks[0].start)
        worst = sorted((-error, member) for part in parts for member, error in part.worst.items())
        return cls(
            [block for part in parts for block in part.blocks],
            {member: -error for error, member in worst[:_WORST]},
            [sum(more, first) for first, *more in zip(*(p.grams for p in parts), strict=True)],
            np.sum([part.squares for part in parts], axis=0),
            {block: kept for part in parts for block, kept in part.kept.items()},
        )


_FILE = "members-"


def written(writer: Writer, checkpoint: str) -> frozenset[int]:
    """The first members of the blocks that have been through the stretch to a checkpoint."""
    names = writer.holdings(checkpoint)
    return frozenset(int(name.removeprefix(_FILE)) for name in names if name.startswith(_FILE))


def work(
    order: Order, writer: Writer | None, members: range, values: Values, carried: np.ndarray | None
) -> Done:
    """Take one block through the stretch. With a `writer`, its members go to the store.

    There it may be already, from a job that was stopped or a worker that was lost.
    """
    name, stretch = f"{_FILE}{members.start}", order.stretch
    if writer is not None and (arrays := writer.kept(order.after, name, needed=False)):
        return _recalled(members, arrays, len(stretch.snapshots))
    if writer is not None and stretch.start is None:
        carried = writer.kept(order.before, name)["carried"]
    with tuned(), np.errstate(all="ignore"):
        followed = follow(stretch, members, values, carried)
        saved = [(dense.H(z).astype(order.dtype, copy=False), e) for z, e in followed.saved]
        pairs = zip(stretch.snapshots, followed.saved, strict=True)
        grams = [snapshot.gram(z) for snapshot, (z, _) in pairs]
        done = Done([members], followed.worst, grams, followed.squares)
    if writer is None:
        return replace(done, kept={members: Kept(None if order.last else followed.carried, saved)})
    with writer.together() as batch:
        if not writer.count:
            labels = {"member": np.arange(members.start, members.stop), **values}
            batch.write_labels(labels, members.start)
        for index, (Z, errors) in enumerate(saved, writer.count):
            batch.write_at("coefficients", Z, members.start, index)
            batch.write_at("member_error", errors, members.start, index)
    # This comes last, because it says that all the rest is on the disk.
    writer.keep(order.after, name, {"carried": followed.carried, **_arrays(done)})
    return done


def _arrays(done: Done) -> dict[str, np.ndarray]:
    worst = {"worst": np.array(list(done.worst)), "errors": np.array(list(done.worst.values()))}
    return worst | {"squares": done.squares} | {f"gram-{i}": G for i, G in enumerate(done.grams)}


def _recalled(members: range, arrays: dict[str, np.ndarray], snapshots: int) -> Done:
    worst = dict(zip(arrays["worst"].tolist(), arrays["errors"].tolist(), strict=True))
    grams = [arrays[f"gram-{i}"] for i in range(snapshots)]
    return Done([members], worst, grams, arrays["squares"])
