"""The M step, the E step and the bound when a node has one label as sender and as receiver."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
from scipy.special import entr, softmax, xlogy

from dask_dclbm.model.parameters import Model
from dask_dclbm.model.steps.scorers import NEVER


@dataclass(frozen=True)
class Degrees:
    """Each node's weight sent, received, and sent to itself (which is in both): (nodes,)."""

    sent: np.ndarray
    received: np.ndarray
    loops: np.ndarray

    @cached_property
    def linked(self) -> np.ndarray:
        """(nodes,) whether a node has any event."""
        return (self.sent > 0) | (self.received > 0)


@dataclass(frozen=True)
class Beliefs:
    """A posterior q with A q and Aᵀq, loops left out: each (nodes, K) float32."""

    posterior: np.ndarray
    sent: np.ndarray
    received: np.ndarray

    def halfway_to(self, other: Beliefs) -> Beliefs:
        """Return the mean of two beliefs. The products are linear in q, so it costs no pass."""
        return Beliefs(
            (self.posterior + other.posterior) / 2,
            (self.sent + other.sent) / 2,
            (self.received + other.received) / 2,
        )


@dataclass(frozen=True)
class TiedModel(Model):
    """A model whose rows and columns are the same nodes, with `column_posterior` for both."""

    linked: np.ndarray = field(kw_only=True)

    @classmethod
    def of(cls, model: Model, linked: np.ndarray) -> TiedModel:
        """Return a model that was stored as any other is, given its `linked` nodes (nodes,)."""
        return cls(*(getattr(model, each.name) for each in fields(Model)), linked=linked)

    @property
    def known_columns(self) -> np.ndarray:
        """(nodes,) whether each node sends or receives."""
        return self.linked

    @cached_property
    def gain(self) -> float:
        """The bound above that of one cluster. A node has one label, so it is paid for once."""
        labels = xlogy(self.row_sizes, self.pi).sum() + self.row_entropy
        return float((self.blocks * self.log_lift).sum() + labels)

    def penalty(self, n_row_clusters: int, n_column_clusters: int) -> float:
        one_set_of_shares = super().penalty(1, n_column_clusters)
        return super().penalty(n_row_clusters, n_column_clusters) - one_set_of_shares


def maximised(beliefs: Beliefs, degrees: Degrees, corrected: bool) -> TiedModel:
    """Take the M step."""
    posterior = beliefs.posterior.copy()
    exact = posterior.astype(np.float64)
    exact[~degrees.linked] = 0
    # Both ends of a loop are one node, so it always falls in a block of the diagonal.
    blocks = exact.T @ beliefs.sent + np.diag(degrees.loops @ exact)
    sizes, entropy = exact.sum(0), float(entr(exact).sum())
    posterior[~degrees.linked] = sizes / sizes.sum()
    return TiedModel(
        blocks, sizes, sizes, posterior, degrees.received, corrected, entropy, linked=degrees.linked
    )


def expected(model: Model, beliefs: Beliefs, degrees: Degrees) -> np.ndarray:
    """Take the E step: a node's evidence as sender and as receiver, and the prior once."""
    scores = beliefs.sent @ model.log_lift.T
    scores += beliefs.received @ model.log_lift
    scores += np.outer(degrees.loops, np.diag(model.log_lift))
    sending, receiving = model.lift @ model.column_exposure, model.row_exposure @ model.lift
    if model.degree_corrected:
        scores -= np.outer(degrees.sent, sending) + np.outer(degrees.received, receiving)
    else:
        scores -= model.total_weight / model.row_sizes.sum() * (sending + receiving)
    scores += np.log(model.pi, out=np.full(len(model.pi), NEVER), where=model.pi > 0)
    return softmax(scores, axis=1).astype(np.float32)
