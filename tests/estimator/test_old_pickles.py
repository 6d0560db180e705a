"""Estimators that releases pickled still work.

Each pickle is `DCLBM(2, 3, search="none").fit(X)`. That of a cut is `DCLBM.from_result` of the same
fit, cut to two column clusters.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest

X = np.kron([[5, 0, 1], [1, 4, 0]], np.ones((4, 3), int))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["release_1", "release_2", "release_2_cut"])
def test_an_estimator_of_a_release_predicts_and_fits_again(name):
    estimator = pickle.loads((Path(__file__).parent / "pickles" / f"{name}.pickle").read_bytes())
    labels = [0] * 4 + [1] * 4
    assert estimator.predict(X).tolist() == estimator.cut(2)[0].tolist() == labels
    assert estimator.memberships(X).toarray().argmax(1).tolist() == labels
    assert estimator.set_params(warm_start=True).fit(X).row_labels_.tolist() == labels
