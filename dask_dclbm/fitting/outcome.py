"""What a fit gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from dask_dclbm.chunks import ChunkedMatrix, LoadedChunk
from dask_dclbm.fitting.diagnostics import Findings
from dask_dclbm.fitting.em import given_labels
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.prepare import Prepared, Totals
from dask_dclbm.fitting.sizes import SizeTried
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.steps.assignment import Assignment, RowAssigner, evidence_against
from dask_dclbm.options.settings import FitSettings

T = TypeVar("T")


class Labeller(Protocol):
    """Assigns a chunk's rows. Given their `former` clusters, it adds the evidence against those."""

    def __call__(self, loaded: LoadedChunk, former: np.ndarray | None = None) -> Assignment: ...


@dataclass(frozen=True)
class Fit:
    """A fitted model with its record. Row labels stay in chunks: run `labeller` over `matrix`."""

    model: Model
    settings: FitSettings
    data: Prepared
    labeller: Labeller
    lower_bounds: tuple[float, ...]
    converged: bool
    n_passes: int
    held_out: HeldOutScore
    findings: Findings = field(default_factory=lambda: Findings(()))
    sizes: tuple[SizeTried, ...] = ()
    timings: Mapping[str, float] = field(default_factory=dict)
    unchecked: float = 0.0  # See `Warmth`.

    @property
    def matrix(self) -> ChunkedMatrix:
        return self.data.matrix

    @property
    def totals(self) -> Totals:
        return self.data.totals

    @property
    def warnings(self) -> tuple[str, ...]:
        """All that the user was told about the data and about the model."""
        return self.data.warnings + self.findings.sentences

    @property
    def lower_bound(self) -> float:
        return self.lower_bounds[-1]

    @property
    def gain(self) -> float:
        return self.model.gain

    @property
    def n_iter(self) -> int:
        return len(self.lower_bounds)


def apply_labeller(loaded: LoadedChunk, labeller: Callable[[LoadedChunk], T]) -> T:
    """The task of a pass whose shared value is a function of the chunk."""
    return labeller(loaded)


def label_by_model(
    assigner: RowAssigner, loaded: LoadedChunk, former: np.ndarray | None = None
) -> Assignment:
    """Take a last row step, so that the labels are those that `predict` gives."""
    return assigner(loaded.chunk, former)


def label_as_given(
    labels: np.ndarray, prior: np.ndarray, loaded: LoadedChunk, former: np.ndarray | None = None
) -> Assignment:
    """Give rows the labels that another method found."""
    degrees = loaded.chunk.row_degrees()
    here = np.where(degrees > 0, given_labels(labels, loaded), -1).astype(np.int32)
    posterior = np.vstack([np.eye(len(prior)), prior]).astype(np.float32)[here]
    return assigned_by(posterior, here, degrees, former)


def assigned_by(
    posterior: np.ndarray, labels: np.ndarray, degrees: np.ndarray, former: np.ndarray | None
) -> Assignment:
    """Return the assignment of rows whose labels and posterior (rows, K) are already known."""
    probability = np.where(labels >= 0, posterior[np.arange(len(labels)), labels], posterior.max(1))
    evidence = None if former is None else evidence_against(posterior, labels, former)
    return Assignment(labels, probability, degrees, posterior, evidence)
