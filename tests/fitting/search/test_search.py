import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from dask_dclbm import DCLBM
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.prepare import prepare
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.fitting.samples.rows import Sampling, hold_sample
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Note
from dask_dclbm.runtime import SerialRuntime, connect
from dask_dclbm.simulation import PlantedLog, draw_block_model, paper_mu


def from_truth(planted, shape):
    init = (planted.row_labels, planted.column_labels)
    return DCLBM(*shape, search="none", init=init).fit(planted.matrix)


@pytest.mark.parametrize("pattern", ["diagonal", "overlapping"])
def test_reaches_the_gain_of_a_fit_from_the_true_labels(pattern):
    planted = PlantedLog(5_000, 1_000, 6, 8, 150_000, pattern=pattern).draw()
    assert DCLBM(6, 8).fit(planted.matrix).gain_ >= 0.999 * from_truth(planted, (6, 8)).gain_


@pytest.mark.usefixtures("small_samples")
def test_a_cluster_too_small_for_the_sample_is_found_on_everything():
    shares = (0.333, 0.333, 0.333, 0.001)
    planted = PlantedLog(40_000, 500, 4, 4, 1_200_000, row_shares=shares).draw()
    model = DCLBM(4, 4).fit(planted.matrix)
    assert np.mean(model.row_labels_[planted.row_labels == 3] == 3) > 0.85
    assert model.gain_ >= 0.9999 * from_truth(planted, (4, 4)).gain_


@pytest.mark.usefixtures("small_samples")
def test_the_papers_start_streams_over_a_matrix_larger_than_its_sample():
    planted = draw_block_model(800, 1000, paper_mu(1.0), seed=1)
    model = DCLBM(3, 4, search="none").fit(planted.matrix)
    assert model.gain_ == pytest.approx(from_truth(planted, (3, 4)).gain_, rel=1e-4)


@pytest.mark.usefixtures("small_samples")
@pytest.mark.parametrize("search", ["none", "quick"])
def test_a_matrix_of_few_long_rows_is_sampled_by_columns(search):
    planted = PlantedLog(60, 5_000, 3, 3, 400_000).draw()
    model = DCLBM(3, 3, search=search).fit(planted.matrix)
    assert adjusted_rand_score(planted.row_labels, model.row_labels_) == 1


