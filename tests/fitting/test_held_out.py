import numpy as np
import pytest
import scipy.sparse as sp

from dask_dclbm import DCLBM
from dask_dclbm.chunks import Chunk, from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.held_out import is_held_out
from dask_dclbm.fitting.search.growth import Leave
from dask_dclbm.fitting.settings import FitSettings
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
    scored, leave = [], Leave.step

    def noting(self, state):
        scored.append(state.partition.blocks if sampled else state.best.model.blocks)
        return leave(self, state)

    monkeypatch.setattr(Leave, "step", noting)
    altered = CELLS.copy()
    altered.data[held(CELLS, 0.1)] *= np.random.default_rng(0).uniform(1, 3, held(CELLS, 0.1).sum())
    plain, other = fit(CELLS), fit(altered)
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
