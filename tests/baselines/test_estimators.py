import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from dask_dclbm import DCLBM, InputError
from dask_dclbm.baselines import ProfileLikelihood, SpectralBaseline
from dask_dclbm.baselines.methods import fit_baseline
from dask_dclbm.baselines.profile_likelihood import maximise_profile
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.plans.planning import plan_fit
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.runtime.budget import Budget
from dask_dclbm.simulation import draw_block_model, paper_mu

CLEAR = draw_block_model(90, 120, 0.1 + 0.7 * np.eye(3), distribution="bernoulli", degrees=False)
FAINT = draw_block_model(150, 200, paper_mu()).matrix


@pytest.mark.parametrize(
    "baseline",
    [SpectralBaseline(3, 3), ProfileLikelihood(3, 3), ProfileLikelihood(3, 3, family="bernoulli")],
)
def test_clear_blocks_are_found_and_empty_lines_are_in_none(baseline):
    cells = np.pad(CLEAR.matrix.toarray(), (0, 1))
    fitted = clone(baseline).fit(cells)
    assert adjusted_rand_score(CLEAR.row_labels, fitted.row_labels_[:-1]) == 1
    assert adjusted_rand_score(CLEAR.column_labels, fitted.column_labels_[:-1]) == 1
    assert fitted.row_labels_[-1] == fitted.column_labels_[-1] == -1
    block = cells[fitted.row_labels_ == 1][:, fitted.column_labels_ == 2]
    assert np.array_equal(fitted.get_submatrix(1 * 3 + 2, cells), block)


def test_spectral_labels_are_the_start_of_algorithm_1():
    start = SpectralBaseline(3, 4, random_state=5).fit(FAINT)
    own = DCLBM(3, 4, search="none", max_iter=2, random_state=5)
    given = clone(own).set_params(init=(start.row_labels_, start.column_labels_))
    with pytest.warns(match="converged"):
        assert own.fit(FAINT).gain_ == pytest.approx(given.fit(FAINT).gain_, rel=1e-9)


def test_neither_threads_nor_the_form_of_the_input_change_profile_likelihood():
    alone = maximise_profile(FAINT, (3, 4), n_starts=5, threads=1)
    fitted = ProfileLikelihood(3, 4, n_starts=5).fit(da.from_array(FAINT.toarray(), chunks=40))
    assert np.array_equal(alone.row_labels, fitted.row_labels_)
    assert alone.log_likelihood == fitted.log_likelihood_
    block = FAINT[fitted.row_labels_ == 2][:, fitted.column_labels_ == 1]
    assert fitted.mu_[2, 1] == pytest.approx(block.mean())


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_the_scale_of_the_weights_does_not_change_poisson_labels(scale):
    fitted = ProfileLikelihood(3, 3).fit(CLEAR.matrix * scale)
    assert adjusted_rand_score(CLEAR.row_labels, fitted.row_labels_) == 1


@pytest.mark.parametrize("method", ["spectral", "profile-poisson", "profile-bernoulli"])
def test_a_baseline_is_described_as_a_fit_of_the_transformed_cells(method):
    settings, runtime = FitSettings(3, 3, transform="binary"), SerialRuntime()
    matrix = from_scipy(CLEAR.matrix * 7, chunk_nnz=900)
    fit = fit_baseline(plan_fit(matrix, settings, runtime, method=method), runtime)
    parts = runtime.map_chunks("", lambda chunk, _: fit.labeller(chunk).labels, fit.matrix)
    assert adjusted_rand_score(CLEAR.row_labels, np.concatenate(parts)) == 1
    assert adjusted_rand_score(CLEAR.column_labels, fit.model.column_labels) == 1
    assert fit.model.total_weight == pytest.approx(CLEAR.matrix.nnz)


@pytest.mark.parametrize(
    ("baseline", "cause"),
    [
        (SpectralBaseline("auto", 2), "cannot choose"),
        (ProfileLikelihood(2, "auto"), "cannot choose"),
        (ProfileLikelihood(4, 2), "more clusters than rows"),
        (ProfileLikelihood(family="bernoulli"), "cells of 0 or 1"),
        (ProfileLikelihood(family="normal"), "family"),
        (ProfileLikelihood(n_starts=0), "starts"),
    ],
)
def test_impossible_requests_are_refused(baseline, cause):
    with pytest.raises(InputError, match=cause):
        baseline.fit(sp.csr_matrix(2 * np.eye(3)))


def test_profile_likelihood_refuses_what_does_not_fit_in_memory():
    runtime = SerialRuntime()
    runtime.budget = Budget(10_000, 1)
    with pytest.raises(InputError, match="works in memory"):
        plan_fit(from_scipy(FAINT), FitSettings(3, 4), runtime, method="profile-poisson")
