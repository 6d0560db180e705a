"""Variational EM with packed posteriors: a pass over the row chunks, then one over the shards."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import add

import numpy as np

from dask_dclbm.chunks import ChunkedMatrix, LoadedChunk
from dask_dclbm.fitting.em import Problem, given_labels
from dask_dclbm.fitting.prepare import Prepared
from dask_dclbm.fitting.sharded.shards import Sharding, by_column
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import PackedPosterior
from dask_dclbm.model.steps.packed_steps import PackedStep, PackedSums
from dask_dclbm.model.steps.scorers import cluster_scorer, column_scorer
from dask_dclbm.runtime import Runtime

Placing = Callable[[LoadedChunk], tuple[np.ndarray, PackedSums]]


class ShardedProblem(Problem):
    """A matrix whose column step runs on the workers. The shards go below `folder` when needed."""

    def __init__(self, prepared: Prepared, corrected: bool, runtime: Runtime, folder: str) -> None:
        super().__init__(prepared.matrix, prepared.column_degrees, corrected, runtime)
        self._folder = folder

    def iterate(self, model: Model) -> Model:
        """Take the row step, the M step, the column step and the M step again."""
        columns = model.packed_posterior()
        step = PackedStep.of(cluster_scorer(model), columns, model.pi)
        rows, halfway = self._after_rows(model, step, partial(_place, step))
        scorer = column_scorer(halfway, halfway.row_sizes, halfway.blocks.sum(1))
        step = PackedStep.of(scorer, rows, model.rho)
        parts, sums = place_all(partial(_place, step), self._shards, self.runtime)
        (blocks,), sizes = step.totals(sums)
        self.n_passes += 1
        return replace(
            halfway,
            blocks=np.ascontiguousarray(blocks.T),
            column_sizes=sizes,
            column_posterior=PackedPosterior(interleaved(parts), model.rho),
            column_degrees=self.column_degrees,
            column_entropy=float(sums.entropy.value),
        )

    def from_given_labels(
        self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
    ) -> Model:
        """Take the M step for the members that have a label, in one pass."""
        columns = np.where(self.column_degrees > 0, columns, -1)
        sizes = np.bincount(columns[columns >= 0], minlength=shape[1]).astype(np.float64)
        posterior = PackedPosterior.of_labels(columns, sizes / sizes.sum())
        corrected, even = self.degree_corrected, np.ones(shape[0])
        model = Model(np.ones(shape), even, sizes, posterior, self.column_degrees, corrected)
        step = PackedStep.of(cluster_scorer(model), posterior, model.pi)
        return self._after_rows(model, step, partial(_place_as_given, step, rows))[1]

    def _after_rows(
        self, model: Model, step: PackedStep, placing: Placing
    ) -> tuple[PackedPosterior, Model]:
        parts, sums = place_all(placing, self.matrix, self.runtime)
        (blocks,), sizes = step.totals(sums)
        self.n_passes += 1
        after = replace(
            model, blocks=blocks, row_sizes=sizes, row_entropy=float(sums.entropy.value)
        )
        return PackedPosterior(np.concatenate(parts), step.background), after

    @cached_property
    def _shards(self) -> ChunkedMatrix:
        self.n_passes += 1
        sharding = Sharding(by_column, self.matrix.n_columns, self.matrix.n_rows)
        return sharding.write(self.matrix, self._folder, self.runtime)


def place_all(
    placing: Placing, matrix: ChunkedMatrix, runtime: Runtime
) -> tuple[list[np.ndarray], PackedSums]:
    """Return each chunk's packed posterior, in order, and the sums of all."""
    total = runtime.fold("iterate", _add_chunk, add, matrix, placing, report=False)
    return [total.parts[position] for position in range(len(total.parts))], total.sums


def interleaved(parts: list[np.ndarray]) -> np.ndarray:
    """Put the shards' packed posteriors in the order of their members."""
    whole = np.empty(sum(map(len, parts)), np.uint64)
    # A few rows of every shard at a time, which stay in the CPU's cache.
    for start in range(0, len(parts[0]), 2**12):
        block = whole[start * len(parts) : (start + 2**12) * len(parts)]
        for number, part in enumerate(parts):
            block[number :: len(parts)] = part[start : start + 2**12].view(np.uint64)[:, 0]
    return whole[:, None].view(np.uint16)


@dataclass(frozen=True)
class _Placed:
    parts: dict[int, np.ndarray]
    sums: PackedSums

    def __add__(self, other: _Placed) -> _Placed:
        return _Placed(self.parts | other.parts, self.sums + other.sums)


def _add_chunk(total: _Placed | None, loaded: LoadedChunk, placing: Placing) -> _Placed:
    packed, sums = placing(loaded)
    placed = _Placed({loaded.position: packed}, sums)
    return placed if total is None else total + placed


def _place(step: PackedStep, loaded: LoadedChunk) -> tuple[np.ndarray, PackedSums]:
    return step.place(loaded.chunk)


def _place_as_given(
    step: PackedStep, labels: np.ndarray, loaded: LoadedChunk
) -> tuple[np.ndarray, PackedSums]:
    given = PackedPosterior.of_labels(given_labels(labels, loaded), step.background)
    return step.place(loaded.chunk, given.packed)
