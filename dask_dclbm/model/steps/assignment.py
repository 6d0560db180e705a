"""Assign rows or columns with a fitted model, and score rows that it has not seen."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln, logsumexp, xlogy

from dask_dclbm.chunks import Chunk
from dask_dclbm.model import kernels
from dask_dclbm.model.kernels.padding import aligned, lanes_for, padded, read_only
from dask_dclbm.model.parameters import SMALLEST_LIFT, Model
from dask_dclbm.model.posteriors import PackedPosterior, Posterior, runs_of, whole
from dask_dclbm.model.steps.packed_steps import PackedStep
from dask_dclbm.model.steps.scorers import Scorer, cluster_scorer, column_scorer, row_scorer

# A posterior is 0 beyond this many nats from its largest value.
MOST_EVIDENCE = 30.0


@dataclass(frozen=True)
class Labelling:
    """The clusters of some rows or columns.

    Attributes
    ----------
    labels : (count,) int32; −1 with no events that the model knows
    probability : (count,) float32, of the label; of the largest cluster for −1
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


class RowAssigner(Protocol):
    """The row step for a chunk, whose rows may have `former` clusters (rows,)."""

    def __call__(self, chunk: Chunk, former: np.ndarray | None = None) -> Assignment: ...


def row_assigner(model: Model) -> RowAssigner:
    """Return the row step of one model, worked out once for many chunks."""
    if isinstance(model.column_posterior, PackedPosterior):
        step = PackedStep.of(cluster_scorer(model), model.column_posterior, model.pi)
        return partial(_assign_by_packed, step)
    return partial(_assign_by_table, row_scorer(model), model.pi, model.column_degrees > 0)


def _assign_by_table(
    scorer: Scorer,
    prior: np.ndarray,
    known_columns: np.ndarray,
    chunk: Chunk,
    former: np.ndarray | None = None,
) -> Assignment:
    arrays = chunk.indptr, chunk.indices, chunk.untempered.weights, known_columns
    degrees, known = kernels.sum_rows(*map(read_only, arrays))
    return _assignment(_scores(chunk, scorer), known, degrees, prior, former)


def _assign_by_packed(
    step: PackedStep, chunk: Chunk, former: np.ndarray | None = None
) -> Assignment:
    degrees = chunk.untempered.row_degrees()
    return _assignment(*step.scores(chunk), degrees, step.background, former)


def product(chunk: Chunk, table: np.ndarray) -> np.ndarray:
    """Return A @ table in float32, for a table (n, width) that is already padded."""
    width = table.shape[1]
    return _scores(chunk, Scorer(table, np.zeros(width, np.float32), width))


def row_scores(chunk: Chunk, model: Model) -> np.ndarray:
    """Return the log of each row's posterior (rows, K), but for a term that is the row's own."""
    return _scores(chunk, row_scorer(model))[:, : model.shape[0]]


def _scores(chunk: Chunk, scorer: Scorer) -> np.ndarray:
    table, bias, width = aligned(scorer.table), np.array(scorer.bias), len(scorer.bias)
    values, degrees = np.empty((chunk.n_rows, width), np.float32), np.empty(chunk.n_rows, "f4")
    for rows, cells in scorer.slices(chunk):
        kernels.gather(*cells, table, bias, values[rows], degrees[rows], lanes_for(width))
    return values


def row_profiles(chunk: Chunk, model: Model) -> np.ndarray:
    """Return each row's events in each column cluster, A r, of shape (rows, L)."""
    table = padded(whole(model.column_posterior))
    table[model.column_degrees == 0] = 0
    return product(chunk, table)[:, : model.shape[1]]


def assign_rows(chunk: Chunk, model: Model) -> Assignment:
    """Take the row step for a chunk whose columns are the model's."""
    return row_assigner(model)(chunk)


