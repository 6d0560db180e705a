"""The keywords of `fit` whose types belong to higher layers than options/keywords.py."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict

from dask_dclbm.options.keywords import (
    CallKeywords,
    MemberKeywords,
    MethodKeywords,
    ModelKeywords,
    TimeKeywords,
)

if TYPE_CHECKING:
    from dask_dclbm.files import PathLike
    from dask_dclbm.public_result import Result
    from dask_dclbm.results.reading.display_names import NameSource


class PresentationKeywords(TypedDict, total=False):
    """How a result is shown. `format="csv"` writes rows.csv and columns.csv too."""

    format: Literal["parquet", "csv"]
    memberships: bool
    report: bool
    title: str | None
    row_names: NameSource | None
    column_names: NameSource | None
    cluster_names: Any
    levels: Sequence[Sequence[int]] | None


class FitKeywords(
    CallKeywords,
    TimeKeywords,
    ModelKeywords,
    MemberKeywords,
    MethodKeywords,
    PresentationKeywords,
    total=False,
):
    """The options of `fit`."""

    overwrite: bool
    warm_start: Result | PathLike | None
