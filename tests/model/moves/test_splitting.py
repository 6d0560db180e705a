import numpy as np
import pytest
import scipy.sparse as sp

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.moves.halving import Direction, members_of, upper_halves

COLUMNS = np.arange(200) % 2


def halves(cells, labels, **options):
    clusters = members_of(labels.astype(np.uint16), np.unique(labels))
    return upper_halves(Chunk.of(sp.csr_matrix(cells)), clusters, Direction(6, 0, **options))


@pytest.mark.parametrize("features", [None, COLUMNS])
@pytest.mark.parametrize("small", [150, 15])
def test_each_cluster_is_cut_between_its_two_tastes_whatever_the_activity(features, small):
    rng = np.random.default_rng(0)
    labels, taste = np.arange(600) % 2, np.arange(600) < 2 * small
    rates = np.where(taste[:, None] == COLUMNS, 0.5, 0.05) * rng.uniform(0.7, 4, (600, 1))
    for cluster, half in enumerate(halves(rng.poisson(rates), labels, features=features)):
        assert set(labels[half]) == {cluster}
        agreement = np.mean((np.isin(np.arange(600), half) == taste)[labels == cluster])
        assert max(agreement, 1 - agreement) > 0.98


def test_equal_members_are_still_cut_in_two():
    (half,) = halves(np.ones((9, 4)), np.zeros(9, int))
    assert 0 < len(half) < 9
