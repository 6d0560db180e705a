"""The options of a fit once they are parsed and opened, from flags, keywords or a job file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from dask_dclbm.errors import InputError
from dask_dclbm.inputs.time_views import parse_view
from dask_dclbm.options.groups import MemberOptions, MethodOptions, PresentationOptions, TimeOptions
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.results import open_names
from dask_dclbm.results.reading.name_tables import read_cluster_names
from dask_dclbm.store import TimeView


@dataclass(frozen=True)
class Analysis(MethodOptions):
    """All that decides the clusters of a store: the method, its settings, and the events used."""

    settings: FitSettings
    view: TimeView = field(default_factory=TimeView)
    tables: MemberOptions = field(default_factory=MemberOptions)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tie_labels:
            self.require_model("--tie-labels")
        for flag in self.tables.given():
            self.require_model(flag)
            if self.tie_labels:
                raise InputError(f"{flag} does not go with --tie-labels. Use --directed instead.")
        if self.settings.n_repeats > 1:
            self.require_model("--repeats")
        if self.method != "dclbm":  # The baselines do not temper weights.
            untempered = replace(self.settings, transform=self.settings.transform_without_auto)
            object.__setattr__(self, "settings", untempered)

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Build one from the keywords of `fit`. With tied labels, one size gives both."""
        sides = ("n_row_clusters", "n_column_clusters")
        sizes = {keywords.get(side, "auto") for side in sides} - {"auto"}
        if keywords.get("tie_labels") and len(sizes) == 1:
            keywords = {**keywords, **dict.fromkeys(sides, sizes.pop())}
        view = parse_view(**TimeOptions.of(keywords).keywords())
        return cls(
            FitSettings.of(keywords), view, MemberOptions.of(keywords), **cls._values_in(keywords)
        )

    def require_model(self, flag: str) -> None:
        """Refuse `flag` if the method is one of the baselines, which do not support it."""
        if self.method != "dclbm":
            raise InputError(f"{flag} does not go with --method {self.method}. Leave one out.")


@dataclass(frozen=True)
class Presentation(PresentationOptions):
    """How a result is shown. Here `row_names` and `column_names` are opened `Names`, or None.

    `cluster_names` are the lines of their table. `nouns` may give the report other words for the
    `rows`, the `columns` and the `events`.
    """

    nouns: Mapping[str, str] | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Build one from the keywords of `fit`, and open the tables of names."""
        given = super().of(keywords)
        rows, columns = (
            None if names is None else open_names(names)
            for names in (given.row_names, given.column_names)
        )
        return replace(
            given,
            row_names=rows,
            column_names=columns,
            cluster_names=read_cluster_names(given.cluster_names),
            levels=sorted({(int(k), int(n)) for k, n in given.levels or ()}),
        )

    def check_levels(self, analysis: Analysis) -> None:
        """Refuse levels that no fit with these settings could have."""
        settings = analysis.settings
        most = [
            settings.max_clusters if size == "auto" else size
            for size in (settings.n_row_clusters, settings.n_column_clusters)
        ]
        for level in self.levels or ():
            if analysis.tie_labels and level[0] != level[1]:
                raise InputError("With --tie-labels, both sizes of each of `levels` must be equal.")
            if any(
                cap != "auto" and size > int(cap) for size, cap in zip(level, most, strict=True)
            ):
                raise InputError(
                    f"`levels` has {list(level)}, but the fit may have no more than {most[0]} × "
                    f"{most[1]} clusters. Give a coarser level, or allow a finer fit."
                )

    @property
    def csv(self) -> bool:
        """Whether the label tables are written as CSV too."""
        return self.format == "csv"
