"""Count how the repeats divide the clusters of a finished fit, in one pass."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from operator import add

import numpy as np

from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.fitting.outcome import Fit, Labeller
from dask_dclbm.model.partition import COLUMNS, ROWS
from dask_dclbm.model.posteriors import batches
from dask_dclbm.model.repeats.agreement import Agreement, count_votes
from dask_dclbm.model.repeats.repeat import Repeat, Repeats, column_votes
from dask_dclbm.model.repeats.voting import RowVoter
from dask_dclbm.model.trees.building import build_trees
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.pools import one_thread

# Clusters that gain fewer nats than this explain nothing.
_LEAST_GAIN = 1.0


def with_repeats(fit: Fit, fits: Sequence[Repeat], of_consensus: bool, runtime: Runtime) -> Fit:
    """Return the fit with its stability by these repeats. See `Agreement` for `of_consensus`."""
    began, now = time.perf_counter(), datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    with one_thread():
        repeats = Repeats(tuple(fits), _agreements(fit, fits, of_consensus, runtime), now)
    timings = {**fit.timings, "stability": time.perf_counter() - began}
    return replace(fit, repeats=repeats, n_passes=fit.n_passes + 1, timings=timings)


def with_earlier_repeats(fit: Fit, earlier: Repeats, runtime: Runtime) -> Fit:
    """Return a warm fit with its stability by the repeats of the fit that it began from."""
    fit = with_repeats(fit, earlier.fits, earlier.agreements[ROWS].of_consensus, runtime)
    assert fit.repeats is not None
    return replace(fit, repeats=replace(earlier, agreements=fit.repeats.agreements))


def _agreements(
    fit: Fit, repeats: Sequence[Repeat], of_consensus: bool, runtime: Runtime
) -> tuple[Agreement, Agreement]:
    model, labels = fit.model, fit.model.column_labels
    sizes = [[repeat.clusters.shape[side] for repeat in repeats] for side in (ROWS, COLUMNS)]
    job = fit.labeller, RowVoter(repeats, fit.tied_nodes), model.shape[ROWS], sizes[ROWS]
    of_rows = runtime.fold("stability", _add_rows, add, fit.matrix, job)
    of_columns = sum(
        count_votes(
            labels[batch], column_votes(repeats, batch), model.shape[COLUMNS], sizes[COLUMNS]
        )
        for batch in batches(len(labels), len(repeats))
    )
    trees = [build_trees(repeat.clusters) for repeat in repeats]

    def agreement(side: int, counts: np.ndarray) -> Agreement:
        tables = np.split(counts, np.cumsum(sizes[side])[:-1], axis=1)
        own_trees = tuple(pair[side] for pair in trees)
        return Agreement(tuple(tables), own_trees, of_consensus, model.gain < _LEAST_GAIN)

    return agreement(ROWS, of_rows), agreement(COLUMNS, np.asarray(of_columns))


def _add_rows(
    total: np.ndarray | None, loaded: LoadedChunk, job: tuple[Labeller, RowVoter, int, list[int]]
) -> np.ndarray:
    labeller, voter, n_clusters, sizes = job
    counts = count_votes(
        labeller(loaded).labels, voter(loaded.chunk, loaded.first_row), n_clusters, sizes
    )
    return counts if total is None else total + counts
