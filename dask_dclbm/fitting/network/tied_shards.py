"""EM with tied labels and packed posteriors, for networks of too many nodes for whole ones.

Each node's shard has three runs of its cells: those that it sends, receives, and sends to itself.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.fitting.em import Ascent, climb, given_labels
from dask_dclbm.fitting.network.directed import Network
from dask_dclbm.fitting.sharded.packed_em import interleaved, place_all
from dask_dclbm.fitting.sharded.shards import Entries, Sharding
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import UNKNOWN, PackedPosterior
from dask_dclbm.model.steps.packed_steps import PackedStep, PackedSums, by_slot
from dask_dclbm.model.steps.scorers import NEVER, cluster_scorer, column_scorer
from dask_dclbm.model.tied_model import TiedModel
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.progress import Step
from dask_dclbm.runtime import Runtime

_SENT, _RECEIVED, _LOOPS = _RUNS = range(3)
# All nodes at once can swing for ever, so where a step gains little, fewer are tried.
_SHARES_THAT_MOVE = (1.0, 0.5, 0.25)
# Iterations that each start gets before the best is chosen.
_TRIAL_ITERATIONS = 3
# With `auto`, a pair of a sender and a receiver cluster is tried as a cluster if it has this share
# of a mean cluster's nodes.
_COMMON_PAIR = 0.25


class ShardedTiedProblem:
    """A network to fit, with its shards below `folder`. Counts the passes."""

    def __init__(
        self,
        network: Network,
        received: np.ndarray,
        settings: FitSettings,
        runtime: Runtime,
        folder: str,
    ) -> None:
        self._received, self._corrected, self._runtime = (
            received,
            settings.degree_corrected,
            runtime,
        )
        self.tol = settings.tol * TUNING.sharded_tol_factor
        count = network.matrix.n_columns
        sharding = Sharding(partial(_by_node, network.row_nodes), count, count, len(_RUNS))
        self._shards, self.n_passes = sharding.write(network.matrix, folder, runtime), 1

    def trial(self, start: PackedPosterior) -> Model:
        """Iterate a few times from a posterior, which need not know every node."""
        first = self._measured(self._stepped(self._measured(start).softened(), 1.0))
        return climb(self, Ascent(first, (first.gain,)), self.tol, _TRIAL_ITERATIONS).model

    def iterate(self, model: Model) -> Model:
        """Take the E step, for fewer nodes where all together gain little, and the M step."""
        best = model = self.tied(model)
        for share in _SHARES_THAT_MOVE:
            best = max(best, self._measured(self._stepped(model, share)), key=lambda one: one.gain)
            if best.gain - model.gain > self.tol * abs(best.gain):
                break
        self._runtime.progress(Step("tie", self.n_passes, None, f"gain {best.gain:,.1f}"))
        return best

    def tied(self, model: Model) -> TiedModel:
        """Return a model of this network, as a checkpoint holds it, with its linked nodes."""
        return TiedModel.of(model, model.packed_posterior().packed[:, 0] != UNKNOWN)

    def _stepped(self, model: Model, share: float) -> PackedPosterior:
        posterior, count = model.packed_posterior(), model.shape[0]
        sending = cluster_scorer(model)
        receiving = column_scorer(model, model.row_sizes, model.blocks.sum(1))
        tables = [scorer.table[:, :count] for scorer in (sending, receiving)]
        # A loop is in both of a node's degrees, but is one event. The prior too counts once.
        loop = tables[_SENT].diagonal() + tables[_RECEIVED].diagonal() - model.log_lift.diagonal()
        slots = [by_slot(table, posterior.background) for table in tables]
        table = np.vstack([*slots, np.broadcast_to(loop, slots[0].shape)])
        prior = np.log(model.pi, out=np.full(count, NEVER), where=model.pi > 0)
        bias = (sending.bias + receiving.bias)[:count] - prior
        seed = int(np.float64(model.gain * share).view(np.uint64))
        parts, _ = self._pass(PackedStep(posterior, table, bias, model.pi), share, seed)
        return PackedPosterior(interleaved(parts), model.pi)

    def _measured(self, posterior: PackedPosterior) -> TiedModel:
        """Take the M step, which needs a pass since both ends of each link have moved."""
        count = len(posterior.background)
        table = np.zeros((len(_RUNS) * (count + 2), count))
        step = PackedStep(posterior, table, np.zeros(count), posterior.background)
        _, sums = self._pass(step, 0, 0)
        runs, sizes = step.totals(sums)
        # Both ends of a loop are one node, so it always falls in a block of the diagonal.
        blocks = runs[_SENT] + np.diag(runs[_LOOPS].sum(1))
        entropy = float(sums.entropy.value)
        return self.tied(
            Model(blocks, sizes, sizes, posterior, self._received, self._corrected, entropy)
        )

    def _pass(
        self, step: PackedStep, share: float, seed: int
    ) -> tuple[list[np.ndarray], PackedSums]:
        self.n_passes += 1
        placing = _Placing(step, len(self._shards.sources), share, seed)
        return place_all(placing, self._shards, self._runtime)


def packed_starts(
    senders: np.ndarray, untied: Model, earlier: Model | None, size: int | None, cap: int
) -> Iterator[PackedPosterior]:
    """Yield an earlier fit's clusters, each side's own, and the commonest pairs of those.

    `senders` (nodes,) are the untied fit's row labels. With no `size`, each start has its own.
    """
    if earlier is not None and earlier.shape[1] == (size or min(earlier.shape[1], cap)):
        yield earlier.packed_posterior()
    yield untied.packed_posterior()
    yield PackedPosterior.of_labels(senders, untied.pi)
    # Two clusters may differ only in what they send, and two others in what they receive.
    receivers, n_pairs = untied.column_labels, untied.blocks.size
    pairs = np.where(np.minimum(senders, receivers) >= 0, senders * untied.shape[1] + receivers, -1)
    counts = np.bincount(pairs + 1, minlength=n_pairs + 1)[1:]
    size = size or min(np.sum(counts > _COMMON_PAIR * counts.sum() / max(untied.shape)), cap)
    common = np.argsort(-counts, kind="stable")[:size]
    if size and counts[common].all():
        clusters = np.full(n_pairs + 1, -1, np.int32)
        clusters[common] = np.arange(size)
        yield PackedPosterior.of_labels(clusters[pairs], counts[common] / counts[common].sum())


@dataclass(frozen=True)
class _Placing:
    """Moves a random `share` of a shard's nodes. With none, only the sums are returned."""

    step: PackedStep
    n_shards: int
    share: float
    seed: int

    def __call__(self, loaded: LoadedChunk) -> tuple[np.ndarray, PackedSums]:
        present = self.step.others.packed[loaded.position :: self.n_shards]
        moving = (
            np.random.default_rng([self.seed, loaded.position]).random(len(present)) < self.share
        )
        packed, sums = self.step.place(loaded.chunk, present, moving)
        return packed if self.share else packed[:0].copy(), sums


def _by_node(row_nodes: np.ndarray, loaded: LoadedChunk) -> Entries:
    chunk = loaded.chunk
    senders = given_labels(row_nodes, loaded).repeat(np.diff(chunk.indptr))
    links = senders != chunk.indices
    runs = np.full(chunk.nnz + np.count_nonzero(links), _RECEIVED, np.uint8)
    runs[: chunk.nnz] = np.where(links, np.uint8(_SENT), np.uint8(_LOOPS))
    return (
        np.concatenate([senders, chunk.indices[links]]),
        runs,
        np.concatenate([chunk.indices, senders[links]]),
        np.concatenate([chunk.weights, chunk.weights[links]]),
    )
