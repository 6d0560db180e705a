"""The default answer must not depend on the unit of the weights, nor on a few heavy cells."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from dask_dclbm import DCLBM
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.weights import choosing, sample
from dask_dclbm.model.weighting import Weighting
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.simulation import PlantedLog

pytestmark = pytest.mark.filterwarnings("ignore::dask_dclbm.DCLBMWarning")
seeds = st.integers(0, 10_000)
quickly = settings(max_examples=5, deadline=None, derandomize=True)


def planted(seed, size=4, **options):
    log = PlantedLog(1_500, 300, size, size, 45_000, seed=seed, **options).draw()
    return sp.csr_matrix(log.matrix, dtype=float), log.row_labels


def with_weights(cells, weights):
    return sp.csr_matrix((weights, cells.indices, cells.indptr), cells.shape)


def chosen(cells, chunk_nnz=10**6, **options):
    matrix = from_scipy(cells, chunk_nnz=chunk_nnz)
    return choosing.prepare_weighted(
        matrix, FitSettings(**options), SerialRuntime(), None
    ).weighting


@quickly
@given(seeds, st.sampled_from([1e-6, 0.1, 0.37, 2, 5, 1e9]))
def test_a_constant_factor_changes_neither_sizes_nor_clusters(seed, factor):
    cells, truth = planted(seed)
    plain, scaled = DCLBM().fit(cells), DCLBM().fit(factor * cells)
    assert plain.weighting_ == Weighting()
    assert scaled.mu_.shape == (4, 4)
    assert adjusted_rand_score(truth, scaled.row_labels_) > 0.9
    assert adjusted_rand_score(plain.row_labels_, scaled.row_labels_) > 0.995
    assert scaled.gain_ == pytest.approx(plain.gain_, rel=1e-4)


@quickly
@given(seeds, st.sampled_from([1e-3, 100]))
def test_the_unit_of_money_changes_only_the_unit_of_the_choice(seed, factor):
    cells, _ = planted(seed)
    cells = with_weights(cells, cells.data * np.random.default_rng(seed).lognormal(size=cells.nnz))
    dollars, other = chosen(cells), chosen(factor * cells)
    assert dollars.transform == "auto"
    np.testing.assert_allclose(dollars.of(cells.data), other.of(factor * cells.data), rtol=0.02)


NOISE = {
    "stars": lambda random, cells: random.integers(1, 6, cells.nnz),
    "hours": lambda random, cells: random.lognormal(0, 2, cells.nnz),
    "prices": lambda random, cells: cells.data * random.lognormal(1, 1, 500)[cells.indices],
    "tenths": lambda random, cells: cells.data / 10,
}


@pytest.mark.parametrize("kind", NOISE)
@settings(quickly, max_examples=3)
@given(seeds)
def test_noise_with_any_weights_has_one_cluster(kind, seed):
    cells = sp.csr_matrix(PlantedLog(2_000, 500, 1, 1, 30_000, "none", seed=seed).draw().matrix)
    model = DCLBM().fit(with_weights(cells, NOISE[kind](np.random.default_rng(seed), cells) * 1.0))
    assert model.mu_.shape == (1, 1)
    assert model.held_out_score_ == 0


@quickly
@given(seeds, st.integers(1, 6), st.sampled_from([3_000, 1e6]))
def test_bots_that_repeat_one_item_cost_no_cluster(seed, n_bots, repeats):
    cells, truth = planted(seed)
    items = np.random.default_rng(seed).integers(3, size=n_bots)
    bots = sp.csr_matrix((np.full(n_bots, repeats), (range(n_bots), items)), (n_bots, 300))
    model = DCLBM(4, 4).fit(sp.vstack([cells, bots]))
    assert adjusted_rand_score(truth, model.row_labels_[:-n_bots]) > 0.9


def test_a_bot_is_noticed_outside_the_sample(monkeypatch):
    monkeypatch.setattr(sample, "_DRAWN_CELLS", 10_000)
    monkeypatch.setattr(sample, "_ROW_CLUSTERS", 1)
    cells, _ = planted(0)
    with_bot = sp.vstack([cells, sp.csr_matrix(([9_000.0], ([0], [5])), (1, 300))], "csr")
    for seed in range(4):
        assert chosen(cells, seed=seed) == Weighting()
        assert chosen(with_bot, seed=seed).of(np.array([9_000.0])) < 50


@pytest.mark.parametrize("kind", ["stars", "amounts"])
@settings(quickly, max_examples=3)
@given(seeds)
def test_taste_that_lies_only_in_the_weights_of_a_full_matrix_is_found(kind, seed):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(4, size=300), random.integers(4, size=160)
    liked = rows[:, None] == columns
    if kind == "stars":
        cells = np.clip(np.round(2.7 + 0.8 * liked + random.normal(size=liked.shape)), 1, 5)
    else:
        cells = random.gamma(2, 10 + 8 * liked)
    model = DCLBM().fit(cells)
    assert model.mu_.shape == (4, 4)
    assert adjusted_rand_score(rows, model.row_labels_) > 0.9


def test_weights_that_are_heavy_noise_are_played_down():
    cells, truth = planted(0)
    hours = with_weights(cells, np.random.default_rng(0).lognormal(0, 2.5, cells.nnz))
    found, as_given = DCLBM(4, 4).fit(hours), DCLBM(4, 4, weight_transform="none").fit(hours)
    assert found.weighting_.power <= 0.25
    assert adjusted_rand_score(truth, found.row_labels_) > 0.85
    assert adjusted_rand_score(truth, as_given.row_labels_) < 0.5


def test_the_choice_depends_on_neither_the_sizes_nor_the_chunks():
    cells, _ = planted(1)
    cells = with_weights(cells, np.random.default_rng(0).gamma(2, 3, cells.nnz))
    first = chosen(cells)
    assert first.transform == "auto"
    assert first == chosen(cells, n_row_clusters=2, n_column_clusters=30, max_clusters="auto")
    assert first == chosen(cells, chunk_nnz=5_000)


def test_cells_of_0_and_1_are_not_even_sampled(monkeypatch):
    monkeypatch.delattr(choosing, "draw_weight_sample")
    assert chosen(planted(0)[0].sign()) == Weighting()


@pytest.mark.parametrize("options", [{"search": "none"}, {"degree_corrected": False}])
def test_the_papers_algorithm_and_the_classical_model_take_weights_as_they_are(options):
    cells = 5 * planted(0)[0]
    found = DCLBM(4, 4, **options).fit(cells)
    assert found.weighting_ == Weighting()
    assert found.gain_ == DCLBM(4, 4, weight_transform="none", **options).fit(cells).gain_


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.sampled_from([(1, 200), (200, 1), (2, 100), (100, 2), (14, 14)]), seeds)
def test_any_small_matrix_gets_a_usable_weighting(shape, seed):
    random = np.random.default_rng(seed)
    cells = random.choice([0, 0, 1, 2, 0.3, 1e-9, 7e8], shape)
    cells[0, 0] = 4
    evidence = chosen(sp.csr_matrix(cells)).of(cells.ravel())
    assert np.isfinite(evidence).all()
    np.testing.assert_array_equal(evidence > 0, cells.ravel() > 0)


def test_a_warm_start_is_checked_though_its_first_chunks_have_no_events_left(monkeypatch):
    monkeypatch.setattr("dask_dclbm.chunks.HEAD_NNZ", 100)
    cells = 50 * planted(0)[0]
    cells.data[: cells.nnz // 2] = 0
    matrix = from_scipy(cells, chunk_nnz=5_000)
    prepared = choosing.prepare_weighted(matrix, FitSettings(), SerialRuntime(), Weighting())
    assert "too much evidence" in prepared.warnings[0].text


def test_a_toy_matrix_keeps_its_weights_and_so_its_blocks():
    model = DCLBM(2, 2).fit(np.kron(np.eye(2), np.full((2, 2), 5)))
    assert model.weighting_ == Weighting()
    assert adjusted_rand_score([0, 0, 1, 1], model.row_labels_) == 1
