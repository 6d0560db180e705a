"""What pins and attributes do to a model besides its E steps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import COLUMNS, SIDES
from dask_dclbm.model.posteriors import DensePosterior, PackedPosterior, batches


def with_cluster_for_each_name(model: Model, most_clusters: tuple[int, int]) -> Model:
    """Halve each cluster in which several names have most of their members.

    That stops at `most_clusters`, unless there are still fewer clusters than names.
    """
    for side in SIDES:
        while (features := model.features[side]) and features.vocabulary.pins:
            names = np.flatnonzero(features.pin_counts.any(1))
            homes = features.pin_counts[names].argmax(1)
            is_shared = np.bincount(homes, minlength=1)[homes] > 1
            if not is_shared.any() or model.shape[side] >= max(most_clusters[side], len(names)):
                break
            model = _halved(model, side, homes[is_shared][-1], names[is_shared][-1])
    return model


def with_idle_columns_placed(model: Model, features: Chunk | None) -> Model:
    """Give the columns that have `features` but no events their prior as their posterior."""
    of_columns = model.features[COLUMNS]
    if not (of_columns and features):
        return model
    idle = np.flatnonzero(of_columns.can_place(features) & (model.column_degrees == 0))
    columns, prior = model.columns.take(np.arange(len(model.columns))), model.log_prior(COLUMNS)
    for batch in batches(len(idle), model.shape[COLUMNS]):
        some = idle[batch]
        ((_, scores),) = prior.in_batches(len(some), features.take(some))
        values = softmax(np.broadcast_to(scores, (len(some), scores.shape[1])), 1).astype(
            np.float32
        )
        if isinstance(columns, DensePosterior):
            columns.values[some], columns.known[some] = values, True
        elif isinstance(columns, PackedPosterior):
            placed = DensePosterior(values, np.ones(len(some), bool), columns.background)
            columns.packed[some] = PackedPosterior.of(placed).packed
    return replace(model, columns=columns)


def _halved(model: Model, side: int, cluster: int, name: int) -> Model:
    """Return the model with a copy of one cluster at the end, which bears the `name`."""
    count, features = model.shape[side], model.features[side]
    assert features is not None
    shares = np.eye(count, count + 1)
    shares[cluster, [cluster, count]] = 0.5
    counts, n_values = features.counts @ shares, features.vocabulary.n_values
    counts[n_values:, count], counts[n_values + name] = 0, 0
    counts[n_values + name, count] = features.pin_counts[name].sum()
    model = model.with_features(side, features.with_counts(counts))
    if side != COLUMNS:
        return replace(model, blocks=shares.T @ model.blocks, row_sizes=model.row_sizes @ shares)
    sizes, columns = model.column_sizes @ shares, model.columns
    if isinstance(columns, PackedPosterior):
        packed = columns.packed.copy()
        packed[np.flatnonzero(packed[:, 0] == cluster)[::2], 0] = count
        columns = PackedPosterior(packed, sizes / sizes.sum())
    else:
        values = columns.toarray() @ shares.astype(np.float32)
        columns = DensePosterior.filling(values, columns.known, sizes)
    return replace(model, blocks=model.blocks @ shares, column_sizes=sizes, columns=columns)
