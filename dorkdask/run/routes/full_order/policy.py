"""Every threshold that steers the route at full order, each with its reason.

Work is in the units of `cost_of`, of which a core does about 1e9 in a second.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    """The numbers. A result depends on them, and on no clock."""

    # ---- The choice between this route and pilots

    least_for_pilots: float = 3e8
    """Pilots take about half of this on any grid, and a third of it to find that they cannot
    pay."""
    least_evaluations: float = 30
    """Hardly any member costs less natively than so many evaluations do in NumPy."""

    # ---- Small states

    few_rows: int = 30
    """Up to so many are more likely unknowns of their own, in any units, than points of a grid. A
    few modes would save little, so each row is kept to its own size."""

    # ---- Blocks

    block_bytes: int = 2**23
    """A block of `monte_carlo` is a chunk of the store, and readers like these about so large."""
    least_members: int = 128
    """In a smaller block the last lanes idle too long, and factoring it costs more than its
    steps."""
    least_with_outputs: int = 2048
    """Closing in on a kink or a stop takes Python the same time for any number of members."""
    enough_blocks: int = 64
    """To keep a cluster busy. There are more only where blocks would be too large."""
    few_blocks: int = 4
    """Even a small ensemble has so many, for the cores of a laptop."""
    lanes: int = 8
    """A block has a multiple of this, which fills the tiles of most CPUs."""
    block_copies: int = 12
    """A step holds about so many arrays of the size of its block."""

    # ---- The trial of a small ensemble, which NumPy may finish before LLVM has compiled it

    trial_members: int = 200
    """Beyond this, a rehearsal costs less than starting again with finer steps would."""
    trial_entries: int = 2**16
    """Up to so many in all members, a step in NumPy costs little more than its calls."""
    trial_work: float = 8e7
    """The witnesses may do this before the run turns native.

    Compiling takes about twice as long.
    """

    # ---- The rehearsal and the witnesses

    rehearsal_share: int = 48
    """One member in so many rehearses. Each runs about five times, so that is a tenth of a run."""
    most_rehearsing: int = 24
    """With so many the error is known to a third, even where members pass jumps."""
    rehearsal_times: int = 8
    """The snapshots at which it is judged. Steps that end at more of them only err less."""
    witness_share: int = 96
    """Native witnesses are added up to one in so many members, which costs under 3% of a run."""
    most_witnesses: int = 32
    """With so many, the measured error of an ordinary ensemble is good to about a quarter."""
    outlier: float = 8
    """So many median distances from the median are over five standard deviations of a bell."""
    outlier_share: int = 64
    """About one member in so many is run again as an outlier, at most, for 3% of the work."""


POLICY = Policy()
