"""The keywords of the public functions, written out for type checkers and editors.

They repeat the declared options, and tests/options/test_keywords.py says which one is missing.
"""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date, timedelta
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, Literal, TypedDict

from dask_dclbm.options.groups import OPTIONS

if TYPE_CHECKING:
    from numpy.random import RandomState

    from dask_dclbm.progress import Progress


class ReadKeywords(TypedDict, total=False):
    """How to read logs. What is left out is worked out from each file; see docs/formats.md."""

    row: str | int | None
    column: str | int | None
    weight: str | int | None
    time: str | int | None
    time_format: str | None
    where: str | None
    skip_bad_lines: bool
    input_format: str | None
    layout: str | None
    separator: str | None
    encoding: str | None
    decimal: str | None
    quote: str | None
    escape: str | None
    comment: str | None
    header: bool | None
    skip_lines: int | None
    sheet: str | None
    rotated: bool


class ClusterKeywords(TypedDict, total=False):
    """Where to compute. With none of these: on the active `Client`, or else on threads."""

    scheduler: str | None
    workers: int | None
    threads: int | None
    memory_limit: str | int | None


class TimeKeywords(TypedDict, total=False):
    """Which events count. A span is text such as "90d", or a `timedelta`."""

    window: str | timedelta | None
    half_life: str | timedelta | None
    as_of: str | date | None


class ModelKeywords(TypedDict, total=False):
    """The model and its search, as in `DCLBM`."""

    n_row_clusters: int | Literal["auto"]
    n_column_clusters: int | Literal["auto"]
    max_clusters: int | Literal["auto"]
    search: Literal["none", "quick", "thorough"]
    random_state: int | RandomState | None
    weight_transform: Literal["auto", "none", "binary", "log1p"]
    degree_corrected: bool
    min_row_degree: float
    min_column_degree: float
    max_iter: int
    tol: float
    n_repeats: int
    attribute_weight: float | Literal["auto"]


class MemberKeywords(TypedDict, total=False):
    """Tables of attributes and of pins: paths or data frames whose first field is the id."""

    row_attributes: Any
    column_attributes: Any
    row_pins: Any
    column_pins: Any


class MethodKeywords(TypedDict, total=False):
    """The baselines, with the random `starts` of profile likelihood; networks; and stickiness."""

    method: Literal["dclbm", "spectral", "profile-poisson", "profile-bernoulli"]
    starts: int
    directed: bool
    tie_labels: bool
    stickiness: float


class CallKeywords(ReadKeywords, ClusterKeywords, total=False):
    """What every call takes. `progress` gets each step and note; `verbose` shows them."""

    progress: Progress | None
    verbose: bool


class IngestKeywords(CallKeywords, total=False):
    """The options of `ingest`."""

    rebuild: bool
    live: bool
    retain: str | timedelta | None


class ForgetKeywords(ClusterKeywords, total=False):
    """The options of `forget` that its signature does not name."""

    progress: Progress | None
    verbose: bool


class RecommendKeywords(CallKeywords, TimeKeywords, total=False):
    """The options of `Result.recommend`."""

    row_attributes: Any
    id_type: Any


class ExplainKeywords(RecommendKeywords, total=False):
    """The options of `Result.explain`."""

    n_clusters: int | None


class PredictKeywords(ExplainKeywords, total=False):
    """The options of `Result.predict`."""

    memberships: bool


class AssignKeywords(ReadKeywords, total=False):
    """The options of `Result.assign_columns`."""

    memberships: bool
    column_attributes: Any


def check_keywords(function: str, options: Mapping[str, Any], allowed: Any) -> None:
    """Raise TypeError for an unknown option, as Python would, with the nearest known one."""
    known = sorted(allowed.__optional_keys__)
    for name in options.keys() - known:
        renamed = [key for key in known if key in OPTIONS and OPTIONS[key].job_key == name]
        near = renamed or get_close_matches(name, known, n=1)
        advice = f" Did you mean {near[0]!r}?" if near else ""
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}.{advice}")
