"""All that a fit needs in order to go on, in this process or after a kill."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from dask_dclbm.fitting.em import EMRun
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.sizes import SizeTried, best_of_each_size
from dask_dclbm.model.partition import Partition


@dataclass(frozen=True)
class State:
    """The best fit so far, and the position in the fit's list of stages.

    Attributes
    ----------
    round : the rounds that this stage has taken
    failed_rounds : how many of the latest of those added too little
    partition : the best labels of a sample that lacks the held-out events
    kept_round : the round of growth that gave those, if they are finer than the criterion allows
    settled : whether the first moves have chosen both sizes, and left no cluster in pieces
    checked : whether a sample has been searched for clusters that the best fit lacks
    changed : whether the search has replaced the clusters that the fit began with
    fall : the gains before and after an iteration that lowered the bound, if one has
    """

    best: EMRun
    held_out: HeldOutScore
    stage: int = 0
    round: int = 0
    failed_rounds: int = 0
    partition: Partition | None = None
    kept_round: int | None = None
    sizes: tuple[SizeTried, ...] = ()
    n_passes: int = 0
    settled: bool = False
    checked: bool = False
    changed: bool = False
    fall: tuple[float, ...] = ()

    def at_next_stage(self) -> State:
        return replace(self, stage=self.stage + 1, round=0, failed_rounds=0)

    def after_round(self, succeeded: bool) -> State:
        failed_rounds = 0 if succeeded else self.failed_rounds + 1
        return replace(self, round=self.round + 1, failed_rounds=failed_rounds)

    def having_tried(self, sizes: Iterable[SizeTried]) -> State:
        return replace(self, sizes=best_of_each_size([*self.sizes, *sizes]))
