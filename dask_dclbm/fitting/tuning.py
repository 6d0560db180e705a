"""The constants that steer the search. Effort follows from sizes, never a clock, so fits repeat."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sweeps:
    """How often all labels are drawn in a move, and how often the likeliest are then taken.

    `smoothing` is the share of a mean cell that is added to each block, or an empty one would stay
    empty for ever. Less of it gives sharper clusters, but takes more sweeps to mix.
    """

    after_split: int
    after_merge: int
    greedy: int = 3
    smoothing: float = 0.5


@dataclass(frozen=True)
class Effort:
    """How long rounds of split and merge go on.

    Attributes
    ----------
    n_candidates : candidates in a round, on a sample that is small enough for one task
    patience : rounds in a row that may fail to pay
    most_rounds : of one stage
    budget : the work (see `Tuning.member_work`) that may go into pinning down the optimum
    large_rise : the share of the gain that a round must add beyond the budget
    fine_rise : the share of the held-out score that a round of growth must add on a small matrix
    """

    n_candidates: int
    patience: int
    most_rounds: int
    budget: float
    large_rise: float
    fine_rise: float
    sweeps: Sweeps


@dataclass(frozen=True)
class Tuning:
    """Each value was chosen on the logs of docs/benchmarks.md."""

    quick: Effort = Effort(
        2,
        patience=3,
        most_rounds=12,
        budget=8e6,
        large_rise=0.03,
        fine_rise=5e-3,
        sweeps=Sweeps(after_split=5, after_merge=2),
    )
    thorough: Effort = Effort(
        4,
        patience=6,
        most_rounds=40,
        budget=4e8,
        large_rise=1e-3,
        fine_rise=1e-3,
        sweeps=Sweeps(after_split=30, after_merge=60, smoothing=0.1),
    )

    # The first sample has at least this many cells, and enough to place each column.
    sample_cells: int = 2_000_000
    sample_cells_per_column: int = 20
    # The large sample is so many times the first. Hundreds of clusters need more events.
    large_sample: int = 4
    large_sample_if_fine: int = 16
    # A cluster with fewer rows than this in the first sample may have been missed.
    rows_to_notice: int = 100

    # The core of a sharded fit has so many columns, or as many as have this share of the events.
    core_columns: int = 100_000
    core_events: float = 0.25
    # Its optimum is only a start, so EM on it stops at this tolerance.
    core_tol: float = 1e-4
    # It is scored once EM on all training rows gains under this share; later iterations add little.
    scoring_tol: float = 1e-2

    # The share of a sample's cells that is held out. So many cells are enough, and so few too few.
    held_out_share: float = 0.1
    most_held_out: int = 200_000
    least_held_out: int = 200
    # A held-out score is better if it is higher by so many standard errors of the difference.
    standard_errors: float = 2.0
    # Sizes are not chosen for less than this score, unless it is clearly above 0.
    negligible_score: float = 0.01
    # A fit is scored again if a side's number of clusters changes by more than this share.
    change_to_score_again: float = 0.1

    # The spectral start makes at most so many clusters a side. Splits find the rest sooner.
    start_size: int = 16
    # Up to this size, Algorithm 1 may find an optimum that the search misses, so it is run too.
    algorithm_1_size: int = 16

    # Fine clusters of few events settle slowly, and those of the large sample soon.
    fine_sweeps: Sweeps = Sweeps(after_split=12, after_merge=2)
    large_sweeps: Sweeps = Sweeps(after_split=3, after_merge=1, greedy=1)
    # A split needs only to lean the right way; the sweeps do the rest.
    power_iterations: int = 4
    # Merging takes the square of the clusters in time, so a side overshoots by at most so many.
    overshoot: int = 128
    # A side that has grown by this factor in a move is split again at once.
    keeps_growing: float = 1.5
    # Beyond the budget, a candidate makes so many moves before EM, which costs more, judges it.
    moves_in_a_round: int = 2
    # A round's work is K + L times its cells, where a member counts as so many cells.
    member_work: int = 4

    # Whoever gives a size expects that many true groups, whose optimum deserves more work.
    budget_factor_for_given_size: int = 18
    # Within that budget, a move ends with this many sweeps at a falling temperature. They begin
    # at this share of the nats that the clusters explain of a mean member.
    annealing_sweeps: int = 15
    temperature_per_nat: float = 0.25
    last_temperature: float = 0.7

    # EM judges a candidate to this tolerance, or beyond the budget to the rough one.
    judging_tol: float = 5e-5
    rough_tol: float = 2e-3
    judging_iterations: int = 30
    # Where held-out events have chosen hundreds of clusters, EM creeps on for long and predicts no
    # better for it. Its tolerance is so many times the user's.
    large_tol_factor: float = 1000.0
    # A merge that looks this many times too dear may still pay once EM has moved the members.
    merge_slack: float = 4.0
    # Within its budget, a round pays if it adds this share of the gain.
    small_rise: float = 1e-4
    # A change to a warm start, or one found in a sample, must add this share of the gain and these
    # nats, so that chance alone changes nothing.
    clear_rise: float = 4e-4
    clear_nats: float = 10.0
    # A change to a warm start must also add this for each column that it parts from its fellows.
    nats_to_move_a_column: float = 1.0
    # After a warm start, one iteration is enough if it moves the model by no more than the share of
    # the events that has changed, or than this. Later ones end at this part of that share.
    most_change_to_rest: float = 0.02
    rise_per_change: float = 0.01
    # A warm fit with no place for another cluster looks for one once this share of the events has
    # changed. It looks sooner if it explains them worse, where each nat lost may hide so many.
    most_unchecked: float = 0.1
    gain_per_shortfall: float = 8.0
    # A fit is in doubt if some merge costs under this share of a cluster's mean gain.
    doubtful_merge: float = 0.25


TUNING = Tuning()
