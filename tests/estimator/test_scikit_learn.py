import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.metrics import adjusted_rand_score, consensus_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from dask_dclbm import DCLBM, InputError
from dask_dclbm.simulation import PlantedLog


@pytest.fixture(scope="module")
def planted():
    return PlantedLog(900, 300, 3, 3, 30_000).draw()


@pytest.fixture(scope="module")
def fitted(planted):
    return DCLBM(3, 3).fit(planted.matrix)


# These two take any estimator with `predict_proba` for a classifier, and read classifier tags
# that it does not have. test_array_types.py holds what they are about.
ONLY_FOR_CLASSIFIERS = dict.fromkeys(
    ["check_estimator_sparse_array", "check_estimator_sparse_matrix"], "assumes a classifier"
)


@parametrize_with_checks(
    [DCLBM(2, 2, search="none")], expected_failed_checks=lambda _: ONLY_FOR_CLASSIFIERS
)
def test_passes_the_estimator_checks(estimator, check):
    check(estimator)


def test_a_clone_and_a_pickle_predict_alike(planted, fitted):
    again = clone(fitted).fit(planted.matrix)
    thawed = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_array_equal(again.row_labels_, fitted.row_labels_)
    np.testing.assert_array_equal(thawed.predict(planted.matrix), fitted.row_labels_)


def test_clusters_texts_in_a_pipeline():
    texts = [
        "tea jam scone " * 3,
        "jam scone tea " * 2,
        "bolt nut screw " * 3,
        "nut screw " * 4,
    ] * 5
    labels = make_pipeline(CountVectorizer(), DCLBM(2, 2)).fit_predict(texts)
    assert adjusted_rand_score([0, 0, 1, 1] * 5, labels) == 1


def test_held_out_scores_prefer_the_planted_size_to_smaller_ones(planted):
    grid = [{"n_row_clusters": [k], "n_column_clusters": [k]} for k in (1, 2, 3)]
    search = GridSearchCV(DCLBM(search="none"), grid, cv=2, refit=False).fit(planted.matrix)
    assert np.all(np.diff(search.cv_results_["mean_test_score"]) > 0)


@pytest.mark.parametrize("corrected", [True, False])
def test_the_score_of_one_cluster_is_the_poisson_log_likelihood(corrected):
    from scipy.stats import poisson

    counts = np.random.default_rng(0).poisson(2, (30, 8))
    means = np.outer(counts.sum(1), counts.sum(0)) / counts.sum() if corrected else counts.mean()
    score = DCLBM(1, 1, degree_corrected=corrected).fit(counts).score(counts)
    assert score == pytest.approx(poisson.logpmf(counts, means).sum(1).mean(), rel=1e-6)


def test_biclusters_are_the_blocks(planted, fitted):
    rows, columns = fitted.get_indices(5)
    assert set(fitted.row_labels_[rows]) == {1}
    assert set(fitted.column_labels_[columns]) == {2}
    np.testing.assert_array_equal(np.flatnonzero(fitted.rows_[5]), rows)
    assert fitted.get_submatrix(5, planted.matrix).shape == fitted.get_shape(5)
    planted_rows, planted_columns = np.divmod(np.arange(9), 3)
    truth = (
        planted_rows[:, None] == planted.row_labels,
        planted_columns[:, None] == planted.column_labels,
    )
    assert consensus_score(fitted.biclusters_, truth) > 0.9


def test_new_columns_are_assigned_as_the_fitted_ones(planted, fitted):
    labels = fitted.predict_columns(planted.matrix[:, :50])
    np.testing.assert_array_equal(labels, fitted.column_labels_[:50])


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"n_row_clusters": 0}, "n_row_clusters"),
        ({"n_row_clusters": 7}, "more clusters than rows"),
        ({"search": "fast"}, "thorough"),
        ({"search": "none"}, "cannot choose"),
        ({"init": ([0, 1], [0])}, "6 whole-number row labels"),
        ({"n_row_clusters": 2, "init": ([0, 1, 2, 0, 0, 0], [0] * 4)}, "from 0 to 1"),
    ],
)
def test_bad_parameters_are_named(parameters, words):
    with pytest.raises(InputError, match=words):
        DCLBM(**parameters).fit(np.ones((6, 4)))


@pytest.mark.parametrize(("value", "word"), [(-1, "Negative"), (np.nan, "NaN"), (np.inf, "inf")])
def test_bad_weights_are_named(value, word):
    with pytest.raises(InputError, match=word):
        DCLBM(1, 1).fit(np.array([[1, value], [2, 3]]))
