"""Warm starts on a matrix that is larger than its sample, where passes are what costs."""

import numpy as np
import pytest
import scipy.sparse as sp

from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.model.steps.assignment import RowAssigner
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import SerialRuntime

pytestmark = pytest.mark.usefixtures("small_samples")

ROWS, COLUMNS = np.arange(12_000) % 3, np.arange(300) % 3
RATES = 0.04 + 0.25 * np.eye(3)
CELLS = np.random.default_rng(0).poisson(RATES[ROWS][:, COLUMNS])
AUTO = FitSettings(max_clusters=6)


def fit(cells, settings=AUTO, start=None, **options):
    if start is not None:
        positions = np.arange(cells.shape[1])
        start = start.with_columns(np.where(positions < len(COLUMNS), positions, -1))
    matrix = from_scipy(sp.csr_matrix(cells))
    return fit_matrix(matrix, settings, SerialRuntime(), start=start, **options)


@pytest.fixture
def yesterday():
    return fit(CELLS, FitSettings(3, 3)).model


def more_rows(rates, count):
    return np.vstack([CELLS, np.random.default_rng(1).poisson(rates[COLUMNS], (count, 300))])


def test_more_of_the_same_takes_a_few_passes_and_ends_where_a_cold_fit_does(yesterday):
    cells = more_rows(RATES[0], 100)
    warm, cold = fit(cells, start=yesterday), fit(cells)
    assert warm.model.shape == (3, 3)
    assert warm.n_passes <= 6
    assert warm.gain == pytest.approx(cold.gain, rel=1e-5)


def test_a_start_that_is_at_rest_takes_one_iteration_and_one_that_is_not_goes_on(yesterday):
    settings = FitSettings(3, 3)
    assert fit(CELLS, settings, yesterday).n_passes == 2  # The other one counts the events.
    cells = CELLS.copy()
    cells[:, [0, 1]] = cells[:, [1, 0]]
    assert fit(cells, settings, yesterday).n_passes > 2


def test_a_new_group_of_a_few_rows_is_noticed(yesterday):
    warm = fit(more_rows(np.array([0.3, 0.3, 0.01]), 40), start=yesterday)
    labels = RowAssigner.of(warm.model)(warm.matrix.sources[0].load()).labels
    assert warm.model.shape == (4, 3)
    assert np.mean(labels[-40:] == 3) > 0.9


def test_a_new_group_of_columns_too_quiet_for_the_sample_is_noticed(yesterday):
    rates = np.array([0.003, 0.003, 0.0])[ROWS, None]
    cells = np.hstack([CELLS, np.random.default_rng(1).poisson(rates, (len(ROWS), 30))])
    warm = fit(cells, start=yesterday)
    assert warm.model.shape == (3, 4)
    assert np.mean(warm.model.column_labels[-30:] == 3) > 0.9


def test_a_fit_on_its_cap_looks_for_a_new_group_only_when_it_explains_the_events_worse():
    def with_two_alike(cells):
        return np.vstack([cells, random.poisson((RATES[0] + [0, 0.06, 0])[COLUMNS], (1_500, 300))])

    random, capped = np.random.default_rng(2), FitSettings("auto", 3, max_clusters=4)
    cells = with_two_alike(CELLS)
    yesterday = fit(cells, capped).model
    assert yesterday.shape == (4, 3)
    usual, novel = (
        fit(
            np.vstack([cells, random.poisson(rates[COLUMNS], (300, 300))]),
            capped,
            yesterday,
            unchecked=0,
        )
        for rates in (RATES[1], np.array([0.0, 0.3, 0.3]))
    )
    assert 0 < usual.unchecked < 0.1
    assert usual.n_passes == 2
    assert novel.unchecked == 0
    labels = RowAssigner.of(novel.model)(novel.matrix.sources[0].load()).labels
    assert np.mean(labels[:-300] == np.bincount(labels[-300:]).argmax()) < 0.01
