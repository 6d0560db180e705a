"""A warm start numbers its clusters by the rule of a job."""

import numpy as np
import pytest

from dask_dclbm import DCLBM

TASTES = 0.05 + np.eye(4)


def log_of(tastes, seed):
    """Return 60 rows of each taste, over four groups of 15 columns."""
    return np.random.default_rng(seed).poisson(np.kron(tastes, np.ones((60, 15))))


def test_a_new_cluster_does_not_get_the_number_of_one_that_has_ended():
    both_others = TASTES[0] + TASTES[3]
    model = DCLBM(3, 4, warm_start=True).fit(log_of([both_others, TASTES[1], TASTES[2]], 0))
    first, second, _ = model.row_labels_[::60]
    model.fit(log_of([both_others, TASTES[1], TASTES[3]], 1))
    assert model.row_labels_[::60].tolist() == [first, second, 3]


@pytest.mark.parametrize(("before", "after"), [(4, 2), (2, 4)])
def test_row_clusters_keep_their_numbers_when_column_clusters_merge_or_split(before, after):
    tastes = [[1, 0.5, 0.05, 0.05], [0.05, 0.05, 0.5, 1]]
    model = DCLBM(2, before, warm_start=True).fit(log_of(tastes, 0))
    labels = model.row_labels_
    model.set_params(n_column_clusters=after).fit(log_of(tastes, 1))
    np.testing.assert_array_equal(model.row_labels_, labels)


@pytest.mark.parametrize(
    "later",
    [TASTES * [4, 1, 1, 1], TASTES + 0.5 * np.roll(np.eye(4), 1, axis=1)],
    ids=["some columns become popular", "each cluster gains an interest"],
)
def test_row_clusters_keep_their_numbers_when_their_events_drift(later):
    model = DCLBM(4, 4, warm_start=True).fit(log_of(TASTES + 0.2, 0))
    labels = model.row_labels_
    np.testing.assert_array_equal(model.fit(log_of(later + 0.2, 1)).row_labels_, labels)
