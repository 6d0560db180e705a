import numpy as np
import pytest
import scipy.sparse as sp

from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model import posteriors


@pytest.fixture
def small_samples(monkeypatch):
    """Make a small matrix larger than its sample."""
    monkeypatch.setitem(vars(TUNING), "sample_cells", 20_000)


@pytest.fixture(scope="session")
def niches():
    """A log of 12 topics, each of 8 niches: finer than the default cap."""
    rng = np.random.default_rng(0)
    rows = rng.integers(5_000, size=100_000)
    span = rng.choice([96, 8, 1], len(rows), p=[0.2, 0.3, 0.5])
    niche = rows % 96 // span * span + rng.integers(span)
    columns = niche * 20 + rng.integers(20, size=len(rows))
    return sp.csr_matrix((np.ones(len(rows)), (rows, columns)))


@pytest.fixture
def shard(monkeypatch):
    """Call this to have later fits of small matrices sharded, with a core of 100 columns."""

    def lower_the_thresholds():
        monkeypatch.setattr(posteriors, "MANY_MEMBERS", 0)
        monkeypatch.setattr(posteriors, "MANY_VALUES", 0)
        monkeypatch.setitem(vars(TUNING), "core_columns", 100)

    return lower_the_thresholds
