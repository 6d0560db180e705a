"""The entropies from which the cost of merging two clusters follows."""

import numpy as np
from numpy import float32, ndarray

from dask_dclbm.compiling import lean_kernel
from dask_dclbm.model.kernels import vectors as v
from dask_dclbm.model.kernels.common import LOG_LANES
from dask_dclbm.model.kernels.padding import tiled


@lean_kernel
def joint_entropies(
    blocks: ndarray, events: ndarray, some: ndarray, others: ndarray, entropies: ndarray
) -> None:
    """Set `entropies[i]` to that of where the events of `some[i]` and `others[i]` go, together.

    `blocks` (K, width) is padded with zeros to whole tiles, and `events` (K,) are its rows' sums.
    """
    width, tiny = blocks.shape[1], v.splat(1e-30, LOG_LANES)
    for at in range(len(entropies)):
        first, second = some[at], others[at]
        inverse = v.splat(float32(1 / (events[first] + events[second] + 1e-36)), LOG_LANES)
        total = v.splat(0, LOG_LANES)
        for tile in range(0, width, len(LOG_LANES)):
            own = v.load(blocks, first * width + tile, LOG_LANES)
            both = v.add(own, v.load(blocks, second * width + tile, LOG_LANES))
            shares = v.multiply_add(both, inverse, tiny)
            total = v.multiply_add(shares, v.log(shares), total)
        entropies[at] = -v.total(total)


def shared_entropy(posterior: ndarray) -> ndarray:
    """Return, for each pair of clusters, the entropy that is lost if the two become one."""
    wide, count = tiled(posterior), posterior.shape[1]
    lost = np.zeros((count, wide.shape[1]), np.float32)
    _add_shared_entropy(wide, lost)
    return np.add(lost[:, :count], lost[:, :count].T, dtype=np.float64)


@lean_kernel
def _add_shared_entropy(posterior: ndarray, lost: ndarray) -> None:
    """Add a log((a + b) / a) to lost[first, second], for each row's posteriors a and b of those."""
    width = posterior.shape[1]
    for row in range(len(posterior)):
        for first in range(len(lost)):
            share = posterior[row, first]
            if share > 1e-5:
                inverse, one = v.splat(1 / share, LOG_LANES), v.splat(1, LOG_LANES)
                for tile in range(0, width, len(LOG_LANES)):
                    others = v.load(posterior, row * width + tile, LOG_LANES)
                    logs = v.log(v.multiply_add(others, inverse, one))
                    v.add_scaled(lost, first * width + tile, share, logs)
