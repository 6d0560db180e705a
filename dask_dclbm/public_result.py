"""The result that users get: a stored one, with the predictions that can be made from it.

Prediction and the report are imported on first use, so that opening a result loads neither Dask
nor Numba.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack, overload

import numpy as np

from dask_dclbm import files
from dask_dclbm.inference import pairs
from dask_dclbm.options.calls import public_call
from dask_dclbm.options.keywords import (
    AssignKeywords,
    ExplainKeywords,
    PredictKeywords,
    RecommendKeywords,
    check_keywords,
)
from dask_dclbm.results.reading.stored import StoredResult, open_result

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from dask_dclbm.inference.predictions import Predicted
    from dask_dclbm.inference.recommendations import Recommended


def load_result(path: files.PathLike) -> Result:
    """Open the result in a folder or at an fsspec URL. Only its summary is read at once.

    Given a job's output folder, it opens the latest run.
    """
    stored = open_result(path)
    return Result(stored.path, stored.summary, stored.contents.digests)


@dataclass(frozen=True, eq=False, repr=False)
class Result(StoredResult):
    """The clusters of m rows and n columns, K and L of them. Open one with `load_result`.

    Each file is checked against its checksum as it is read. `side` is "rows" or "columns".

    Attributes
    ----------
    path : the folder
    summary : the content of summary.json
    """

    def expected(
        self, row_ids: ArrayLike, column_ids: ArrayLike, mixed: bool = False
    ) -> np.ndarray:
        """Return the weight θλμ that the model expects of each pair of ids, (pairs,).

        Either argument may be one id. Rows and columns count as wholly in their clusters, or with
        `mixed` by their memberships, which predicts better. A pair with an id that the fit never
        saw, or gave no cluster, gets NaN.
        """
        return pairs.expected_weights(self, row_ids, column_ids, mixed)

    def surprise(
        self, row_ids: ArrayLike, column_ids: ArrayLike, counts: ArrayLike = 1, mixed: bool = False
    ) -> np.ndarray:
        """Return −log P(at least `counts` events) for each pair of ids, in nats, (pairs,).

        `counts` are raw sums, to which the transforms binary and log1p are applied. `mixed` and NaN
        are as in `expected`.
        """
        return pairs.surprise(self.expected(row_ids, column_ids, mixed), counts, self.weighting)

    @overload
    def predict(
        self, sources: Any, out: None = None, **options: Unpack[PredictKeywords]
    ) -> pd.DataFrame: ...
    @overload
    def predict(
        self, sources: Any, out: files.PathLike, **options: Unpack[PredictKeywords]
    ) -> Predicted: ...
    def predict(
        self, sources: Any, out: files.PathLike | None = None, **options: Unpack[PredictKeywords]
    ) -> pd.DataFrame | Predicted:
        """Assign the rows of `sources`, as `dclbm predict` does, in a table like that of `rows`.

        `sources` are as for `dask_dclbm.fit`, and so are the `options` for reading, for times, for
        the cluster and for progress. Columns are matched by id; a row with no column that the fit
        knows gets cluster −1. With `out`, a .csv or .parquet file, the table goes there without
        passing through memory, and only its counts are returned.

        With `memberships=True` the table returned is like that of `memberships`. With `out` as
        well, it goes to memberships.parquet, or .csv, beside the labels.

        `row_attributes` is a table like the fit's. All its ids are assigned, even those with no
        events. `n_clusters` and `id_type` are as for `rows`.
        """
        from dask_dclbm.inference.new_rows import write_or_return
        from dask_dclbm.inference.predict import predict_to_file

        check_keywords("predict", options, PredictKeywords)
        with public_call(options.get("progress"), options.get("verbose", False)) as progress:
            write = partial(predict_to_file, self, sources, options=options, progress=progress)
            name = "memberships.parquet" if options.get("memberships") else "rows.parquet"
            return write_or_return(self, write, out, options, name)

    @overload
    def recommend(
        self, sources: Any, n: int = 10, out: None = None, **options: Unpack[RecommendKeywords]
    ) -> pd.DataFrame: ...
    @overload
    def recommend(
        self,
        sources: Any,
        n: int = 10,
        *,
        out: files.PathLike,
        **options: Unpack[RecommendKeywords],
    ) -> Recommended: ...
    def recommend(
        self,
        sources: Any,
        n: int = 10,
        out: files.PathLike | None = None,
        **options: Unpack[RecommendKeywords],
    ) -> pd.DataFrame | Recommended:
        """Return the `n` likeliest columns that each row of `sources` has no event with.

        The table has `id`, `column`, `rank` from 1, and `score`: the share of the row's events that
        its mixed memberships expect in that column. The rows need not be the fit's, but `sources`
        must hold all that they have had. `out` and the `options` are as for `predict`.
        """
        from dask_dclbm.inference.new_rows import write_or_return
        from dask_dclbm.inference.recommendations import recommend_to_file

        check_keywords("recommend", options, RecommendKeywords)
        with public_call(options.get("progress"), options.get("verbose", False)) as progress:
            write = partial(recommend_to_file, self, sources, n, options=options, progress=progress)
            return write_or_return(self, write, out, options, "recommendations.parquet")

    def explain(self, sources: Any, id: Any, **options: Unpack[ExplainKeywords]) -> pd.DataFrame:
        """Return the `column`, `weight` and `evidence` of each cell of one row of `sources`.

        The evidence is the nats by which the cell favours the row's cluster over the runner-up, and
        the greatest comes first. The table's `attrs` hold the `cluster`, the `runner_up`, their
        `name` and `runner_up_name`, the `probability`, and the `prior_evidence`, which comes from
        the clusters' sizes and any attributes. The `options` are as for `predict`.
        """
        from dask_dclbm.inference.explanations import explain_row

        check_keywords("explain", options, ExplainKeywords)
        with public_call(options.get("progress"), options.get("verbose", False)) as progress:
            return explain_row(self, sources, id, options, progress)

    def assign_columns(
        self, events: pd.DataFrame | files.PathLike | None = None, **options: Unpack[AssignKeywords]
    ) -> pd.DataFrame:
        """Assign the columns of a log that fits in memory, from the clusters of its rows.

        `options` say how to read it, as for `ingest`. Returns the table of `columns`, (count, 5),
        with `unseen_rows`: how many of a column's rows had no cluster and so were left out.

        `column_attributes` is a table like the fit's. All its ids are assigned, even those with
        no events. With `memberships=True`, the table returned is like that of `memberships`.
        """
        from dask_dclbm.inference.new_columns import assign_new_columns

        check_keywords("assign_columns", options, AssignKeywords)
        with public_call() as progress:
            return assign_new_columns(self, events, options, progress)

    def _repr_html_(self) -> str:
        from dask_dclbm.report.html.notebook import notebook_html

        return notebook_html(self)
