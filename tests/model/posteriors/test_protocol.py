"""Every kind of posterior behaves as its table of probabilities does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_dclbm.model.posteriors import DensePosterior, PackedPosterior

pytestmark = pytest.mark.parametrize("kind", [DensePosterior, PackedPosterior])
cases = given(seed=st.integers(0, 2**32), count=st.integers(1, 9))


def example(kind, seed, count):
    random = np.random.default_rng(seed)
    values = random.dirichlet([0.2] * count, 40).astype(np.float32)
    known = (random.random(40) < 0.9) | (np.arange(40) == 3)
    dense = DensePosterior.filling(values, known, random.dirichlet([3] * count))
    return kind.of(dense), dense, random


@cases
def test_converting_keeps_the_labels_and_the_likeliest_probabilities(kind, seed, count):
    posterior, dense, _ = example(kind, seed, count)
    np.testing.assert_array_equal(posterior.labels, dense.labels)
    np.testing.assert_array_equal(posterior.known, dense.labels >= 0)
    np.testing.assert_allclose(posterior.toarray().sum(1), 1, atol=1e-4)
    np.testing.assert_allclose(posterior.toarray()[~dense.known], dense.values[~dense.known], 1e-5)
    labels = dense.labels.clip(0)
    assert np.all(posterior.probability(labels) > dense.probability(labels) - 1e-4)


@cases
def test_sums_and_probabilities_are_those_of_the_table(kind, seed, count):
    posterior, _, random = example(kind, seed, count)
    table, weights, clusters = (
        posterior.toarray(),
        random.random(40),
        random.integers(count, size=40),
    )
    np.testing.assert_allclose(posterior.weighted_sum(weights), weights @ table, atol=1e-4)
    np.testing.assert_allclose(
        posterior.probability(clusters), table[range(40), clusters], atol=1e-5
    )


@cases
def test_regrouping_adds_up_clusters_and_can_keep_the_labels(kind, seed, count):
    posterior, _, random = example(kind, seed, count)
    groups = random.permutation(count) // 3
    merged = posterior.toarray() @ np.eye(groups.max() + 1)[groups]
    np.testing.assert_allclose(posterior.regrouped(groups).toarray(), merged, atol=1e-5)
    kept = posterior.regrouped(groups, keep_labels=True).labels
    np.testing.assert_array_equal(kept, np.append(groups, -1)[posterior.labels])


@cases
def test_position_minus_one_takes_an_unknown_member_and_changes_nothing(kind, seed, count):
    posterior, _, _ = example(kind, seed, count)
    before = posterior.toarray().copy()
    taken = posterior.take(np.array([3, -1]))
    assert taken.labels.tolist() == [posterior.labels[3], -1]
    np.testing.assert_allclose(taken.toarray(), [before[3], posterior.background], atol=1e-6)
    np.testing.assert_array_equal(posterior.toarray(), before)
