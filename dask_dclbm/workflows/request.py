"""What a user asks for, whether by flags or in a job file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dask_dclbm.errors import InputError
from dask_dclbm.fitting.settings import FitSettings
from dask_dclbm.store import TimeView

if TYPE_CHECKING:
    from dask_dclbm.results import Names


@dataclass(frozen=True)
class Analysis:
    """All that decides the clusters of a store. `starts` is for profile likelihood alone."""

    settings: FitSettings
    view: TimeView = field(default_factory=TimeView)
    method: str = "dclbm"
    starts: int = 30
    directed: bool = False
    tie_labels: bool = False

    def __post_init__(self) -> None:
        if self.tie_labels:
            self.require_model("--tie-labels")

    @classmethod
    def of(cls, model: Mapping[str, Any], view: TimeView, **method: Any) -> Analysis:
        """Build one from the fields of `FitSettings`. With tied labels, one size gives both."""
        sides = ("n_row_clusters", "n_column_clusters")
        given = {model.get(side, "auto") for side in sides} - {"auto"}
        if method.get("tie_labels") and len(given) == 1:
            model = {**model, **dict.fromkeys(sides, given.pop())}
        return cls(FitSettings(**model), view, **method)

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
