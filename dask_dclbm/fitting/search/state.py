"""Where a fit stands: all that is needed to go on, in this process or after a kill."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

from dask_dclbm.fitting.em import Ascent
from dask_dclbm.fitting.outcome import SizeTried


class Stage(IntEnum):
    """A matrix that is its own sample needs no CHECK. `--search none` has only START and FINISH."""

    START = 0
    SEARCH = 1  # Rounds of split and merge on the sample.
    REFINE = 2  # Iterations on everything.
    CHECK = 3  # Rounds of split and merge on everything.
    FINISH = 4  # Iterations on everything, to the user's tolerance.
    DONE = 5


@dataclass(frozen=True)
class State:
    """`round` counts the rounds of this stage, and `idle` the latest of them that did not pay."""

    stage: Stage
    best: Ascent
    round: int = 0
    idle: int = 0
    sizes: tuple[SizeTried, ...] = ()
    n_passes: int = 0


def best_of_each(sizes: Iterable[SizeTried]) -> tuple[SizeTried, ...]:
    """Keep the best figures for each size, those from all rows before those from the sample."""
    ranked = sorted(sizes, key=lambda size: (not size.sampled, size.criterion))
    best = {(size.n_row_clusters, size.n_column_clusters): size for size in ranked}
    return tuple(best[shape] for shape in sorted(best))
