"""`max_clusters="auto"`: as many clusters as predict held-out events best."""

from functools import partial

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from dask_dclbm import DCLBM
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.em import EMRun
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.plans import dense as memory
from dask_dclbm.fitting.plans.planning import plan_fit
from dask_dclbm.fitting.problems import dense
from dask_dclbm.fitting.problems.base import given_labels
from dask_dclbm.fitting.search.cold_and_warm import Search
from dask_dclbm.fitting.stages.course import Course
from dask_dclbm.fitting.stages.state import State
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.runtime.budget import LIBRARIES, MIB, Budget
from dask_dclbm.simulation import PlantedLog

AUTO = FitSettings(max_clusters="auto")


@pytest.mark.parametrize("large", [False, True])
def test_niches_beyond_the_default_cap_are_found_and_predict_better(
    niches, large, request, monkeypatch
):
    if large:
        request.getfixturevalue("small_samples")
        monkeypatch.setattr(dense, "_COMPACT_TABLE", 0)
    capped, fine = DCLBM().fit(niches), DCLBM(max_clusters="auto").fit(niches)
    assert max(capped.mu_.shape) == 32
    assert all(90 <= size <= (140 if large else 100) for size in fine.mu_.shape)
    assert adjusted_rand_score(np.arange(niches.shape[1]) // 20, fine.column_labels_) > 0.85
    assert fine.held_out_score_ > 1.15 * capped.held_out_score_
    assert fine.converged_
    assert np.all(np.diff(fine.lower_bounds_) >= 0)


@pytest.mark.parametrize(
    "log",
    [
        PlantedLog(6_000, 1_000, 8, 10, 200_000),
        PlantedLog(8_000, 2_000, 45, 45, 400_000),
        PlantedLog(3_000, 600, 1, 1, 60_000, pattern="none"),
    ],
)
def test_planted_sizes_are_chosen_and_no_more(log):
    model = DCLBM(max_clusters="auto").fit(log.draw().matrix)
    assert model.mu_.shape == (log.n_row_clusters, log.n_column_clusters)


def test_one_side_can_grow_far_beyond_the_other():
    rng = np.random.default_rng(0)
    tastes = rng.dirichlet(np.full(8, 0.4), 60)
    counts = rng.poisson(tastes.repeat(20, 0).repeat(40, 1) * 5)
    rows, columns = DCLBM(max_clusters="auto").fit(counts).mu_.shape
    assert rows > 48
    assert columns == 8


def test_the_labels_do_not_depend_on_the_threads(niches):
    one, three = (DCLBM(max_clusters="auto", threads=count).fit(niches) for count in (1, 3))
    assert one.gain_ == three.gain_
    np.testing.assert_array_equal(one.row_labels_, three.row_labels_)


def test_a_side_whose_size_is_given_keeps_it(niches):
    rows, columns = DCLBM(48, max_clusters="auto").fit(niches).mu_.shape
    assert rows == 48
    assert columns > 32


def test_memory_bounds_the_growth_and_the_user_is_told(niches, monkeypatch):
    monkeypatch.setattr(memory, "_PASS_TABLES", 100)
    matrix, runtime = from_scipy(niches), SerialRuntime()
    assert plan_fit(matrix, AUTO, runtime).shape == (1024, 1024)
    runtime.budget = Budget(LIBRARIES + 70 * MIB, 1, share=1)
    assert plan_fit(matrix, AUTO, runtime).shape == (64, 64)
    fit = fit_matrix(matrix, AUTO, runtime)
    assert max(fit.model.shape) == 64
    assert "has room for in this memory" in fit.warnings[-1]


def test_a_warm_start_keeps_its_fine_clusters_and_one_on_the_default_cap_grows(niches):
    matrix, runtime = from_scipy(niches), SerialRuntime()
    fine = fit_matrix(matrix, AUTO, runtime)
    again = fit_matrix(matrix, AUTO, runtime, start=fine.model)
    assert again.model.shape == fine.model.shape
    assert adjusted_rand_score(fine.model.column_labels, again.model.column_labels) > 0.99
    assert not fine.warnings
    capped = fit_matrix(matrix, FitSettings(), runtime).model
    assert min(fit_matrix(matrix, AUTO, runtime, start=capped).model.shape) > 80


@pytest.mark.parametrize(("n_row_clusters", "shape"), [("auto", (3, 4)), (4, (4, 4))])
def test_a_cluster_that_ends_empty_is_dropped_unless_its_size_was_given(
    n_row_clusters, shape, monkeypatch
):
    drawn = PlantedLog(600, 200, 3, 4, 20_000).draw()

    def with_an_empty_cluster_on_each_side(search):
        rows = partial(given_labels, drawn.row_labels + 1)
        model = search._context.problem.from_labels(rows, drawn.column_labels, (4, 5))
        return Course(partial(State, EMRun(model), HeldOutScore()), [])

    monkeypatch.setattr(Search, "cold", with_an_empty_cluster_on_each_side)
    fit = fit_matrix(from_scipy(drawn.matrix), FitSettings(n_row_clusters), SerialRuntime())
    assert fit.model.shape == shape
    assert fit.converged
    assert any("are empty" in text for text in fit.warnings) == (n_row_clusters == 4)
