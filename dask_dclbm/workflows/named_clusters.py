"""Tell when a named cluster ends, splits, merges, or drifts from what it was when it was named.

A little drift each night adds up, so a run is not compared with the last one. Instead
named_members.parquet hands down a sample of each cluster's members from the run that first had its
name, and the columns that a cluster of rows favoured then.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm import files
from dask_dclbm.errors import printable
from dask_dclbm.inference.pairs import find
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format import file_names
from dask_dclbm.results.format.cluster_names import Naming
from dask_dclbm.results.format.labels import decode_parquet, encode_parquet, positions_in
from dask_dclbm.results.format.profile import SIDES, Side

_SAMPLED_MEMBERS, _SAMPLED_FAVOURITES = 300, 20
# A cluster has drifted far if it keeps less than this share of its members, or of its favourites.
_LEAST_KEPT = 0.5
# Fewer survivors than this tell nothing, as where the rows are sessions that all expire.
_LEAST_TO_JUDGE = 5
# `n_clusters` is 0 for the fit's own clusters. `of` is the side that the id is on.
_SCHEMA = pa.schema(
    {
        "side": pa.string(),
        "n_clusters": pa.int32(),
        "cluster": pa.int32(),
        "name": pa.string(),
        "of": pa.string(),
        "id": pa.string(),
    }
)
_KEY = _SCHEMA.names[:4]


@dataclass(frozen=True)
class _Named:
    """A named cluster. `leaves` are the positions in `mu` of the clusters that it consists of."""

    side: Side
    n_clusters: int
    cluster: int
    name: str
    leaves: np.ndarray

    @property
    def key(self) -> tuple[Any, ...]:
        return self.side, self.n_clusters, self.cluster, self.name

    def __str__(self) -> str:
        return f"“{printable(self.name, 80)}”"


def watch_names(draft: StoredResult, previous: StoredResult | None, naming: Naming) -> list[str]:
    """Add named_members.parquet to a `draft` that has names, and return the warnings of them."""
    if not naming.names:
        return []
    given = {(name.side, name.name) for name in naming.names}
    named, before = (
        [one for one in _named_clusters(result) if (one.side, one.name) in given] if result else []
        for result in (draft, previous)
    )
    kept = {(one.side, one.name) for one in named}
    ended = [one for one in before if (one.side, one.name) not in kept and _has_ended(one, draft)]
    samples, drifts = _follow_samples(draft, previous, named)
    url = files.join(draft.path, file_names.NAMED_MEMBERS)
    files.write_atomically(url, encode_parquet(samples))
    trees = draft.tree("rows"), draft.tree("columns")
    return [
        *(f"{one} has ended: no cluster continues it, so none has that name." for one in ended),
        *(text for one in named for text in _splits_and_merges(one, draft)),
        *drifts,
        *naming.warnings(trees, [(one.side, one.name) for one in ended]),
    ]


def _named_clusters(result: StoredResult) -> Iterator[_Named]:
    for side in SIDES:
        tree = result.tree(side)
        for size, names in (tree.names or {}).items():
            groups, level = tree.groups(size), size % tree.n_leaves
            for position, (number, name) in enumerate(zip(tree.numbers(size), names, strict=True)):
                if name:
                    yield _Named(side, level, number, name, np.flatnonzero(groups == position))


def _changes_at(one: _Named, result: StoredResult) -> dict[str, Any]:
    changes = result.summary.get("changes")
    if changes and one.n_clusters:
        return dict(changes["levels"][one.side].get(str(one.n_clusters), {}))
    return dict(changes[one.side]) if changes else {}


def _has_ended(one: _Named, result: StoredResult) -> bool:
    return one.cluster in _changes_at(one, result).get("ended", ())


def _splits_and_merges(one: _Named, result: StoredResult) -> Iterator[str]:
    changes = _changes_at(one, result)
    if any(split["from"] == one.cluster for split in changes.get("split", ())):
        yield f"{one} has split. Its main part keeps the name; check that it still fits."
    if any(merge["into"] == one.cluster for merge in changes.get("merged", ())):
        yield f"{one} has taken in another cluster. Check that its name still fits."


def _follow_samples(
    result: StoredResult, previous: StoredResult | None, named: list[_Named]
) -> tuple[pa.Table, list[str]]:
    """Return the samples to hand down, and a warning for each cluster that has drifted far."""
    old = _SCHEMA.empty_table()
    if previous and file_names.NAMED_MEMBERS in previous.contents.digests:
        old = decode_parquet(previous.contents.read(file_names.NAMED_MEMBERS))
    # Ids that have left the result are dropped, since they may have been forgotten.
    inherited = old.to_pandas().assign(leaf=-1)
    for side in SIDES:
        if (lines := inherited["of"] == side).any():
            inherited.loc[lines, "leaf"] = find(result, side, inherited["id"][lines]).clusters
    by_cluster = dict(list(inherited[inherited["leaf"] >= 0].groupby(_KEY)))
    sampler, samples, warnings = _Sampler(result), [inherited[:0]], []
    for one in named:
        sample = by_cluster.get(one.key, inherited[:0])
        if (sample["of"] == one.side).sum() >= _LEAST_TO_JUDGE:
            samples.append(sample[sample["of"] == one.side])
        else:
            samples.append(sampler.members(one))
        if one.side == "rows":
            favourites = sample[sample["of"] == "columns"]
            samples.append(
                favourites if len(favourites) >= _LEAST_TO_JUDGE else sampler.favourites(one)
            )
        warnings += _drift(one, sample, sampler)
    table = pa.Table.from_pandas(pd.concat(samples)[_SCHEMA.names], _SCHEMA, preserve_index=False)
    return table.replace_schema_metadata(), warnings


def _drift(one: _Named, sample: pd.DataFrame, sampler: _Sampler) -> list[str]:
    is_member = sample["of"] == one.side
    for kept, what in (
        (sample["leaf"][is_member].isin(one.leaves).to_numpy(), "its members are still in it"),
        (sampler.are_favoured(one, sample["id"][~is_member]), "its favourites are still favoured"),
    ):
        if len(kept) >= _LEAST_TO_JUDGE and kept.mean() < _LEAST_KEPT:
            return [
                f"{one} has drifted far: of when it was named, only {kept.mean():.0%} of {what}. "
                "Look at it again, and give it a new name."
            ]
    return []


class _Sampler:
    """Draws from a result the samples of the clusters that have none yet."""

    def __init__(self, result: StoredResult) -> None:
        self._result, self._favourites = result, result.contents.favourites(result.summary)
        self._labels: dict[Side, tuple[pa.Array, np.ndarray]] = {}

    def members(self, one: _Named) -> pd.DataFrame:
        if one.side not in self._labels:
            # A store's rows are in random order, so the first part is a fair sample of them.
            part = next(
                self._result.contents.tables(file_names.LABELS[one.side], ["id", "cluster"])
            )
            numbers = getattr(self._result.numbering, one.side)
            self._labels[one.side] = part["id"], positions_in(numbers, part["cluster"].to_numpy())
        ids, leaves = self._labels[one.side]
        lines = np.flatnonzero(np.isin(leaves, one.leaves))
        return _lines(one, one.side, ids.take(lines[:: len(lines) // _SAMPLED_MEMBERS + 1]))

    def favourites(self, one: _Named) -> pd.DataFrame:
        assert self._favourites is not None
        places, _ = self._favourites.of(one.leaves, _SAMPLED_FAVOURITES)
        return _lines(one, "columns", self._favourites.reach.ids.take(places))

    def are_favoured(self, one: _Named, ids: pd.Series) -> np.ndarray:
        """Tell, of those `ids` whose reach is known, whether a cluster of rows favours them."""
        if ids.empty or self._favourites is None:
            return np.zeros(0, bool)
        places = pc.index_in(pa.array(list(ids)), self._favourites.reach.ids).drop_null()
        return self._favourites.lifts(one.leaves, places.to_numpy()) > 1


def _lines(one: _Named, side: Side, ids: pa.Array) -> pd.DataFrame:
    key = dict(zip(_KEY, one.key, strict=True))
    return pd.DataFrame({"id": pd.Series(ids.to_pylist(), dtype=object)}).assign(**key, of=side)
