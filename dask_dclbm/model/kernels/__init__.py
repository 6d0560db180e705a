"""The compiled loops of an iteration.

Every table has one float32 row of `width` values for each matrix row or column, where `width`
is the number of clusters padded to whole vectors (see `padding`).
"""

from dask_dclbm.model.kernels.counting import count_cells, shared_entropy, sum_rows
from dask_dclbm.model.kernels.scattering import (
    UNLIKELY,
    add_to_shares,
    list_likely,
    scatter,
    scatter_cluster,
    share_out,
)
from dask_dclbm.model.kernels.scoring import (
    certain_clusters,
    gather,
    look_up,
    row_posterior,
    softmax,
)

__all__ = [
    "UNLIKELY",
    "add_to_shares",
    "certain_clusters",
    "count_cells",
    "gather",
    "list_likely",
    "look_up",
    "row_posterior",
    "scatter",
    "scatter_cluster",
    "share_out",
    "shared_entropy",
    "softmax",
    "sum_rows",
]