def test_emptied_clusters_are_seeded_again():
    planted = PlantedLog(2_000, 400, 4, 4, 80_000).draw()
    model = DCLBM(4, 4, init=(planted.row_labels // 2, planted.column_labels // 2)).fit(
        planted.matrix
    )
    assert adjusted_rand_score(planted.row_labels, model.row_labels_) > 0.97


def test_equal_fits_are_numbered_alike_from_most_events_to_least():
    matrix = PlantedLog(2_000, 400, 4, 4, 80_000).draw().matrix
    first, second = (DCLBM(4, 4, random_state=seed).fit(matrix) for seed in (1, 2))
    np.testing.assert_array_equal(first.row_labels_, second.row_labels_)
    assert np.all(np.diff(np.asarray(matrix.sum(1)).ravel() @ first.row_posterior_) < 0)


def test_thorough_tries_much_more_and_finds_no_less():
    matrix = from_scipy(PlantedLog(500, 100, 3, 3, 10_000).draw().matrix)
    with connect() as runtime:
        quick, thorough = (
            fit_matrix(matrix, FitSettings(3, 3, search=search), runtime)
            for search in ("quick", "thorough")
        )
    assert thorough.n_passes > 5 * quick.n_passes
    assert thorough.gain >= quick.gain * (1 - 1e-5)


@pytest.mark.parametrize("sizes", [("auto", "auto"), (3, "auto"), ("auto", 4)])
def test_auto_finds_the_size_of_the_papers_simulation(sizes):
    model = DCLBM(*sizes).fit(draw_block_model(800, 1000, paper_mu(0.6), seed=2).matrix)
    assert model.mu_.shape == (3, 4)
    assert len(model.sizes_tried_) >= 3
    best = max(model.sizes_tried_, key=lambda size: size["criterion"])
    assert (best["n_row_clusters"], best["n_column_clusters"]) == (3, 4)
    assert best["icl"] < best["criterion"] < model.gain_


def auto(log, **settings):
    with connect() as runtime:
        return fit_matrix(from_scipy(log.draw().matrix), FitSettings(**settings), runtime)


@pytest.mark.parametrize("sampled", [False, True])
def test_auto_grows_to_a_planted_size(sampled, request):
    if sampled:
        request.getfixturevalue("small_samples")
    assert auto(PlantedLog(6_000, 1_000, 8, 10, 200_000)).model.shape == (8, 10)


def test_auto_says_when_there_is_no_structure():
    fit = auto(PlantedLog(3_000, 600, 1, 1, 60_000, pattern="none"))
    assert fit.model.shape == (1, 1)
    assert any("no structure" in warning for warning in fit.warnings)


def test_reaching_the_cap_is_one_calm_note_that_names_the_way_beyond():
    events = []
    matrix = from_scipy(PlantedLog(2_000, 400, 6, 6, 60_000).draw().matrix)
    with connect(progress=events.append) as runtime:
        fit = fit_matrix(matrix, FitSettings(max_clusters=3), runtime)
    (note,) = (event for event in events if isinstance(event, Note))
    assert fit.model.shape == (3, 3)
    assert "--max-clusters auto" in note.text
    assert not note.warning
    assert fit.warnings == (note.text,)


def test_more_clusters_than_the_data_supports_are_all_given_members(niches):
    model = DCLBM(150, 120).fit(niches)
    assert len(set(model.row_labels_)) > 140
    assert len(set(model.column_labels_)) > 110


def test_without_degree_correction_the_search_tells_rows_apart_by_their_activity():
    rows, columns = np.arange(900) % 3, np.arange(300) % 2
    rates = np.array([[0.1, 0.2], [0.3, 0.6], [0.6, 0.1]])
    cells = np.random.default_rng(0).poisson(rates[rows][:, columns])
    model = DCLBM(degree_corrected=False).fit(cells)
    assert model.mu_.shape == (3, 2)
    assert adjusted_rand_score(rows, model.row_labels_) > 0.99


def test_a_warm_start_is_brought_to_the_size_asked_for():
    planted = PlantedLog(2_000, 400, 4, 4, 80_000).draw()
    matrix = from_scipy(planted.matrix)
    with connect() as runtime:
        small = fit_matrix(matrix, FitSettings(2, 6), runtime).model
        warm = fit_matrix(matrix, FitSettings(4, 4), runtime, start=small)
    assert warm.gain >= 0.999 * from_truth(planted, (4, 4)).gain_


def test_a_sample_of_long_rows_has_the_size_of_a_uniform_one():
    matrix, runtime = (
        from_scipy(PlantedLog(60_000, 500, 3, 3, 600_000).draw().matrix),
        SerialRuntime(),
    )
    data = prepare(matrix, FitSettings(), runtime)
    problem = DenseProblem(data.matrix, data.column_degrees, True, runtime)
    uniform = Sampling.of(data.totals, 100_000, 3, seed=0)
    plain, long = (
        hold_sample(problem, sampling).chunk
        for sampling in (uniform, uniform.preferring_long_rows(data.totals))
    )
    assert long.nnz + long.n_rows == pytest.approx(100_000, rel=0.07)
    assert long.nnz / long.n_rows > 2 * plain.nnz / plain.n_rows


def test_a_fit_that_fills_its_cap_stops_sooner_unless_more_is_asked_for(niches):
    noisy = niches[:, ::2]
    quick, exact = (DCLBM(max_clusters=20, tol=tol).fit(noisy) for tol in (1e-6, 9e-7))
    last_rises = [np.diff(model.lower_bounds_)[-1] / model.gain_ for model in (quick, exact)]
    assert quick.converged_
    assert last_rises[1] < 2e-6 < last_rises[0] < 4e-4


@pytest.mark.parametrize("shape", [(12, 15), (28, 31)])
def test_overlapping_clusters_are_not_left_in_pieces(shape):
    planted = PlantedLog(50_000, 10_000, *shape, 1_250_000, pattern="overlapping").draw()
    assert DCLBM().fit(planted.matrix).mu_.shape == shape
