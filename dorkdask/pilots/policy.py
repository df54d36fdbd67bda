"""Every threshold that steers a run with pilots, each with its reason.

Work is in the units of `cost_of`, of which a core does about 1e9 in a second. The cases that are
named are those of benchmarks/trust.py.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    """The numbers. A result depends on them, and on no clock."""

    # ---- Who is a pilot

    least_pilots: int = 18
    """And one more for each number that differs between members, whose extremes they must hold."""
    unseen_inputs: int = 16
    """Noise, or initial states that are given whole, count as so many such numbers."""
    most_first_pilots: int = 64
    """A long vector of parameters mostly has few directions that matter. More can join later."""
    most_pilots: int = 400
    """A model that needs more has no low rank."""
    members_per_pilot: int = 3
    """With fewer, the pilots alone are about as much work as full order."""
    pool: int = 2**18
    """The extremes are sought among so many numbers, which takes milliseconds."""
    bulk: int = 512
    """The other pilots are spread over so many ordinary members and as many outer ones."""
    scouts: int = 128
    """Followers that go with the pilots, so that the saved modes suit more members than these."""
    too_few_pilots: float = 5.0
    """If validation members err so many times more than pilots, more modes will not help."""
    doubling_gain: float = 0.5
    """Twice the pilots must leave this share of the validation error, or there are no more."""
    outlier: float = 10.0
    """A validation member whose error is so many times their median becomes a pilot."""

    # ---- What a window may lose

    most_loss: float = 0.16
    """Of `tol`, while nothing is lost yet. It does not depend on the span, which may be
    extended."""
    payback: float = 1 / 3
    """That falls by this share of the error so far, so that errors level off near half of `tol`."""
    least_loss: float = 0.04
    """Of `tol`. An error that grows is mended by a new start, and not by ever more modes."""
    whole_window: int = 4
    """One with fewer steps may lose less, as frequent snapshots make more of them to add up."""
    unseen_slack: float = 3.0
    """Validation members may lose so many times that, since a quarter of them lie far out."""
    known_slack: float = 2.0
    """At a snapshot the known members, who hold the extremes, may err by so many times `tol`."""
    hopeless: float = 30.0
    """An error of so many times `tol` is not damped by the next snapshot, so the run stops
    early."""
    snapshot_loss: float = 0.1
    """Of `tol`, for the modes that a snapshot drops. It does not add up over time."""
    share_of_rank: float = 0.1
    """At a fixed rank, a window may lose this share of what that rank must."""
    start_accuracy: float = 0.1
    """The terms of `initial` are fitted so much finer, which costs little, as it is done once."""
    finest_accuracy: float = 1e-14
    """Below this, modes are rounding errors."""
    finest_error: float = 3e-13
    """A window's steps and products add so much by rounding."""
    heavy_tail: float = 3.0
    """The pilots hold the extremes, so their norm counts for at most so many times the estimated
    norm of the ensemble (`pareto_source`)."""
    held_row: float = 0.02
    """A row whose rate is under this share of its field's holds a boundary value."""
    rate_members: int = 4
    """Such rows are the same for all members, so a few can find them."""
    held_share: float = 0.25
    """If more of the rows are so slow, they are a region and no boundary."""

    # ---- The search for its modes

    first_accuracy: float = 0.5
    """What a basis leaves out, as a share of what the window may lose. The dynamics double it."""
    loosest_accuracy: float = 5.0
    """Where errors are damped. Beyond this the modes change too much from window to window."""
    aim: float = 0.4
    """The share of the allowed loss that is aimed for, so that the next first try mostly holds. A
    try that does not bring the loss down to this share of the last shows that modes do not help."""
    tightening: tuple[float, float] = (0.02, 0.2)
    """Bounds for the factor of the accuracy after a miss. A milder one often adds no mode."""
    loosening: float = 8.0
    """The most that it grows by in a window. A loss far below the aim is often luck."""
    first_width: int = 48
    """The vectors in a sketch, which are enough for most models that pay."""
    spare: int = 4
    """A sketch has at least so many vectors more than are taken from it, as its last are poor."""
    widening: float = 1.6
    """For a sketch that was too narrow. The steps must then be taken again."""
    widening_ahead: float = 1.4
    """The next sketch has so many times the vectors that were needed, so that this is rare."""
    recorded: int = 14
    """Stages of a window that go into the sketches. Each costs about as much as a stage."""
    thoroughly_recorded: int = 60
    """The same, once a fit has failed."""
    recorded_states: int = 12
    """States at the ends of steps, which are more accurate than those of stages."""

    # ---- Its length

    first_length: int = 5
    """Steps. The start is rough, and short windows need fewer modes."""
    least_steps: int = 3
    """With fewer, entering the window is most of a follower's work."""
    least_stages: int = 30
    """Entering a window and estimating its error cost each follower about three stages."""
    most_steps: int = 48
    """Beyond this the recorded stages lie too far apart."""
    most_stages: int = 300
    """The same for schemes with many stages."""
    most_change: float = 0.5
    """Of the state in a window. A front that moves further needs many more modes."""
    most_change_in_a_loop: float = 1.0
    """Its steps have one stage each, so a window would mostly be its ends (benchmarks/loops.py)."""
    following_per_building: float = 8.0
    """Windows grow until following is so many times the work of building, which then is minor."""
    shortening: int = 3
    """One that loses so many times too much, with any modes, becomes so many times shorter."""
    remainder: float = 0.3
    """A window takes in what is left before a snapshot, if that is under this share of it."""

    # ---- Switches in a term, where its fit is checked at every stage

    near_switch: float = 0.25
    """Rows where pilots come within this share of their range of a switch are checked."""
    rows_at_a_kink: int = 24
    """Of those, beside a kink, where the term is continuous and a row tells of its neighbours."""
    far_switch: float = 2.0
    """Within so many ranges, a rare member may pass it (`overflow_in_few_members`)."""
    rows_before_a_switch: int = 6
    """The nearest of those, which such a member passes first."""

    # ---- Cheaper steps for the followers

    shortcut_worth: tuple[float, float] = (4.0, 40.0)
    """They are sought if following is so many times the work of building: the first number if
    stiffness held the pilots back, and otherwise the second, because the search then mostly
    fails."""
    shortcut_share: float = 0.7
    """Of the work of the pilots' steps. A smaller gain does not repay the search."""
    shortcut_tries: int = 4
    """Each costs about as much as trying a reduced model."""
    spectrum_margin: float = 1.3
    """How far the eigenvalues of a member that was not looked at may lie beyond those that were."""

    # ---- Whether following pays

    building: float = 3e7
    """What a reduced model costs on any grid, mostly in Python's calls."""
    building_each: float = 60.0
    """And for each entry of its sketches, which are factored."""
    stage_calls: float = 3e5
    """Python's calls in a stage of the pilots, with its recording and the control of the step."""
    follower_stage: float = 400.0
    """What a stage typically costs a follower. It favours a scheme with few stages."""
    worth_compiling: float = 5e5
    """Of members times stages times modes. NumPy takes about 4 ms for that, and a run of four such
    windows as long as compiling."""
    grace: float = 6e7
    """Work that is not held against the pilots, because the first windows are short."""
    grace_with_dt: float = 1e9
    """The same if `dt` is given. Full order is then only estimated, and not measured."""
    native_loop: float = 3.0
    """A loop's instructions at full order count so many times, since its tiles outgrow the cache
    and its snapshots must be factored. Then both routes take as long where the run changes over."""
    worth_following: float = 0.5
    """Of the work of full order. Ranks mostly grow, so a smaller gain at the start does not
    last."""
    stake: float = 0.05
    """Of a whole run at full order. Pilots may spend it besides, to get through a rough start."""
    staking_members: int = 500
    """With more, the followers have most of the work, and their rank only grows (`axon`)."""
    worth_at_first: float = 0.8
    """Even with that, following may take no more than this share of full order's work so far."""
    steady_work: float = 0.55
    """The pilots' work on the grid hardly grows with the rank, so only this share of it counts."""
    doubt: float = 0.3
    """From this share of the estimate, full order is measured, since members with steps of their
    own may need far fewer than the pilots."""
    timed_members: int = 8
    """For that. They fill one tile."""

    # ---- Stretches

    stretch_windows: int = 10
    """Followers go through so many as one task. A promotion repeats them."""
    series_bytes: int = 2**14
    """A stretch ends once a member has this much of series, all of which its block holds."""
    stretch_bytes: int = 2**28
    """A stretch ends at a snapshot once its modes take so much."""
    windows_ahead: int = 200
    """The pilots stay so far ahead that a new start mostly comes before followers have done
    much."""
    bytes_ahead: int = 2**26
    """Unless that holds more than this."""

    # ---- Witnesses

    most_witnesses: int = 32
    """With so many, the measured error of an ordinary ensemble is good to about a quarter."""
    witness_entries: int = 2**14
    """Witnesses beyond those that were asked for are added up to so many entries of the state."""
    time_dominates: float = 2**0.5
    """Beyond so many times the error of the rank, the steps have the larger part in theirs."""
    rare_witnesses: float = 0.25
    """If a larger share of them has large estimates, the fault is common and no pilot mends it."""

    # ---- Promotion

    promotion: float = 10.0
    """A follower whose estimate is so many times `tol` becomes a pilot."""
    crowd_promotion: float = 2.0
    """The same, while the estimate of all members together is above `tol` (`pareto_source`)."""
    spoiled: float = 5.0
    """At a fixed rank, there is promotion only if that is so many times the known members'
    error."""
    least_promoted: int = 8
    """In a round there may be so many, or half as many as there are pilots."""
    rounds: int = 5
    """How often a stretch may be repeated. By then there are seven times the pilots."""
    tolerated: float = 2.0
    """Once no more can be promoted, estimates so many times these limits pass, as they err high."""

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


POLICY = Policy()
