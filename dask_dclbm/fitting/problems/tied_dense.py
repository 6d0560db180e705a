"""An iteration with tied labels in one pass, with the nodes' dense posterior in the driver."""

from __future__ import annotations

from dataclasses import dataclass
from operator import add

import numpy as np
from scipy.special import entr

from dask_dclbm.buffers import read_only
from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.fitting.problems.base import Problem
from dask_dclbm.model.kernels.padding import padded
from dask_dclbm.model.kernels.scattering import add_to_shares
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import DensePosterior, Posterior
from dask_dclbm.model.steps.column_sums import FULL_SHARE, share_scales, transposed_product
from dask_dclbm.model.steps.dense import product
from dask_dclbm.model.steps.half_step import HalfStep

_MOST_HALVINGS = 8


@dataclass(frozen=True)
class _Neighbourhoods:
    """A posterior q with its products A q and Aᵀq, without loops: each (nodes, K) float32."""

    posterior: np.ndarray
    sent: np.ndarray
    received: np.ndarray

    def halfway_to(self, other: _Neighbourhoods) -> _Neighbourhoods:
        """Return the mean of two. The products are linear in q, so this needs no pass."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Neighbourhoods(*((first + second) / 2 for first, second in pairs))


class TiedDenseProblem:
    """A network, which is the square matrix of `untied`. Row i is the node `row_nodes[i]`.

    Attributes
    ----------
    degrees : (nodes,) the weight that each node sends and receives
    """

    def __init__(self, untied: Problem, row_nodes: np.ndarray) -> None:
        self._untied, self._row_nodes = untied, row_nodes
        self._scales, self.rounding = share_scales(untied.column_degrees), untied.rounding
        parts = untied.runtime.map_chunks("count", _sent_and_loops, untied.matrix, row_nodes)
        untied.n_passes += 1
        sent, self._loops = np.concatenate(parts)[np.argsort(row_nodes)].T
        self.degrees = sent + untied.column_degrees
        self._latest: _Neighbourhoods | None = None  # This saves the next iteration a pass.

    def from_posterior(self, posterior: Posterior) -> Model:
        """Take the M step for a posterior of the nodes."""
        self._latest = self._neighbourhoods(posterior.toarray())
        return self._m_step(self._latest)

    def iterate(self, model: Model) -> Model:
        """Move towards the E step's posterior, and take the M step.

        All nodes move at once, each as if the others stood still, so a full step can overshoot
        and oscillate. Its direction does raise the bound, so it is halved while that helps.
        """
        present, linked = self._latest, self.degrees > 0
        values = model.column_posterior
        if present is None or not np.array_equal(present.posterior[linked], values[linked]):
            present = self._neighbourhoods(values)
        step = self._neighbourhoods(self._e_step(model, present))
        reached = self._m_step(step)
        for _ in range(_MOST_HALVINGS):
            shorter = present.halfway_to(step)
            nearer = self._m_step(shorter)
            if reached.gain > model.gain and reached.gain >= nearer.gain:
                break
            step, reached = shorter, nearer
        self._latest = step
        return reached

    def products(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return A X and AᵀX without the loops, in one pass. X (nodes, K) is within ±1."""
        untied, nodes, count = self._untied, self._row_nodes, values.shape[1]
        untied.n_passes += 1
        shared = padded(values), nodes, self._scales
        sums = untied.runtime.fold("iterate", _add_chunk, add, untied.matrix, shared, report=False)
        sent = np.empty(values.shape, np.float32)
        for rows, part in sums.sent:
            sent[nodes[rows]] = part[:, :count]
        units = (untied.column_degrees / FULL_SHARE).astype(np.float32)
        received = np.multiply(sums.shares[:count].T, units[:, None], dtype=np.float32, order="C")
        loops = values * self._loops.astype(np.float32)[:, None]
        return sent - loops, received - loops

    def _neighbourhoods(self, posterior: np.ndarray) -> _Neighbourhoods:
        return _Neighbourhoods(posterior, *(part.clip(0) for part in self.products(posterior)))

    def _e_step(self, model: Model, present: _Neighbourhoods) -> np.ndarray:
        loops = present.posterior * self._loops.astype(np.float32)[:, None]
        events = np.hstack([present.sent, present.received, loops])
        posterior, _ = HalfStep.of_nodes(model).update(events, self.degrees)
        return np.ascontiguousarray(posterior[:, : model.shape[0]])

    def _m_step(self, found: _Neighbourhoods) -> Model:
        linked, posterior = self.degrees > 0, found.posterior.astype(np.float64)
        posterior[~linked] = 0
        # Both ends of a loop are one node, so it always falls in a block of the diagonal.
        blocks = posterior.T @ found.sent + np.diag(self._loops @ posterior)
        sizes, entropy = posterior.sum(0), float(entr(posterior).sum())
        nodes = DensePosterior.filling(found.posterior.copy(), linked, sizes)
        received, corrected = self._untied.column_degrees, self._untied.degree_corrected
        return Model(blocks, sizes, sizes, nodes, received, corrected, entropy, tied=True)


@dataclass(frozen=True)
class _Products:
    """A X for some chunks, each with its rows, and their XᵀA as integer shares."""

    sent: list[tuple[slice, np.ndarray]]
    shares: np.ndarray

    def __add__(self, other: _Products) -> _Products:
        return _Products(self.sent + other.sent, self.shares + other.shares)


def _sent_and_loops(loaded: LoadedChunk, row_nodes: np.ndarray) -> np.ndarray:
    chunk = loaded.chunk
    loops = chunk.keeping(chunk.indices == row_nodes[loaded.rows].repeat(np.diff(chunk.indptr)))
    return np.column_stack([chunk.row_degrees(), loops.row_degrees()])


def _add_chunk(
    total: _Products | None, loaded: LoadedChunk, shared: tuple[np.ndarray, ...]
) -> _Products:
    table, row_nodes, scales = shared
    total = total or _Products([], np.zeros(table.shape[::-1], np.int32))
    total.sent.append((loaded.rows, product(loaded.chunk, table)))
    received = transposed_product(loaded.chunk, table[row_nodes[loaded.rows]])
    add_to_shares(received, read_only(scales), total.shares)
    return total
