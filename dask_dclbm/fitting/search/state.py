"""Where a fit stands: all that is needed to go on, in this process or after a kill."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from dask_dclbm.fitting.em import Ascent
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.sizes import SizeTried, best_of_each_size
from dask_dclbm.model.partition import Partition


@dataclass(frozen=True)
class State:
    """The best fit so far, and the place in the fit's list of stages.

    Attributes
    ----------
    round, idle : the rounds of this stage, and the latest of them that did not pay
    partition : the best labels of a sample that lacks the held-out events
    checked : whether a sample has been searched for clusters that the best fit lacks
    """

    best: Ascent
    held_out: HeldOutScore
    stage: int = 0
    round: int = 0
    idle: int = 0
    partition: Partition | None = None
    sizes: tuple[SizeTried, ...] = ()
    n_passes: int = 0
    checked: bool = False

    def at_next_stage(self) -> State:
        return replace(self, stage=self.stage + 1, round=0, idle=0)

    def after_round(self, paid: bool) -> State:
        return replace(self, round=self.round + 1, idle=0 if paid else self.idle + 1)

    def having_tried(self, sizes: Iterable[SizeTried]) -> State:
        return replace(self, sizes=best_of_each_size([*self.sizes, *sizes]))
