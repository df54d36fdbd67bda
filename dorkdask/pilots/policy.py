"""Every threshold that steers a run with pilots, each with its reason.

Work is in the units of `cost_of`, of which a core does about 1e9 in a second. The cases that are
named are those of benchmarks/trust.py.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    """The numbers. A result depends on them, and on no clock."""

    # ---- Witnesses

    most_witnesses: int = 32
    """With so many, the measured error of an ordinary ensemble is good to about a quarter."""
    witness_entries: int = 2**14
    """Witnesses beyond those that were asked for are added up to so many entries of the state."""
    time_dominates: float = 2.0
    """An error of the witnesses so many times that of the rank is blamed on the steps."""
    rare_witnesses: float = 0.25
    """If a larger share of them has large estimates, the fault is common and no pilot mends it."""

    # ---- Promotion

    promotion: float = 10.0
    """A follower whose estimate is so many times `tol` becomes a pilot."""

    # ---- Checks of every member

    routine_check_work: float = 3e7
    """For a residual of all members in a window: about what it costs to build the window."""
    rare_check_work: float = 1e9
    """The same if the model has a rare term. That is all rows of 3,000 members on 10,000 points."""
    least_checked_rows: int = 32
    """However many members there are. A feature of a thirtieth of the grid cannot pass between."""
    most_checked_rows: int = 2**15
    """The modes at these rows travel with each task."""
    rarity_sample: int = 32
    """A term counts as rare if it is flat in a sample about as large as the pilots are."""
    flatness: float = 0.05
    """Flat is three in four members within this share of the largest deviation. A smaller share
    misses bands with long flanks, as in `resonance_in_a_band`."""
    harmless_directions: int = 48
    """Of a residual, at most. Each costs a follower as much as another mode at the checked rows."""
    unusual: float = 3.0
    """A check counts from so many times what the pilots show. Below that the estimator has it."""
    small_ensemble: int = 5000
    """Up to this size, halving the steps of all members costs about as much as building a window.
    Beyond it only members with unusual signs do so, unless the model has events."""
    empty_field: float = 1e10
    """A field that is zero in all pilots is checked as if it were so many times smaller than the
    largest. More would let the rounding errors of the modes count."""
    outlier: float = 10.0
    """A validation member whose error is so many times their median becomes a pilot."""
    doubling_gain: float = 0.5
    """Twice the pilots must leave this share of the validation error, or there are no more."""
    heavy_tail: float = 3.0
    """The pilots hold the extremes, so their norm counts for at most so many times the estimated
    norm of the ensemble."""


POLICY = Policy()