def assign_columns(events: np.ndarray, model: Model) -> Assignment:
    """Take the column step for columns with these events (count, K) in each row cluster, Aᵀq."""
    scorer = column_scorer(model, model.row_sizes, model.blocks.sum(1))
    scores = events.astype(np.float32) @ scorer.table + scorer.bias
    degrees = events.sum(1, dtype=np.float64)
    return _assignment(scores, degrees > 0, degrees, model.rho)


def _assignment(
    scores: np.ndarray,
    known: np.ndarray,
    degrees: np.ndarray,
    prior: np.ndarray,
    former: np.ndarray | None = None,
) -> Assignment:
    width, evidence = scores.shape[1], None
    if former is not None:
        own = np.take_along_axis(scores, former[:, None].clip(0), 1)[:, 0]
        evidence = np.where(known & (former >= 0), scores.max(1) - own, np.nan)
    kernels.softmax(scores, known.astype(np.float32), np.zeros((2, width)), lanes_for(width))
    posterior = scores[:, : len(prior)]
    posterior[~known] = prior
    likeliest = scores.argmax(1)
    probability = np.take_along_axis(scores, likeliest[:, None], 1)[:, 0]
    labels = np.where(known, likeliest, -1).astype(np.int32)
    return Assignment(labels, probability, degrees, posterior, evidence)


def evidence_against(posterior: Posterior, labels: np.ndarray, former: np.ndarray) -> np.ndarray:
    """Return `Assignment.evidence` from a posterior, which shows no more than `MOST_EVIDENCE`."""
    evidence = np.where(np.minimum(labels, former) >= 0, np.float32(0), np.nan)
    moved = np.flatnonzero((evidence == 0) & (labels != former))
    for run in runs_of(len(moved), int(max(labels.max(initial=0), former.max(initial=0))) + 1):
        members = moved[run]
        some, lines = whole(posterior, members), np.arange(len(members))
        odds = some[lines, former[members]] / some[lines, labels[members]]
        evidence[members] = -np.log(odds.clip(np.exp(-MOST_EVIDENCE), 1))
    return evidence


@dataclass(frozen=True)
class Likelihood:
    """Gives the log-probability of rows' events in the columns that a model knows.

    Both the row's cluster and the columns' are summed out, so the figure is a true probability
    whatever K and L are. With degree correction, θ is the row's own estimate. `popularity` (n,)
    adds up to 1, and `rates` (K,) are what each cluster expects for each unit of activity.
    """

    model: Model
    popularity: np.ndarray
    rates: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "Likelihood":
        popularity = model.column_degrees if model.degree_corrected else model.column_degrees > 0
        popularity, posterior = popularity / popularity.sum(), model.column_posterior
        if isinstance(posterior, PackedPosterior):
            return cls(model, popularity, model.lift @ posterior.weighted_sum(popularity))
        return cls(model, popularity, model.lift @ (popularity @ posterior))

    def __call__(self, chunk: Chunk) -> np.ndarray:
        """Return (rows,) the log-probability of each row."""
        model, chunk = self.model, chunk.keeping(self.popularity[chunk.indices] > 0)
        degrees = chunk.row_degrees()
        mean_degree = model.total_weight / model.row_sizes.sum()
        activity = degrees if model.degree_corrected else np.full(len(degrees), mean_degree)
        by_cluster = -np.outer(activity, self.rates)
        used, places = np.unique(chunk.indices, return_inverse=True)
        shape = chunk.n_rows, len(used)
        cells = sp.csr_matrix(
            (chunk.weights.astype(np.float64), places, chunk.indptr), shape
        ).tocsc()
        for run in runs_of(len(used), max(model.shape)):
            lift = np.maximum(
                whole(model.column_posterior, used[run]) @ model.lift.T, SMALLEST_LIFT
            )
            rates = np.maximum(lift * self.popularity[used[run], None], 1e-300)
            by_cluster += cells[:, run] @ np.log(rates)
        factorials = replace(
            chunk, weights=gammaln(np.add(chunk.weights, 1, dtype=float))
        ).row_degrees()
        return logsumexp(by_cluster, axis=1, b=model.pi) + xlogy(degrees, activity) - factorials
