"""The constants that steer the search. Effort depends on sizes, not a clock, so fits repeat.

benchmarks/tuning.py switches off each rule in turn, to show what it earns.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Sweeps:
    """How many times all labels are drawn in a move, and how many times the likeliest are taken.

    `smoothing` is the share of a mean cell that is added to each block, so that an empty one can
    fill again. Less of it gives sharper clusters, but needs more sweeps. A `temperature` under 1
    keeps members of one or two events from forming clusters of noise. The labels of a
    `fixed_side` are not drawn.
    """

    after_split: int
    after_merge: int
    greedy: int = 3
    smoothing: float = 0.5
    temperature: float = 0.85
    fixed_side: int | None = None

    def times(self, factor: float) -> "Sweeps":
        """Return these sweeps with more draws."""
        split, merge = (round(factor * count) for count in (self.after_split, self.after_merge))
        return replace(self, after_split=split, after_merge=merge)


@dataclass(frozen=True)
class FineMove:
    """A move of `--max-clusters auto`, in which a merge saves only a share of the penalty.

    Unless it `counts_overlaps`, labels count as certain. Clusters whose members cannot be told
    apart then merge, which most small logs gain by, and logs of many short rows lose by.
    """

    sweeps: Sweeps
    share_of_penalty: float
    counts_overlaps: bool = True


@dataclass(frozen=True)
class Effort:
    """How long rounds of splitting and merging go on.

    Attributes
    ----------
    n_candidates : the moves that a round tries in parallel, if its sample fits in one task
    patience : a stage ends after this many failed rounds in a row, or after `most_rounds`
    budget : rounds count as cheap until rounds × nonzeros × (K + L) passes this
    large_rise : a round that is not cheap fails unless it adds this share of the gain
    fine_rise : a round of growth on a small matrix fails unless it adds this share of the score
    fine_moves : the rounds of growth on a small matrix take these in turn. The first is the usual
        one; the others are kept only where they raise the score
    """

    n_candidates: int
    patience: int
    most_rounds: int
    budget: float
    large_rise: float
    fine_rise: float
    sweeps: Sweeps
    fine_moves: tuple[FineMove, ...]


_FINE_MOVE = FineMove(Sweeps(4, 2, temperature=0.7), 0.2, counts_overlaps=False)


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
        fine_moves=(_FINE_MOVE, replace(_FINE_MOVE, counts_overlaps=True)),
    )
    thorough: Effort = Effort(
        4,
        patience=6,
        most_rounds=40,
        budget=4e8,
        large_rise=1e-3,
        fine_rise=1e-3,
        sweeps=Sweeps(after_split=30, after_merge=60, smoothing=0.1),
        fine_moves=(_FINE_MOVE, FineMove(Sweeps(14, 3, smoothing=0.15), 0.07)),
    )

    # The first sample has at least this many cells, and at least this many for each column.
    sample_cells: int = 2_000_000
    sample_cells_per_column: int = 20
    # The large sample is this many times the first. Hundreds of clusters need more events.
    large_sample: int = 4
    large_sample_if_fine: int = 16
    # Fewer clusters need no large sample if the first has this many cells a row and a column.
    ample_cells: tuple[int, int] = (40, 100)
    # A cluster with fewer rows than this in the first sample may have been missed.
    rows_to_notice: int = 100
    # With many clusters, looking for such a one doubles the time once nonzeros × (K + L) is this.
    most_check_work: float = 1e10

    # The core of a sharded fit has this many columns, or enough for this share of the events.
    core_columns: int = 100_000
    core_events: float = 0.25
    # The optimum of a core, or of a repeat's sample, is only a start, so it has this tolerance.
    core_tol: float = 1e-4
    # A sharded fit is scored after this many iterations. The first places the members outside the
    # core, and a third adds under 1% of the gain.
    scoring_iterations: int = 2

    # Hold out this share of a sample's cells, up to the maximum. With under the minimum, give no
    # score.
    held_out_share: float = 0.1
    most_held_out: int = 200_000
    least_held_out: int = 200
    # A held-out score is better if it is higher by this many standard errors of the difference.
    standard_errors: float = 2.0
    # Chosen clusters are given up if their score is under this and is not clearly above 0.
    negligible_score: float = 0.01
    # A fit is scored again if a side's number of clusters changes by more than this share.
    change_to_score_again: float = 0.1

    # The spectral start makes at most this many clusters a side. Splits find the rest sooner.
    start_size: int = 16
    # Up to this size, Algorithm 1 may find an optimum that the search misses, so it is run too.
    algorithm_1_size: int = 16

    # Labels settle slowly where members have few events. With fewer cells for each member than
    # this, the first moves and those of growth take more sweeps.
    cells_to_settle: float = 30.0
    # The factor of that, times the work of a sweep, is at most that of this many cells.
    cheap_sweep_cells: int = 6_000_000
    # The large sample's first labels settle this long, or any move would seem to improve them.
    settling_sweeps: Sweeps = Sweeps(after_split=0, after_merge=5, greedy=1)
    # EM on all events begins from the mean of these draws, unless the fit is fine-grained.
    leaving_sweeps: Sweeps = Sweeps(after_split=0, after_merge=4, temperature=1.0)
    # The large sample's clusters settle soon after a move.
    large_move: FineMove = FineMove(Sweeps(after_split=3, after_merge=1, greedy=1), 0.1)
    # Few held-out cells give a noisy score, so a small matrix grows until this many rounds fail.
    fine_patience: int = 3
    # A round of growth takes longer in proportion to K + L, once that is over this.
    cheap_clusters: int = 512
    # The criterion takes pieces of true clusters back if it merges under this share of all.
    few_merges: float = 0.25
    # A fine-grained fit of a small matrix ends with the mean of this many draws.
    averaged_sweeps: int = 15
    # The moves that follow the spectral start, besides those in which a side grows much. One more
    # follows if the sweeps are multiplied by more than `slow`.
    first_moves: int = 2
    slow: float = 1.5
    # The direction of a split may be rough, since the sweeps correct it.
    power_iterations: int = 4
    # Merging takes time in the square of the clusters, so splits pass the cap by at most this many.
    overshoot: int = 128
    # A side that has grown by this factor in a move is split again at once.
    keeps_growing: float = 1.5
    # Where rounds are not cheap, a candidate makes this many moves before EM judges it.
    moves_in_a_round: int = 2

    # A user who gives a size expects that many true groups, so the budget is multiplied by this.
    budget_factor_for_given_size: int = 18
    # A deep move ends with this many sweeps at a falling temperature. That begins at this share of
    # the nats that the clusters explain of a mean member.
    annealing_sweeps: int = 15
    temperature_per_nat: float = 0.25
    last_temperature: float = 0.7
    # Given sizes are in doubt if some merge costs under this share of a cluster's mean gain.
    doubtful_merge: float = 0.25

    # EM judges a candidate to this tolerance, or where rounds are not cheap, to the rough one.
    judging_tol: float = 5e-5
    rough_tol: float = 2e-3
    judging_iterations: int = 30
    # A search that chooses more clusters than this on a side, and over this share of its cap, takes
    # no rounds that are not cheap. Its tolerance is this many times the default.
    few_clusters: int = 16
    near_cap: float = 0.92
    many_clusters_tol_factor: float = 400.0
    # It does take them if some merge costs under this share of the penalty that it saves.
    merge_of_pieces: float = 0.7
    # With over this many cells, late iterations are expensive. Many clusters then have that
    # tolerance in any case, and a few have this many times the default.
    many_cells: int = 10_000_000
    many_cells_tol_factor: float = 10.0
    # In a sharded or a fine-grained fit, late iterations cost most and predict no better.
    sharded_tol_factor: float = 1000.0
    fine_tol_factor: float = 4000.0
    # A change to a warm start, or one found in a sample, must add this share of the gain and this
    # many nats, so that chance alone changes nothing.
    clear_rise: float = 4e-4
    clear_nats: float = 10.0
    # A change to a warm start must also add this for each column that it moves to another cluster.
    nats_to_move_a_column: float = 1.0

    # The least and the greatest weight of attributes, and the sweeps after which one is judged.
    attribute_weights: tuple[float, float] = (0.125, 8.0)
    weighing_sweeps: Sweeps = Sweeps(after_split=3, after_merge=3, greedy=1, temperature=0.7)
    # A start from pins holds a table of members × clusters, so it is made for at most this many.
    most_named: int = 64

    # A repeat that searched a sample takes this many iterations on the whole matrix.
    repeat_iterations: int = 2
    # Late iterations take a consensus towards one of many optima, and lose what the repeats share.
    consensus_tol_factor: float = 1000.0
    # A warm start runs the repeats again once this share of the events has changed.
    most_change_for_repeats: float = 0.25

    # A warm start stops after one iteration if that moves the model by less than the share of the
    # events that has changed, up to this. Otherwise its tolerance is this part of that share.
    most_change_to_rest: float = 0.02
    rise_per_change: float = 0.01
    # A warm fit at its cap looks for a new cluster once this share of the events has changed. It
    # looks sooner if its gain has dropped, as a new cluster may gain this many times the drop.
    most_unchecked: float = 0.1
    gain_per_shortfall: float = 8.0


TUNING = Tuning()
