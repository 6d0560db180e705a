import numpy as np
import pytest

from dask_dclbm.model.identifiability import identifiability_warnings
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import DensePosterior
from dask_dclbm.simulation import paper_mu

SCALED_ROW = [[9, 1, 3], [1, 9, 2], [18.2, 2, 6]]


def warnings_for(blocks, corrected=True, tied=False):
    blocks = 100 * np.array(blocks, float)
    rows, columns = (50.0 * (blocks.sum(axis) > 0) for axis in (1, 0))
    posterior = DensePosterior.filling(np.eye(len(columns)), columns > 0, columns)
    model = Model(blocks, rows, columns, posterior, blocks.sum(0), corrected, tied=tied)
    return identifiability_warnings(model)


@pytest.mark.parametrize("blocks", [paper_mu(), [[1]], [[5, 1], [0, 0], [1, 5]], np.eye(40) + 0.1])
def test_distinct_and_empty_clusters_pass(blocks):
    assert warnings_for(blocks) == []


@pytest.mark.parametrize(
    ("blocks", "side"), [(SCALED_ROW, "rows"), (np.transpose(SCALED_ROW), "columns")]
)
def test_a_multiple_of_another_cluster_is_named(blocks, side):
    (warning,) = warnings_for(blocks)
    assert f"{side} of μ are nearly proportional (positions 0 and 2)" in warning


def test_without_degree_correction_only_equal_clusters_are_alike():
    assert warnings_for(SCALED_ROW, corrected=False) == []
    assert "nearly equal" in warnings_for([[9, 1], [9, 1]], corrected=False)[0]


def test_tied_clusters_may_differ_on_one_side_alone():
    assert warnings_for(SCALED_ROW, tied=True) == []
    assert len(warnings_for([[1, 2], [2, 4]], tied=True)) == 1
