"""Each member's probability of each cluster: as a dense table, or packed into eight bytes."""

from dask_dclbm.model.posteriors.dense import DensePosterior
from dask_dclbm.model.posteriors.packed import PackedPosterior
from dask_dclbm.model.posteriors.protocol import Posterior, batches

__all__ = ["DensePosterior", "PackedPosterior", "Posterior", "batches", "is_large"]

# A dense posterior is too large to hold if it has more members and more values than these.
MANY_MEMBERS, MANY_VALUES = 2**18, 2**25


def is_large(n_members: int, n_clusters: int) -> bool:
    """Tell whether a dense posterior of this shape is more than any process should hold."""
    return n_members > MANY_MEMBERS and n_members * n_clusters > MANY_VALUES
