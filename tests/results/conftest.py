import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse as sp

from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.public_result import load_result
from dask_dclbm.results import Numbering
from dask_dclbm.results.format.levels import numbered_trees
from dask_dclbm.results.writing.publishing import write_result
from dask_dclbm.runtime import ClusterSettings, connect
from dask_dclbm.simulation import PlantedLog

AWKWARD_IDS = ["007", "NA", "=1+1", "</script><b>", "\x1b[31m", "名前", 'a,"b"\nc']


@pytest.fixture(scope="package")
def runtime():
    with connect(ClusterSettings()) as connected:
        yield connected


@pytest.fixture(scope="package")
def cells():
    """A planted matrix whose last row and last column are empty."""
    drawn = PlantedLog(500, 80, 3, 4, n_events=12_000).draw().matrix
    return sp.block_diag([drawn, sp.csr_matrix((1, 1))], "csr")


@pytest.fixture(scope="package")
def ids(cells):
    return tuple(
        AWKWARD_IDS + [f"{prefix}{at}" for at in range(len(AWKWARD_IDS), length)]
        for prefix, length in zip("ui", cells.shape, strict=True)
    )


@pytest.fixture(scope="package")
def fit_with(cells, ids, runtime):
    matrix = from_scipy(cells, *map(pa.array, ids), chunk_nnz=3000)
    return lambda k=3, **settings: fit_matrix(matrix, FitSettings(k, 4, **settings), runtime)


@pytest.fixture(scope="package")
def fit(fit_with):
    return fit_with()


@pytest.fixture(scope="package")
def result(fit, runtime, tmp_path_factory):
    """A result whose cluster numbers are not their positions. Tests leave it as it is."""
    numbering = Numbering((7, 0, 2), (1, 0, 9, 4), 8, 10)
    folder = tmp_path_factory.mktemp("result")
    write_result(fit, folder, runtime, csv=True, trees=numbered_trees(fit.model, numbering))
    return load_result(folder)


@pytest.fixture
def dense(cells):
    return np.asarray(cells.todense(), float)
