"""attributes.npz: how many members of each cluster have each value of each attribute."""

from __future__ import annotations

import io
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import rel_entr

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.features import entries_of
from dask_dclbm.model.partition import sum_by_group
from dask_dclbm.results.format.profile import SIDES, Side, histograms
from dask_dclbm.vocabulary import Vocabulary


@dataclass(frozen=True)
class Traits:
    """The values that the members of one cluster have, those that set it apart most first.

    Attributes
    ----------
    shares : of the cluster's members that have any value of that attribute
    lifts : each share over that among all members
    evidence : the nats by which the cluster's count departs from that; negative if it is lower
    """

    attributes: list[str]
    values: list[str]
    shares: np.ndarray
    lifts: np.ndarray
    evidence: np.ndarray


@dataclass(frozen=True)
class AttributeCounts:
    """The members with each value (n_values, K), and with any of each attribute (attributes, K)."""

    vocabulary: Vocabulary
    with_value: np.ndarray
    with_attribute: np.ndarray

    @classmethod
    def of(
        cls, vocabulary: Vocabulary, features: Chunk, labels: np.ndarray, n_clusters: int
    ) -> AttributeCounts:
        """Count some members, but not those labelled −1."""
        members, values, _ = entries_of(features, 0, vocabulary.n_values)
        is_labelled = labels[members] >= 0
        members, values = members[is_labelled], values[is_labelled].astype(np.int64)
        owners, clusters = vocabulary.owners[values], labels[members]
        # A member's values of one attribute are next to each other.
        firsts = (np.diff(members, prepend=-1) != 0) | (np.diff(owners, prepend=-1) != 0)
        return cls(
            vocabulary,
            histograms(values, clusters, vocabulary.n_values, n_clusters),
            histograms(owners[firsts], clusters[firsts], len(vocabulary.attributes), n_clusters),
        )

    def __add__(self, other: AttributeCounts) -> AttributeCounts:
        sums = self.with_value + other.with_value, self.with_attribute + other.with_attribute
        return AttributeCounts(self.vocabulary, *sums)

    def regrouped(self, groups: np.ndarray) -> AttributeCounts:
        """Return the counts with cluster k made part of `groups[k]`."""
        with_value, with_attribute = (
            sum_by_group(table.T, groups).T.astype(np.int64)
            for table in (self.with_value, self.with_attribute)
        )
        return replace(self, with_value=with_value, with_attribute=with_attribute)

    def traits(self, clusters: np.ndarray | list[int], most: int | None = None) -> Traits:
        """Return the traits of some clusters together, or the first few of them."""
        owners, counts = self.vocabulary.owners, self.with_value[:, clusters].sum(1)
        counts[self.vocabulary.starts[1:] - 1] = 0  # Rare values are counted together, and unnamed.
        found = np.flatnonzero(counts)
        counts, known = counts[found], self.with_attribute[:, clusters].sum(1)[owners[found]]
        usual = self._usual_shares[found]
        nats = rel_entr(counts, known * usual) + rel_entr(known - counts, known * (1 - usual))
        evidence = np.sign(counts - known * usual) * nats
        order = np.argsort(-evidence, kind="stable")[:most]
        keys = [self.vocabulary.keys[feature] for feature in found[order]]
        shares = (counts / known)[order]
        names = [str(key[0]) for key in keys], [str(key[1]) for key in keys]
        return Traits(*names, shares, shares / usual[order], evidence[order])

    @cached_property
    def _usual_shares(self) -> np.ndarray:
        return self.with_value.sum(1) / self.with_attribute.sum(1).clip(1)[self.vocabulary.owners]


def encode_attribute_counts(counts: Mapping[Side, AttributeCounts]) -> bytes:
    """Return the content of attributes.npz."""
    arrays: dict[str, np.ndarray] = {}
    for side, own in counts.items():
        arrays[side] = np.frombuffer(json.dumps(asdict(own.vocabulary)).encode(), np.uint8)
        arrays |= {
            f"{side}_with_value": own.with_value,
            f"{side}_with_attribute": own.with_attribute,
        }
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def decode_attribute_counts(content: bytes) -> dict[Side, AttributeCounts]:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return {
            side: AttributeCounts(
                Vocabulary.from_json(json.loads(arrays[side].tobytes())),
                arrays[f"{side}_with_value"],
                arrays[f"{side}_with_attribute"],
            )
            for side in SIDES
            if side in arrays
        }
