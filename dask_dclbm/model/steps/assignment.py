"""Give rows or columns their clusters, from a fitted model or from a stored posterior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import Chunk
from dask_dclbm.model.features import FeatureModel
from dask_dclbm.model.kernels.counting import sum_rows
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import COLUMNS, ROWS
from dask_dclbm.model.posteriors import PackedPosterior, Posterior, batches
from dask_dclbm.model.priors import NEVER
from dask_dclbm.model.steps.dense import DenseStep
from dask_dclbm.model.steps.half_step import HalfStep, normalised
from dask_dclbm.model.steps.packed import PackedStep

# A probability that is more than this many nats under a member's largest is stored as 0.
MOST_EVIDENCE = 30.0


@dataclass(frozen=True)
class Labelling:
    """The clusters of some rows or columns.

    Attributes
    ----------
    labels : (count,) int32; −1 for a member with neither events nor features that the model knows
    probability : (count,) float32, of the label; for −1, the largest cluster's share
    degrees : (count,) float64, in the log's own units where its weights are tempered
    """

    labels: np.ndarray
    probability: np.ndarray
    degrees: np.ndarray


@dataclass(frozen=True)
class Assignment(Labelling):
    """A labelling with its float32 `posterior` (count, clusters), which is the prior for −1.

    `evidence` (count,) is there if the members' former clusters were given: the nats by which the
    label beats that cluster, or NaN where either is −1.
    """

    posterior: np.ndarray
    evidence: np.ndarray | None = None

    @classmethod
    def of_scores(
        cls,
        scores: np.ndarray,
        known: np.ndarray,
        degrees: np.ndarray,
        shares: np.ndarray,
        former: np.ndarray | None = None,
    ) -> Assignment:
        """Normalise padded scores in place. Members that are not `known` get the `shares` (K,)."""
        likeliest, evidence = scores.argmax(1), None
        if former is not None:
            lead = _chosen(scores, likeliest) - _chosen(scores, former.clip(0))
            evidence = np.where(known & (former >= 0), lead, np.nan)
            evidence[evidence > -NEVER / 2] = np.inf  # A pin forbids the former cluster.
        posterior = normalised(scores, known)[0][:, : len(shares)]
        posterior[~known] = shares
        probability = np.where(known, _chosen(scores, likeliest), np.float32(shares.max()))
        labels = np.where(known, likeliest, -1).astype(np.int32)
        return cls(labels, probability, degrees, posterior, evidence)

    @classmethod
    def of_posterior(
        cls, posterior: Posterior, degrees: np.ndarray, former: np.ndarray | None = None
    ) -> Assignment:
        """Read the labels off a posterior that is already known."""
        labels = posterior.labels
        probability = posterior.probability(labels)
        probability[labels < 0] = posterior.background.max()
        evidence = None if former is None else evidence_against(posterior, labels, former)
        return cls(labels, probability, degrees, posterior.toarray(), evidence)


@dataclass(frozen=True)
class RowAssigner:
    """The rows' half-step of one model, prepared once for many chunks. Its result is exact."""

    step: DenseStep | PackedStep
    known_columns: np.ndarray
    shares: np.ndarray
    features: FeatureModel | None = None

    @classmethod
    def of(cls, model: Model) -> RowAssigner:
        step, columns = HalfStep.of(model, ROWS), model.columns
        rest = columns.known, model.pi, model.features[ROWS]
        if isinstance(columns, PackedPosterior):
            return cls(PackedStep.of(step, columns, model.pi), *rest)
        return cls(DenseStep.of(step, columns, model.column_degrees), *rest)

    def __call__(self, chunk: Chunk, former: np.ndarray | None = None) -> Assignment:
        """Assign a chunk's rows, which may have had `former` clusters (rows,)."""
        arrays = chunk.indptr, chunk.indices, chunk.untempered.weights, self.known_columns
        degrees, known = sum_rows(*map(read_only, arrays))
        if self.features and chunk.features:
            known |= self.features.can_place(chunk.features)
        return Assignment.of_scores(self.step.scores(chunk), known, degrees, self.shares, former)


def assign_columns(events: np.ndarray, model: Model, features: Chunk | None = None) -> Assignment:
    """Assign columns that have these events (count, K) in each row cluster, Aᵀq."""
    scores = HalfStep.of(model, COLUMNS).scores(events.astype(np.float32), features)
    degrees = events.sum(1, dtype=np.float64)
    known, of_columns = degrees > 0, model.features[COLUMNS]
    if of_columns and features:
        known |= of_columns.can_place(features)
    return Assignment.of_scores(scores, known, degrees, model.rho)


def evidence_against(posterior: Posterior, labels: np.ndarray, former: np.ndarray) -> np.ndarray:
    """Return `Assignment.evidence` from a posterior, which shows no more than `MOST_EVIDENCE`."""
    evidence = np.where(np.minimum(labels, former) >= 0, np.float32(0), np.nan)
    moved = np.flatnonzero((evidence == 0) & (labels != former))
    for batch in batches(len(moved), len(posterior.background)):
        members = moved[batch]
        own = posterior.take(members)
        odds = own.probability(former[members]) / own.probability(labels[members])
        evidence[members] = -np.log(odds.clip(np.exp(-MOST_EVIDENCE), 1))
    return evidence


def _chosen(table: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Return each member's value for its entry in `clusters`."""
    return np.take_along_axis(table, clusters[:, None], 1)[:, 0]
