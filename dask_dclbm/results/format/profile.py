"""profile.npz: counts by hard label, from which a result can be shown without its data."""

from __future__ import annotations

import io
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np

from dask_dclbm.errors import InputError, printable
from dask_dclbm.model.partition import sum_by_group

Side = Literal["rows", "columns"]
SIDES: tuple[Side, Side] = ("rows", "columns")

CERTAINTY_BINS = 20
# Degree bin b holds [2^e, 2^(e+1)) for e = b + LOWEST_OCTAVE. The end bins take what lies beyond.
LOWEST_OCTAVE = -32
OCTAVES = 96


def check_side(side: str) -> None:
    """Refuse anything but "rows" or "columns"."""
    if side not in SIDES:
        raise InputError(f"side is '{printable(side, 40)}'. Give 'rows' or 'columns'.")


def count_probabilities(
    clusters: np.ndarray, probability: np.ndarray, n_clusters: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `certainty` and the `probability_sums` of some members, but those labelled −1."""
    known, probability = clusters[clusters >= 0], probability[clusters >= 0]
    bins = (probability.astype(np.float64) * CERTAINTY_BINS).astype(np.int64)
    return histograms(known, bins, n_clusters, CERTAINTY_BINS), np.bincount(
        known, probability, n_clusters
    )


def histograms(clusters: np.ndarray, bins: np.ndarray, n_clusters: int, n_bins: int) -> np.ndarray:
    """Count members by cluster and bin. The end bins take what lies beyond."""
    cells = clusters * n_bins + np.clip(bins, 0, n_bins - 1)
    return np.bincount(cells, minlength=n_clusters * n_bins).reshape(n_clusters, n_bins)


@dataclass(frozen=True)
class SideProfile:
    """Counts of the rows, or of the columns, that have a cluster. Chunks' counts add up.

    `degrees` (K, OCTAVES) and `certainty` (K, CERTAINTY_BINS) are histograms, and
    `probability_sums` is (K,). `before_sizes` and `after_sizes` count the members in each bin of
    the two binned matrices. `first_bins` (K + 1,) says where each cluster's bins start.
    """

    degrees: np.ndarray
    certainty: np.ndarray
    probability_sums: np.ndarray
    before_sizes: np.ndarray
    after_sizes: np.ndarray
    first_bins: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        """The members of each cluster, (K,)."""
        return self.degrees.sum(axis=1)

    def with_probabilities(self, parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> SideProfile:
        """Count the probabilities anew, from parts of all members' clusters and probabilities."""
        counts = [count_probabilities(*part, len(self.degrees)) for part in parts]
        certainty, sums = (np.sum(values, axis=0) for values in zip(*counts, strict=True))
        return replace(self, certainty=certainty, probability_sums=sums)

    def regrouped(self, groups: np.ndarray) -> tuple[SideProfile, np.ndarray]:
        """Return the counts with cluster k made part of `groups[k]`, and its bins' new order."""
        bin_groups = np.repeat(groups, np.diff(self.first_bins))
        order = np.argsort(bin_groups, kind="stable")
        return SideProfile(
            sum_by_group(self.degrees, groups).astype(np.int64),
            sum_by_group(self.certainty, groups).astype(np.int64),
            sum_by_group(self.probability_sums, groups),
            self.before_sizes,
            self.after_sizes[order],
            np.concatenate([[0], np.cumsum(np.bincount(bin_groups))]),
        ), order

    def __add__(self, other: SideProfile) -> SideProfile:
        names = [field.name for field in fields(self) if field.name != "first_bins"]
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in names})


@dataclass(frozen=True)
class Profile:
    """Both sides' counts, and the weight in each pair of bins before and after reordering.

    `before` and `after` hold the log's raw weights. If the fit tempered those, `tempered` is
    `after` in the weights that were fitted.
    """

    rows: SideProfile
    columns: SideProfile
    before: np.ndarray
    after: np.ndarray
    tempered: np.ndarray | None = None

    def side(self, side: Side) -> SideProfile:
        """Return the counts of the rows or of the columns."""
        return self.rows if side == "rows" else self.columns

    @property
    def blocks(self) -> np.ndarray:
        """The weight in each block, (K, L)."""
        return self._by_block(self.after)

    @property
    def fitted_blocks(self) -> np.ndarray:
        """The weight in each block as the model saw it, (K, L)."""
        return self._by_block(self.after if self.tempered is None else self.tempered)

    def regrouped(self, row_groups: np.ndarray, column_groups: np.ndarray) -> Profile:
        """Return the profile of a cut, given each cluster's position in it, (K,) and (L,)."""
        rows, row_bins = self.rows.regrouped(row_groups)
        columns, column_bins = self.columns.regrouped(column_groups)
        order = np.ix_(row_bins, column_bins)
        tempered = None if self.tempered is None else self.tempered[order]
        return Profile(rows, columns, self.before, self.after[order], tempered)

    def encode(self) -> bytes:
        """Return the content of profile.npz."""
        arrays = {"before": self.before, "after": self.after}
        arrays |= {} if self.tempered is None else {"tempered": self.tempered}
        for side in SIDES:
            arrays |= {f"{side}_{name}": array for name, array in vars(self.side(side)).items()}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, allow_pickle=False, **arrays)
        return buffer.getvalue()

    @classmethod
    def decode(cls, content: bytes) -> Profile:
        """Read the content of profile.npz."""
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            rows, columns = (
                SideProfile(*(arrays[f"{side}_{field.name}"] for field in fields(SideProfile)))
                for side in SIDES
            )
            return cls(rows, columns, arrays["before"], arrays["after"], arrays.get("tempered"))

    def _by_block(self, binned: np.ndarray) -> np.ndarray:
        by_row_cluster = np.add.reduceat(binned, self.rows.first_bins[:-1], axis=0)
        return np.add.reduceat(by_row_cluster, self.columns.first_bins[:-1], axis=1)
