from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_dclbm import InputError, measures
from dask_dclbm.simulation import draw_block_model, paper_mu


def test_the_confusion_matrix_spreads_each_member_by_its_posterior():
    confusion = measures.soft_confusion([0, 0, 1, 1], [[1, 0], [0.5, 0.5], [0, 1], [0.2, 0.8]])
    np.testing.assert_allclose(confusion, [[0.375, 0.125], [0.05, 0.45]])


@given(st.integers(0, 10_000), st.integers(1, 4))
def test_the_rate_is_the_least_over_all_permutations(seed, n_clusters):
    random = np.random.default_rng(seed)
    truth, posterior = (
        random.integers(n_clusters, size=12),
        random.dirichlet([0.5] * n_clusters, 12),
    )
    least = min(
        1 - posterior[np.arange(12), np.array(order)[truth]].mean()
        for order in permutations(range(n_clusters))
    )
    assert measures.misclassification_rate(truth, posterior) == pytest.approx(least, abs=1e-12)


@pytest.mark.parametrize(
    ("fitted", "rate"),
    [([1, 1, 0, 0], 0), ([0, 0, -1, -1], 0.5), ([0, 1, 2, 2], 0.25), ([0] * 4, 0.5), ([-1] * 4, 1)],
)
def test_named_classes_meet_unassigned_members_and_other_numbers_of_clusters(fitted, rate):
    assert measures.misclassification_rate(["ham", "ham", "spam", "spam"], fitted) == rate


def test_canonical_parameters_follow_their_definition_by_expected_cells():
    draw = draw_block_model(40, 50, paper_mu(0.6))
    blocks = np.ix_(draw.row_labels, draw.column_labels)
    means = np.outer(draw.theta, draw.lambda_) * draw.mu[blocks]
    theta, lambda_, mu = measures.canonical_parameters(
        draw.mu, draw.row_labels, draw.column_labels, draw.theta, draw.lambda_
    )
    np.testing.assert_allclose(theta, means.mean(1) / np.sqrt(means.mean()))
    np.testing.assert_allclose(lambda_, means.mean(0) / np.sqrt(means.mean()))
    np.testing.assert_allclose(np.outer(theta, lambda_) * mu[blocks], means)


def test_the_error_of_mu_ignores_the_numbering_of_clusters():
    mu, rows, columns = paper_mu(), np.array([1, 2, 0]), np.array([3, 0, 1, 2])
    fitted = np.empty_like(mu)
    fitted[np.ix_(rows, columns)] = mu + 0.01
    matches = [measures.match_clusters(np.arange(len(side)), side) for side in (rows, columns)]
    assert measures.mu_error(mu, fitted, *matches) == pytest.approx(0.01)


def test_what_cannot_be_compared_is_refused():
    with pytest.raises(InputError, match="3 and 2 entries"):
        measures.soft_confusion([0, 1, 1], [0, 1])
    too_few = measures.match_clusters([0, 1, 2], [0, 1, 1])
    with pytest.raises(InputError, match="have a match"):
        measures.mu_error(np.ones((3, 1)), np.ones((2, 1)), too_few, [0])
