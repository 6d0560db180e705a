"""What has changed since earlier results, at the level that a report opens with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dask_dclbm.report.views.overview import Clusters
from dask_dclbm.report.views.titles import Titles


@dataclass(frozen=True)
class LevelChanges:
    """One side's changes.

    Attributes
    ----------
    record : what the summary's `changes` holds of the level, if anything
    sizes_by_run : the members of each cluster by its number, for each run of a job's history
    names : a few words for each of today's clusters, by its number
    is_finer : these are the fit's own clusters, since nothing was recorded of the level asked for
    """

    record: Mapping[str, Any] | None
    sizes_by_run: list[Mapping[str, int]]
    names: Mapping[int, str]
    is_finer: bool

    @classmethod
    def of(cls, clusters: Clusters, titles: Titles, finest: bool = False) -> LevelChanges:
        """Return the changes at the level of `clusters`, or else at the `finest` of their side."""
        side, summary = clusters.side, titles.outline.result.summary
        leaves, key = titles.outline.side(side), f"{side[:-1]}_sizes"
        cut = leaves.suggested_cuts[-1] if finest else clusters.cut
        changes, runs = summary.get("changes") or {}, summary.get("history", [])
        record, sizes = changes.get(side), [run[key] for run in runs]
        if cut.n_clusters < leaves.tree.n_leaves:
            level = str(cut.n_clusters)
            record = changes.get("levels", {}).get(side, {}).get(level)
            sizes = [run.get(f"{key}_by_level", {}).get(level, {}) for run in runs]
        names = dict(zip(cut.numbers, titles.brief(side, cut), strict=True))
        return cls(record, sizes, names, finest)

    @classmethod
    def recorded_for(cls, clusters: Clusters, titles: Titles) -> LevelChanges:
        """Return the changes of `clusters`, or of the finest if only those were recorded."""
        own = cls.of(clusters, titles)
        is_missing = own.record is None and titles.outline.result.summary.get("changes")
        return cls.of(clusters, titles, finest=True) if is_missing else own

    def name_of(self, number: int) -> str:
        """Return the words for a cluster. One that has no members now has only its number."""
        return self.names.get(number, f"former no. {number}")
