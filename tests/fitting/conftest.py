import pytest

from dask_dclbm.fitting import sample


@pytest.fixture
def small_samples(monkeypatch):
    """Make a small matrix larger than its sample."""
    monkeypatch.setattr(sample, "LEAST_CELLS", 20_000)
