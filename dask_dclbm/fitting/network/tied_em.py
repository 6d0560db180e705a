"""Variational EM with tied labels: one pass an iteration, and the nodes' state on the driver."""

from __future__ import annotations

from dataclasses import dataclass
from operator import add

import numpy as np

from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.fitting.em import Ascent, climb, given_labels
from dask_dclbm.fitting.network.directed import Network
from dask_dclbm.model import kernels
from dask_dclbm.model.kernels.padding import lanes_for, new_table, padded, read_only, slices
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import whole
from dask_dclbm.model.steps.assignment import product
from dask_dclbm.model.steps.dense import WHOLE, share_scales
from dask_dclbm.model.tied_model import Beliefs, Degrees, TiedModel, expected, maximised
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Step
from dask_dclbm.runtime import Runtime

_HALVINGS = 8


@dataclass(frozen=True)
class _Products:
    """A q for some chunks, each beside its first row, and their qᵀA as integer shares."""

    sent: list[tuple[int, np.ndarray]]
    shares: np.ndarray

    def __add__(self, other: _Products) -> _Products:
        return _Products(self.sent + other.sent, self.shares + other.shares)


class TiedProblem:
    """A network to fit, and where its passes run. Counts the passes."""

    def __init__(
        self, network: Network, received: np.ndarray, settings: FitSettings, runtime: Runtime
    ) -> None:
        self._network, self._settings, self._runtime = network, settings, runtime
        self._scales = share_scales(received)
        parts = runtime.map_chunks("count", _sent_and_loops, network.matrix, network.row_nodes)
        sent, loops = network.by_node(np.concatenate(parts)).T
        self.degrees = Degrees(sent, received, loops)
        self.n_passes, self.tol = 1, settings.tol
        self._latest: Beliefs | None = None  # Spares a pass where an iteration follows the last.

    def products(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return A X and AᵀX without the loops, in one pass. X (nodes, K) is within ±1."""
        self.n_passes += 1
        nodes, count = self._network.row_nodes, values.shape[1]
        shared = padded(values), nodes, self._scales
        products = self._runtime.fold(
            "iterate", _add_products, add, self._network.matrix, shared, report=False
        )
        sent = np.empty(values.shape, np.float32)
        for first_row, part in products.sent:
            sent[nodes[first_row : first_row + len(part)]] = part[:, :count]
        units = (self.degrees.received / WHOLE).astype(np.float32)
        received = np.multiply(
            products.shares[:count].T, units[:, None], dtype=np.float32, order="C"
        )
        loops = values * self.degrees.loops.astype(np.float32)[:, None]
        return sent - loops, received - loops

    def beliefs(self, posterior: np.ndarray) -> Beliefs:
        """Return a posterior (nodes, K) with its products."""
        sent, received = self.products(posterior)
        return Beliefs(posterior, np.maximum(sent, 0), np.maximum(received, 0))

    def climb(self, posterior: np.ndarray, max_iter: int) -> Ascent:
        """Iterate from a posterior until the gain stops rising, or it has `max_iter` values."""
        self._latest = self.beliefs(posterior)
        model = self._maximised(self._latest)
        return climb(self, Ascent(model, (model.gain,)), self.tol, max_iter)

    def iterate(self, model: Model) -> Model:
        """Step towards the E step's posterior, and take the M step.

        All nodes move at once, each as if the others stood still, so a whole step can overshoot
        and swing for ever. Its direction does lead uphill, so it is halved while that helps.
        """
        model, beliefs, linked = self.tied(model), self._latest, self.degrees.linked
        posterior = whole(model.column_posterior)
        if beliefs is None or not np.array_equal(beliefs.posterior[linked], posterior[linked]):
            beliefs = self.beliefs(posterior)
        step = self.beliefs(expected(model, beliefs, self.degrees))
        reached = self._maximised(step)
        for _ in range(_HALVINGS):
            shorter = beliefs.halfway_to(step)
            nearer = self._maximised(shorter)
            if reached.gain > model.gain and reached.gain >= nearer.gain:
                break
            step, reached = shorter, nearer
        self._latest = step
        self._runtime.progress(Step("tie", self.n_passes, None, f"gain {reached.gain:,.1f}"))
        return reached

    def tied(self, model: Model) -> TiedModel:
        """Return a model of this network, as a checkpoint holds it, with its linked nodes."""
        return TiedModel.of(model, self.degrees.linked)

    def _maximised(self, beliefs: Beliefs) -> TiedModel:
        return maximised(beliefs, self.degrees, self._settings.degree_corrected)


def _sent_and_loops(loaded: LoadedChunk, row_nodes: np.ndarray) -> np.ndarray:
    chunk = loaded.chunk
    senders = np.repeat(given_labels(row_nodes, loaded), np.diff(chunk.indptr))
    loops = chunk.keeping(chunk.indices == senders)
    return np.column_stack([chunk.row_degrees(), loops.row_degrees()])


def _add_products(
    total: _Products | None, loaded: LoadedChunk, shared: tuple[np.ndarray, ...]
) -> _Products:
    table, row_nodes, scales = shared
    nodes, lanes = given_labels(row_nodes, loaded), lanes_for(table.shape[1])
    total = total or _Products([], np.zeros(table.shape[::-1], np.int32))
    total.sent.append((loaded.first_row, product(loaded.chunk, table)))
    sums = new_table(len(table), table.shape[1])
    for rows, cells in slices(loaded.chunk):
        kernels.scatter(*cells, table[nodes[rows]], sums, lanes)
    kernels.add_to_shares(sums, read_only(scales), total.shares)
    return total
