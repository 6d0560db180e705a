from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from dask_dclbm import DCLBM
from dask_dclbm.chunks import Chunk, from_scipy
from dask_dclbm.fitting.em import EMRun
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.held_out import HeldOutCells, HoldOut, is_held_out
from dask_dclbm.fitting.search.growth import LeaveSample
from dask_dclbm.fitting.search.rounds import Rounds
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.simulation import PlantedLog

LOG = PlantedLog(4_000, 400, 4, 4, 120_000)
CELLS = LOG.draw().matrix.astype(float)


def fit(cells, *sizes, start=None, **settings):
    matrix = from_scipy(cells, chunk_nnz=30_000)
    return fit_matrix(matrix, FitSettings(*sizes, **settings), SerialRuntime(), start=start)


def held(cells, share, seed=0):
    return is_held_out(Chunk.of(cells), np.arange(cells.shape[0]), share, seed)


def test_a_share_of_every_row_and_column_is_held_out_and_a_smaller_share_is_part_of_it():
    dense = sp.csr_matrix(np.ones((1_000, 1_000)))
    tenth = held(dense, 0.1).reshape(dense.shape)
    assert all(np.abs(tenth.mean(axis) - 0.1).max() < 0.05 for axis in (0, 1))
    assert tenth.ravel()[held(dense, 0.02)].all()
    assert tenth.ravel()[held(dense, 0.1, seed=1)].mean() < 0.12


@pytest.mark.parametrize("sampled", [False, True])
def test_the_clusters_that_are_scored_owe_nothing_to_the_held_out_cells(
    sampled, request, monkeypatch
):
    if sampled:
        request.getfixturevalue("small_samples")
    scored, leave = [], LeaveSample.step

    def noting(self, state):
        scored.append(state.partition.blocks if sampled else state.best.model.blocks)
        return leave(self, state)

    monkeypatch.setattr(LeaveSample, "step", noting)
    # These cells are too light to be divided, so each is held out whole.
    cells, altered = CELLS.sign(), CELLS.sign()
    altered.data[held(CELLS, 0.1)] = np.random.default_rng(0).uniform(
        0.5, 1.5, held(CELLS, 0.1).sum()
    )
    plain, other = fit(cells, transform="none"), fit(altered, transform="none")
    np.testing.assert_array_equal(*scored)
    assert plain.held_out.score != other.held_out.score
    assert other.model.total_weight == pytest.approx(altered.sum(), rel=1e-6)


def test_the_score_is_what_new_events_of_the_same_log_give():
    events = CELLS.tocoo()
    new = np.random.default_rng(1).random(events.nnz) < 0.2
    model = DCLBM(4, 4).fit(sp.csr_matrix((events.data * ~new, events.coords)))
    lifts = model.mu_[model.row_labels_[events.row[new]], model.column_labels_[events.col[new]]]
    expected = np.average(np.log(lifts), weights=events.data[new])
    assert model.held_out_score_ == pytest.approx(expected, abs=0.04)


def test_clusters_that_are_forced_on_noise_score_nothing():
    noise = PlantedLog(3_000, 600, 1, 1, 60_000, pattern="none").draw().matrix
    score = fit(noise, 8, 8).held_out
    assert score.n_cells > 4_000
    assert not score.exceeds(2)


def test_a_fit_with_no_score_says_why():
    earlier = fit(CELLS, 4, 4)
    for found, cause in (
        (fit(CELLS, 4, 4, search="none"), "Without a search"),
        (fit(CELLS, 4, 4, start=earlier.model), "earlier clusters"),
        (fit(CELLS[:20], 2, 2), "too few cells"),
        (fit(CELLS, 1, 1), "one cluster a side"),
    ):
        assert found.held_out.score is None
        assert cause in found.held_out.reason


@pytest.mark.parametrize("transform", ["auto", "none"])
def test_an_item_with_half_of_the_events_halves_the_score(transform):
    hit = np.random.default_rng(0).poisson(CELLS.sum(1))
    found = fit(sp.hstack([CELLS, sp.csr_matrix(hit.reshape(-1, 1))], "csr"), transform=transform)
    assert found.model.shape[0] == 4
    assert found.held_out.score == pytest.approx(fit(CELLS).held_out.score / 2, abs=0.03)


def test_the_part_of_a_heavy_cell_that_is_held_out_is_unrelated_to_the_rest():
    counts = np.random.default_rng(0).poisson(20, (500, 200))
    chunk = Chunk.of(sp.csr_matrix(counts))
    hold_out = HoldOut(0.1, 0, 1.0, counts.sum(0))
    left, taken = hold_out.split(chunk, np.arange(500), chunk.row_degrees)
    left = left.to_scipy().toarray()
    test = sp.coo_matrix((taken.weights, (taken.rows, taken.columns)), counts.shape).toarray()
    np.testing.assert_allclose(left + test, counts, rtol=1e-6)
    assert test.sum() / counts.sum() == pytest.approx(0.1, abs=0.003)
    assert abs(np.corrcoef(left.ravel(), test.ravel())[0, 1]) < 0.1


def stars_on_noise():
    random = np.random.default_rng(0)
    return sp.random(
        1_000, 300, 0.08, "csr", rng=random, data_rvs=lambda n: random.integers(1, 6, n)
    )


def test_chosen_sizes_that_predict_worse_than_no_clusters_are_given_up():
    found = fit(stars_on_noise(), transform="none")
    assert (found.model.shape, found.held_out.score) == ((1, 1), 0)
    assert "no structure" in found.warnings[0]
    assert "--transform auto" in found.warnings[0]


def test_given_sizes_that_do_not_predict_are_kept_with_a_warning():
    found = fit(stars_on_noise(), 6, 6, transform="none")
    assert found.model.shape == (6, 6)
    assert found.held_out.score < 0
    assert "do not predict held-out events" in found.warnings[0]


def test_a_fit_whose_sizes_change_after_it_was_scored_is_scored_again(monkeypatch):
    def merging(self, state):
        model = state.best.model.merged(np.arange(4) // 2, np.arange(4))
        return replace(state, best=EMRun(model)).at_next_stage()

    before = fit(CELLS, 4, 4).held_out.score
    monkeypatch.setattr(Rounds, "step", merging)
    after = fit(CELLS, max_clusters=4)
    assert after.model.shape == (2, 4)
    assert 0.2 * before < after.held_out.score < 0.7 * before


def test_one_huge_cell_does_not_decide_the_score():
    weights, values = np.append(np.ones(500), 1e6), np.append(np.full(500, 0.3), -5)
    cells = HeldOutCells(np.arange(501), np.arange(501), weights)
    assert cells.mean(values).score == pytest.approx(values.mean())
