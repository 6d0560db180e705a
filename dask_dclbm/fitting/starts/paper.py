"""The start of the paper's Algorithm 1, for a matrix of any size."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.fitting.problems.base import Problem, RowLabels, given_labels
from dask_dclbm.fitting.samples.rows import Sample, Sampling, hold_sample
from dask_dclbm.fitting.starts import spectral
from dask_dclbm.fitting.starts.streamed import streamed_start


@dataclass(frozen=True)
class PaperStart:
    """Spectral clustering of each side by itself, into `shape` clusters."""

    problem: Problem
    sampling: Sampling
    shape: tuple[int, int]

    @cached_property
    def sample(self) -> Any:
        """The handle of the sample, which is drawn when it is first needed."""
        return hold_sample(self.problem, self.sampling)

    def labels(self) -> tuple[RowLabels, np.ndarray]:
        """Return a way to label each chunk's rows, and the columns' labels (n,)."""
        problem, seed = self.problem, self.sampling.seed
        if self.shape == (1, 1):
            return _all_in_one, np.where(problem.column_degrees > 0, 0, -1)
        if not self.sampling.is_everything:
            return streamed_start(problem, self.sample, self.shape, seed)
        sides = [(side, count, seed) for side, count in enumerate(self.shape)]
        rows, columns = problem.runtime.map("spectral start", _label_side, sides, self.sample)
        return partial(given_labels, rows), columns


def _all_in_one(loaded: LoadedChunk) -> np.ndarray:
    return np.where(np.diff(loaded.chunk.indptr) > 0, 0, -1)


def _label_side(task: tuple[int, int, int], sample: Sample) -> np.ndarray:
    side, n_clusters, seed = task
    return spectral.paper_side(sample.by_column if side else sample.by_row, n_clusters, seed)
