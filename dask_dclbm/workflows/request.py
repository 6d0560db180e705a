"""What a user asks for, whether by flags, by keywords or in a job file."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

from dask_dclbm.errors import InputError, printable
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.results import Names, open_names
from dask_dclbm.store import TimeView

if TYPE_CHECKING:
    from dask_dclbm.results.reading.display_names import NameSource


@dataclass(frozen=True)
class Analysis:
    """All that decides the clusters of a store. `starts` is for profile likelihood alone."""

    settings: FitSettings
    view: TimeView = field(default_factory=TimeView)
    method: str = "dclbm"
    starts: int = 30
    directed: bool = False
    tie_labels: bool = False
    stickiness: float = 0

    def __post_init__(self) -> None:
        is_number = isinstance(self.stickiness, Real) and not isinstance(self.stickiness, bool)
        if not (is_number and 0 <= self.stickiness < math.inf):
            raise InputError(f"--stickiness must be a number from 0, not {self.stickiness!r}.")
        if not (isinstance(self.starts, int) and self.starts >= 1):
            raise InputError(f"`starts` must be a whole number from 1, not {self.starts!r}.")
        if self.tie_labels:
            self.require_model("--tie-labels")
        if self.method != "dclbm" and self.settings.transform == "auto":
            object.__setattr__(self, "settings", replace(self.settings, transform="none"))

    @classmethod
    def of(cls, model: Mapping[str, Any], view: TimeView, **method: Any) -> Analysis:
        """Build one from the estimator's parameters. With tied labels, one size gives both."""
        sides = ("n_row_clusters", "n_column_clusters")
        given = {model.get(side, "auto") for side in sides} - {"auto"}
        if method.get("tie_labels") and len(given) == 1:
            model = {**model, **dict.fromkeys(sides, given.pop())}
        return cls(FitSettings.of(model), view, **method)

    def require_model(self, flag: str) -> None:
        """Refuse a flag that the baselines cannot honour."""
        if self.method != "dclbm":
            raise InputError(f"{flag} does not go with --method {self.method}. Leave one out.")


@dataclass(frozen=True)
class Presentation:
    """How a result is shown. `nouns` may name the `rows`, the `columns` and the `events`."""

    csv: bool = False
    report: bool = True
    row_names: Names | None = None
    column_names: Names | None = None
    title: str | None = None
    nouns: Mapping[str, str] | None = None
    memberships: bool = False

    @classmethod
    def of(
        cls,
        format: str = "parquet",
        report: bool = True,
        title: str | None = None,
        row_names: NameSource | None = None,
        column_names: NameSource | None = None,
        memberships: bool = False,
    ) -> Presentation:
        """Build one from the options of `fit`, or the same keys of a job."""
        if format not in ("parquet", "csv"):
            raise InputError(f'`format` is \'{printable(format, 40)}\'. Give "parquet" or "csv".')
        rows, columns = (None if n is None else open_names(n) for n in (row_names, column_names))
        return cls(format == "csv", report, rows, columns, title, memberships=memberships)
