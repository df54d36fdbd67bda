"""One block of followers through one stretch: what it is told, writes and hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....model import Values
from ....outputs import Tallied
from ....reduced.following import Stretch, follow
from ....store import Sink
from ....tall import dense
from ...process import tuned
from ..in_blocks import file_of, write_labels
from .tallying import BlockTally, Tallying

_WORST = 1024
"""So many of the worst members are remembered, which is more than can be or become pilots."""


@dataclass(frozen=True)
class Followed:
    """What some blocks hand back.

    Attributes
    ----------
    worst
        The members whose estimated errors were largest, with these.
    grams, squares
        For each snapshot, its `gram`, and the sums of squares of the errors and of the norms.
    watched, ratios
        The outputs of the witnesses, and the sum of squares and the largest of all members' errors
        of interpolation, over their allowance.
    """

    worst: dict[int, float]
    grams: list[np.ndarray]
    squares: np.ndarray
    watched: Tallied | None = None
    ratios: tuple[float, float] = (0.0, 0.0)

    @property
    def errors(self) -> np.ndarray:
        """For each snapshot, the estimate of the relative error of all these members together."""
        return np.sqrt(self.squares[:, 0] / self.squares[:, 1])

    @classmethod
    def merged(cls, blocks: Mapping[range, "Followed"]) -> "Followed":
        """As one, whatever the order in which they came."""
        parts = [blocks[block] for block in sorted(blocks, key=lambda block: block.start)]
        worst = sorted((-error, member) for part in parts for member, error in part.worst.items())
        return cls(
            {member: -error for error, member in worst[:_WORST]},
            [sum(more, first) for first, *more in zip(*(p.grams for p in parts), strict=True)],
            np.sum([part.squares for part in parts], axis=0),
            Tallied.joined(watched)
            if (watched := [p.watched for p in parts if p.watched])
            else None,
            (sum(part.ratios[0] for part in parts), max(part.ratios[1] for part in parts)),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        worst = {"worst": np.array(list(self.worst)), "errors": np.array(list(self.worst.values()))}
        grams = {f"gram-{i}": gram for i, gram in enumerate(self.grams)}
        outputs = self.watched and self.watched.arrays("watched:") | {
            "ratios": np.array(self.ratios)
        }
        return worst | {"squares": self.squares} | grams | (outputs or {})

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray], snapshots: int) -> "Followed":
        """The reverse."""
        worst = dict(zip(arrays["worst"].tolist(), arrays["errors"].tolist(), strict=True))
        done = cls(worst, [arrays[f"gram-{i}"] for i in range(snapshots)], arrays["squares"])
        if "ratios" not in arrays:
            return done
        squares, largest = arrays["ratios"].tolist()
        return replace(
            done, watched=Tallied.restored(arrays, "watched:"), ratios=(squares, largest)
        )


@dataclass(frozen=True)
class Following:
    """The `BlockTask`. What a block carries is in the checkpoints `before` and `after`.

    It may be in the second already, from a job that was stopped or a worker that was lost.
    """

    stretch: Stretch
    dtype: np.dtype
    before: str
    after: str
    ends_the_run: bool
    tallying: Tallying | None = None

    def reads(self, block: range) -> Sequence[tuple[str, str]]:
        return [(self.before, file_of(block))]

    def __call__(
        self, sink: Sink, block: range, values: Values, pause: Callable[[], bool]
    ) -> Followed:
        name, stretch = file_of(block), self.stretch
        if arrays := sink.kept(self.after, name, needed=False):
            return Followed.of(arrays, len(stretch.snapshots))
        before = sink.kept(self.before, name) if stretch.start is None else {}
        tally = BlockTally(self.tallying, block, before) if self.tallying else None
        with tuned(), np.errstate(all="ignore"):
            followed = follow(stretch, block, values, before.get("carried"), tally)
            saved = [(dense.H(z).astype(self.dtype, copy=False), e) for z, e in followed.saved]
            pairs = zip(stretch.snapshots, followed.saved, strict=True)
            grams = [snapshot.gram(z) for snapshot, (z, _) in pairs]
            done = Followed(followed.worst, grams, followed.squares)
        with sink.together() as batch:
            write_labels(batch, block, values)
            for index, (Z, errors) in enumerate(saved, sink.count):
                batch.write_at("coefficients", Z, block.start, index)
                batch.write_at("member_error", errors, block.start, index)
        if tally is not None:
            ratios = np.minimum(tally.ratios, 1e9)
            done = replace(
                done, watched=tally.write(sink), ratios=(float(ratios @ ratios), ratios.max())
            )
        if sink.durable or not self.ends_the_run:
            # This comes last, because it says that all the rest is on the disk.
            kept = {"carried": followed.carried} | (tally.kept if tally else {})
            sink.keep(self.after, name, kept | done.arrays())
        return done
