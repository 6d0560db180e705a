"""A posterior as a table of members × clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dask_dclbm.model.posteriors.protocol import Posterior, batches


@dataclass(frozen=True, eq=False)
class DensePosterior:
    """A `Posterior` that holds every probability, as float32 `values` (members, clusters)."""

    values: np.ndarray
    known: np.ndarray
    background: np.ndarray

    @classmethod
    def of(cls, posterior: Posterior) -> DensePosterior:
        """Convert a posterior of any kind."""
        return cls(posterior.toarray(), posterior.known, posterior.background)

    @classmethod
    def filling(cls, values: np.ndarray, known: np.ndarray, sizes: np.ndarray) -> DensePosterior:
        """Wrap `values`, and overwrite the unknown members' with the shares of `sizes`."""
        background = sizes / sizes.sum()
        values[np.flatnonzero(~known)] = background
        return cls(values, known, background)

    @property
    def labels(self) -> np.ndarray:
        return np.where(self.known, self.values.argmax(1), -1).astype(np.int32)

    def __len__(self) -> int:
        return len(self.values)

    def take(self, members: np.ndarray | slice) -> DensePosterior:
        values, known = self.values[members], self.known[members]
        if isinstance(members, np.ndarray):
            values[members < 0], known[members < 0] = self.background, False
        return DensePosterior(values, known, self.background)

    def probability(self, clusters: np.ndarray) -> np.ndarray:
        return np.take_along_axis(self.values, clusters[:, None], 1)[:, 0]

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        return weights.astype(np.float64, copy=False) @ self.values

    def weighted_sums(self, weights: sp.csr_matrix) -> np.ndarray:
        sums = np.zeros((weights.shape[1], self.values.shape[1]))
        for batch in batches(*self.values.shape):
            sums += weights[batch].T @ self.values[batch].astype(np.float64)
        return sums

    def regrouped(self, groups: np.ndarray, keep_labels: bool = False) -> DensePosterior:
        certain = np.eye(groups.max() + 1, dtype=np.float32)
        values = self.values @ certain[groups]
        if keep_labels:
            labels = groups[self.values.argmax(1)]
            outweighed = np.flatnonzero((values.argmax(1) != labels) & self.known)
            values[outweighed] = certain[labels[outweighed]]
        return DensePosterior(values, self.known, np.bincount(groups, self.background))

    def toarray(self) -> np.ndarray:
        return self.values

    def arrays(self) -> dict[str, np.ndarray]:
        return {"": self.values}
