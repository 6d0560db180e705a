"""A finished result, read as it is needed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.serialising import LINKED, from_arrays, to_arrays
from dask_dclbm.model.trees.tree import Tree
from dask_dclbm.model.weighting import Weighting
from dask_dclbm.results.format import file_names, memberships
from dask_dclbm.results.format.checksums import read_listing
from dask_dclbm.results.format.cluster_names import ClusterName, Naming
from dask_dclbm.results.format.drafts import finished_folder
from dask_dclbm.results.format.labels import label_schema
from dask_dclbm.results.format.levels import (
    Trees,
    checked_size,
    decode_trees,
    numbered_trees,
    suggested_levels,
)
from dask_dclbm.results.format.members import KEPT_MEMBERS, relabelled
from dask_dclbm.results.format.memberships import summed_by_cut
from dask_dclbm.results.format.model_file import Numbering, SavedModel
from dask_dclbm.results.format.profile import SIDES, Profile, Side, check_side
from dask_dclbm.results.format.summary import read_summary
from dask_dclbm.results.reading.contents import Contents
from dask_dclbm.results.reading.id_types import resolve_id_type, with_id_type
from dask_dclbm.results.reading.label_cuts import LabelCut
from dask_dclbm.results.reading.parts import as_frame
from dask_dclbm.results.reading.published_runs import published_run

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd


def open_result(path: files.PathLike) -> StoredResult:
    """Open the result in a folder or at an fsspec URL. Only its summary is read at once.

    Given a job's output folder, it opens the latest run.
    """
    folder = finished_folder(files.absolute(path)) or published_run(path)
    if folder is None:
        found = (
            f"it has no {file_names.SUMMARY} of a fit"
            if files.exists(path)
            else "it does not exist"
        )
        raise InputError(
            f"There is no result at {files.shown(path)}: {found}. Give a folder that `dclbm fit` "
            "wrote, or a job's output folder."
        )
    return StoredResult(folder, read_summary(folder), read_listing(folder))


def with_cluster_names(
    result: StoredResult, names: Sequence[ClusterName]
) -> tuple[StoredResult, list[str]]:
    """Return the result as it would be with these names, and warnings of those that do not fit.

    Its files stay as they are.
    """
    if not names:
        return result, []
    naming = Naming.of(names, result.summary)
    trees = naming.applied_to((result.tree("rows"), result.tree("columns")))
    return replace(result, _shown_trees=trees), naming.warnings(trees)


@dataclass(frozen=True, eq=False, repr=False)
class StoredResult:
    """What a result's files hold. Open one with `open_result`; `Result` adds the predictions.

    The fit has m rows in K clusters and n columns in L. `side` is "rows" or "columns".
    """

    path: str
    summary: dict[str, Any]
    _digests: Mapping[str, str]
    _shown_trees: Trees | None = None  # These replace the stored ones; see `with_cluster_names`.

    @cached_property
    def contents(self) -> Contents:
        """The data files, for the other layers of the package. This is not a public interface."""
        return Contents(self.path, self._digests)

    @property
    def model(self) -> Model:
        """The fitted model, with `mu` (K, L), `pi` (K,) and `rho` (L,)."""
        return self._saved.model

    @property
    def column_ids(self) -> pa.Array:
        """The id of each of the model's columns, (n,)."""
        return self._saved.column_ids

    @property
    def transform(self) -> str:
        """What was applied to the summed cells before the fit: none, binary, log1p or auto."""
        return self.weighting.transform

    @property
    def weighting(self) -> Weighting:
        """The `transform`, with the `scale`, the `cap` and the `power` that "auto" chose."""
        return Weighting.of_summary(self.summary)

    @property
    def numbering(self) -> Numbering:
        """The cluster number of each row (K,) and each column (L,) of `mu`."""
        return Numbering.from_json(self.summary["numbering"])

    @cached_property
    def profile(self) -> Profile:
        """The block sums (K, L), histograms and binned matrices that the report draws."""
        return Profile.decode(self.contents.read(file_names.PROFILE))

    @property
    def report_path(self) -> str:
        """Where report.html is, once it is written."""
        return files.join(self.path, file_names.REPORT)

    @property
    def levels(self) -> tuple[tuple[int, int], ...]:
        """The suggested numbers of row and column clusters, from the coarsest to the fitted."""
        return suggested_levels(self._trees)

    def tree(self, side: Side) -> Tree:
        """Return the tree over one side's clusters, whose leaves are the positions in `mu`."""
        check_side(side)
        return self._trees[SIDES.index(side)]

    @overload
    def rows(
        self, lazy: Literal[False] = False, *, n_clusters: int | None = None, id_type: Any = None
    ) -> pd.DataFrame: ...
    @overload
    def rows(
        self, lazy: Literal[True], *, n_clusters: int | None = None, id_type: Any = None
    ) -> dd.DataFrame: ...
    def rows(
        self, lazy: bool = False, *, n_clusters: int | None = None, id_type: Any = None
    ) -> pd.DataFrame | dd.DataFrame:
        """Return the rows' `id`, `cluster`, `probability` and `degree`, (m, 4).

        The table is a Dask DataFrame if `lazy`, and a pandas one otherwise. With `n_clusters` it
        is that of a cut of the tree. A fit with repeats has a fifth field, `stability`: the chance
        that a row stays with its cluster in a fresh fit. `probability` only tells how well the row
        fits its cluster with the model held still. With names or pins, the last is `name`.

        Ids are text. With `id_type="log"` they are integers if the log's were, so that the table
        joins with the log. `id_type` may also be a dtype.
        """
        return self._labels("rows", lazy, n_clusters, id_type)

    @overload
    def columns(
        self, lazy: Literal[False] = False, *, n_clusters: int | None = None, id_type: Any = None
    ) -> pd.DataFrame: ...
    @overload
    def columns(
        self, lazy: Literal[True], *, n_clusters: int | None = None, id_type: Any = None
    ) -> dd.DataFrame: ...
    def columns(
        self, lazy: bool = False, *, n_clusters: int | None = None, id_type: Any = None
    ) -> pd.DataFrame | dd.DataFrame:
        """Return the same table as `rows` for the columns."""
        return self._labels("columns", lazy, n_clusters, id_type)

    def row_parts(self) -> list[str]:
        """Return the locations of the files of rows.parquet, in the order of the rows."""
        return [files.join(self.path, name) for name in self.contents.names(file_names.ROWS)]

    def clusters(self, side: Side, n_clusters: int | None = None) -> pd.DataFrame:
        """Return each cluster's `size`, `weight`, `weight_share` and `mean_probability`.

        A fit with repeats adds the members' mean `stability`, and `trades_with`: a list of the
        clusters that fresh fits mix it with most. With `n_clusters`, the table is that of a cut.
        """
        import pandas as pd

        cut = self._label_cut(side, n_clusters)
        groups, numbers = cut.tree.groups(cut.size), cut.tree.numbers(cut.size)
        counts, _ = self.profile.side(side).regrouped(groups)
        if cut.size < len(groups):
            tables = (part.read() for part in cut.parts(self.contents, self.summary))
            counts = cut.counted(counts, tables)
        weight = np.bincount(groups, self.profile.blocks.sum(axis=1 if side == "rows" else 0))
        columns: dict[str, Any] = {
            "size": counts.sizes,
            "weight": weight,
            "weight_share": weight / weight.sum(),
            "mean_probability": counts.probability_sums
            / np.where(counts.sizes, counts.sizes, np.nan),
        }
        if cut.agreement:
            trades = [[numbers[other] for other in others] for others in cut.agreement.trades()]
            columns |= {"stability": cut.agreement.by_cluster, "trades_with": trades}
        if cut.tree.names is not None:
            columns["name"] = cut.tree.names_at(cut.size)
        return pd.DataFrame(columns, index=pd.Index(numbers, name="cluster")).sort_index()

    def attributes(self, side: Side, n_clusters: int | None = None) -> pd.DataFrame:
        """Return the `cluster`, `attribute`, `value`, `share` and `lift` of the values found.

        The share is of the cluster's members that have any value of that attribute, and the lift
        divides it by the same share among all members. What sets a cluster apart most comes first.
        """
        import pandas as pd

        tree = self.tree(side)
        size = checked_size(tree, side, n_clusters)
        if not (counts := self.contents.attribute_counts.get(side)):
            raise InputError(
                f"The result at {files.shown(self.path)} has no attributes of its {side}. Fit with "
                f"`{side[:-1]}_attributes`, and with `attribute_weight=0` if they should only "
                "describe."
            )
        tables, groups = [], tree.groups(size)
        for position in np.argsort(tree.numbers(size)):
            found = counts.traits(np.flatnonzero(groups == position))
            values = {"attribute": found.attributes, "value": found.values}
            figures = {"share": found.shares, "lift": found.lifts}
            if found.values:
                tables.append(
                    pd.DataFrame({"cluster": tree.numbers(size)[position], **values, **figures})
                )
        return pd.concat(tables, ignore_index=True)

    def top_members(
        self,
        side: Side,
        cluster: int | None = None,
        n: int = 10,
        *,
        n_clusters: int | None = None,
        id_type: Any = None,
    ) -> pd.DataFrame:
        """Return the `n` most characteristic members of one cluster, or of each, best first.

        The columns are those of `rows`, with `name` where names were given and `evidence`: the
        log-likelihood ratio of the member's events, in its cluster against no clusters. A result
        keeps 100 members of each cluster. `n_clusters` and `id_type` are as for `rows`.
        """
        cut = self._label_cut(side, n_clusters)
        numbers = cut.tree.numbers(cut.size)
        if cluster is not None and cluster not in numbers:
            known = ", ".join(map(str, sorted(numbers)))
            raise InputError(f"There is no {side[:-1]} cluster {cluster!r}. There are: {known}.")
        if not 0 <= n <= KEPT_MEMBERS:
            raise InputError(f"n is {n}, but a result keeps {KEPT_MEMBERS} members of a cluster.")
        table = self.contents.members(side)
        if cut.size < cut.tree.n_leaves:
            parts = cut.parts(self.contents, self.summary)
            table = relabelled(table, (part.read() for part in parts))
        if cluster is not None:
            table = table.filter(pc.field("cluster") == cluster)
        members = table.sort_by("cluster").to_pandas()
        members = members.groupby("cluster").head(n).reset_index(drop=True)
        return with_id_type(members, self._id_dtype(side, id_type))

    def memberships(
        self,
        side: Side = "rows",
        lazy: bool = False,
        *,
        n_clusters: int | None = None,
        id_type: Any = None,
    ) -> pd.DataFrame | dd.DataFrame:
        """Return the `id`, `cluster` and `share` of a side's mixed memberships.

        A member has a line for each cluster that it has a share in, the largest first, and none if
        it has no cluster. The other arguments are as for `rows`.
        """
        entry, convert = self.contents.memberships_entry(side), None
        if n_clusters is not None:
            tree = self.tree(side)
            numbers = tree.renumbering(checked_size(tree, side, n_clusters))
            convert = partial(summed_by_cut, numbers=numbers)
        parts = self.contents.parts(entry, convert=convert)
        return as_frame(parts, memberships.SCHEMA, lazy, self._id_dtype(side, id_type))

    def __repr__(self) -> str:
        sizes = (
            "{n_rows:,} rows in {n_row_clusters} clusters, {n_columns:,} columns in "
            "{n_column_clusters}, gain {gain:,.1f}".format(**self.summary)
        )
        return f"<Result at {files.shown(self.path)}: {sizes}>"

    @cached_property
    def _saved(self) -> SavedModel:
        saved = self.contents.model(file_names.MODEL)
        if self.summary.get("tie_labels") and not saved.model.tied:
            # Releases 0.1 and 0.2 recorded tied labels only in the summary.
            arrays = to_arrays(saved.model) | {LINKED: self.contents.label_field("columns") >= 0}
            saved = replace(saved, model=from_arrays(arrays))
        return saved

    @cached_property
    def _trees(self) -> Trees:
        if self._shown_trees:
            return self._shown_trees
        if file_names.TREE in self._digests:
            return decode_trees(self.contents.read(file_names.TREE))
        return numbered_trees(self.model, self.numbering)

    def _labels(
        self, side: Side, lazy: bool, n_clusters: int | None, id_type: Any
    ) -> pd.DataFrame | dd.DataFrame:
        parts = self.contents.parts(file_names.LABELS[side])
        if n_clusters is not None:
            parts = self._label_cut(side, n_clusters).parts(self.contents, self.summary)
        has_names = file_names.TREE in self._digests and self.tree(side).names is not None
        schema = label_schema(file_names.AGREEMENT in self._digests, has_names)
        return as_frame(parts, schema, lazy, self._id_dtype(side, id_type))

    def _id_dtype(self, side: Side, id_type: Any) -> Any:
        ids = (part["id"] for part in self.contents.tables(file_names.LABELS[side], ["id"]))
        return resolve_id_type(id_type, side, self.summary, ids)

    def _label_cut(self, side: Side, size: int | None) -> LabelCut:
        tree = self.tree(side)
        return LabelCut.of(self.contents, self.summary, side, tree, checked_size(tree, side, size))
