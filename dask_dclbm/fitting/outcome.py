"""What a fit gives: the model, its record, and a way to label the rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from dask_dclbm.chunks import ChunkedMatrix, LoadedChunk
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.prepare import Prepared, Totals
from dask_dclbm.fitting.sizes import SizeTried
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import Posterior
from dask_dclbm.model.repeats.repeat import Repeats
from dask_dclbm.model.steps.assignment import Assignment, RowAssigner
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Note

T = TypeVar("T")


class Labeller(Protocol):
    """Assigns a chunk's rows. Given their `former` clusters, it adds the evidence against those."""

    def __call__(self, loaded: LoadedChunk, former: np.ndarray | None = None) -> Assignment: ...


@dataclass(frozen=True)
class RowStepLabeller:
    """Takes a last row step, so that the labels are those that `predict` gives."""

    assigner: RowAssigner

    @classmethod
    def of(cls, model: Model) -> RowStepLabeller:
        return cls(RowAssigner.of(model))

    def __call__(self, loaded: LoadedChunk, former: np.ndarray | None = None) -> Assignment:
        return self.assigner(loaded.chunk, former)


@dataclass(frozen=True)
class StoredLabeller:
    """Looks the rows up in a posterior.

    That is one of the rows, in which those with no events are ignored, or one of the `row_nodes`.
    """

    posterior: Posterior
    row_nodes: np.ndarray | None = None

    def __call__(self, loaded: LoadedChunk, former: np.ndarray | None = None) -> Assignment:
        degrees = loaded.chunk.untempered.row_degrees()
        if self.row_nodes is None:
            members = np.where(degrees > 0, loaded.first_row + np.arange(len(degrees)), -1)
        else:
            members = self.row_nodes[loaded.rows]
        return Assignment.of_posterior(self.posterior.take(members), degrees, former)


@dataclass(frozen=True)
class Fit:
    """A fitted model with its record. To get the rows' labels, run `labeller` over `matrix`.

    `unchecked` is the share of the events that has changed since the last check for new clusters.
    `tied_nodes` is as in `Plan`.
    """

    model: Model
    settings: FitSettings
    data: Prepared
    labeller: Labeller
    lower_bounds: tuple[float, ...]
    converged: bool
    n_passes: int
    held_out: HeldOutScore
    findings: tuple[Note, ...] = ()
    sizes: tuple[SizeTried, ...] = ()
    timings: Mapping[str, float] = field(default_factory=dict)
    unchecked: float = 0.0
    repeats: Repeats | None = None
    tied_nodes: np.ndarray | None = None

    @property
    def matrix(self) -> ChunkedMatrix:
        return self.data.matrix

    @property
    def totals(self) -> Totals:
        return self.data.totals

    @property
    def warnings(self) -> tuple[str, ...]:
        """All that the user was told about the data and about the model."""
        return tuple(note.text for note in (*self.data.warnings, *self.findings))

    @property
    def remarks(self) -> tuple[str, ...]:
        """Those of the `warnings` that tell of nothing wrong."""
        notes = (*self.data.warnings, *self.findings)
        return tuple(note.text for note in notes if not note.warning)

    @property
    def lower_bound(self) -> float:
        """The bound of the model. It is the last of `lower_bounds`, unless that one is a fall."""
        return max(self.lower_bounds[-2:])

    @property
    def gain(self) -> float:
        return self.model.gain

    @property
    def n_iter(self) -> int:
        return len(self.lower_bounds)


def apply_labeller(loaded: LoadedChunk, labeller: Callable[[LoadedChunk], T]) -> T:
    """The task of a pass whose shared value is a function of the chunk."""
    return labeller(loaded)
