"""The options of the model and its search, which `fit`, jobs and `DCLBM` all take."""

# `option` returns a dataclass field, which ruff takes for a shared default value.
# ruff: noqa: RUF009

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from dask_dclbm.errors import InputError
from dask_dclbm.options.declaration import Heading, OptionGroup, option
from dask_dclbm.options.kinds import (
    AMOUNT,
    AMOUNT_OR_AUTO,
    COUNT,
    COUNT_OR_AUTO,
    Kind,
    number_from,
    one_of,
)

Size = int | Literal["auto"]
# The most clusters a side that `auto` may choose by default, and with `max_clusters="auto"`.
DEFAULT_CAP, HIGHEST_AUTO_CAP = 32, 1024


@dataclass(frozen=True)
class FitSettings(OptionGroup):
    """The settings that decide a fit's answer. A result's summary records them by field name."""

    heading = Heading.MODEL
    job_table = "model"

    n_row_clusters: Size = option(
        "auto",
        COUNT_OR_AUTO,
        "Clusters of rows.",
        flags=("-k", "--row-clusters"),
        job_key="row_clusters",
    )
    n_column_clusters: Size = option(
        "auto",
        COUNT_OR_AUTO,
        "Clusters of columns.",
        flags=("-l", "--column-clusters"),
        job_key="column_clusters",
    )
    max_clusters: Size = option(
        DEFAULT_CAP,
        COUNT_OR_AUTO,
        "The most clusters that may be chosen on a side. auto takes as many as predict held-out "
        "events best.",
    )
    search: str = option(
        "quick",
        one_of("none", "quick", "thorough"),
        "How hard to look for the best fit. none is the paper's Algorithm 1.",
    )
    seed: int = option(
        0,
        number_from(0, integer=True),
        "The same seed gives the same answer.",
        keyword="random_state",
    )
    degree_corrected: bool = option(
        True,
        Kind((bool,), lambda value: value in (True, False), "true or false"),
        "Fit the classical latent block model.",
        flags=("--no-degree-correction",),
    )
    transform: str = option(
        "auto",
        one_of("auto", "none", "binary", "log1p"),
        "Applied to the summed cells. auto finds how much evidence a weight carries.",
        keyword="weight_transform",
    )
    min_row_degree: float = option(0, AMOUNT, "Leave out rows of less total weight.")
    min_column_degree: float = option(0, AMOUNT, "Leave out columns of less total weight.")
    max_iter: int = option(500, COUNT, "The most iterations of EM.")
    tol: float = option(
        1e-6, AMOUNT, "Stop once the gain rises by less than this share; large fits stop sooner."
    )
    n_repeats: int = option(
        1,
        COUNT,
        "Search this many times, publish the consensus, and measure its stability. Try 8.",
        flags=("--repeats",),
        job_key="repeats",
    )
    attribute_weight: float | Literal["auto"] = option(
        "auto",
        AMOUNT_OR_AUTO,
        "How far attributes shape the clusters. 0 only describes, and auto asks held-out events.",
        heading=Heading.MEMBERS,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in vars(self).items():
            if hasattr(value, "item"):  # A NumPy scalar could not be written to the summary.
                object.__setattr__(self, name, value.item())
        # The paper's algorithm and the classical model are defined on the weights as they are.
        if self.search == "none" or not self.degree_corrected:
            object.__setattr__(self, "transform", self.transform_without_auto)
        if self.search == "none" and self.chooses_sizes:
            raise InputError(
                "--search none cannot choose the number of clusters. Give -k and -l, "
                "or use --search quick."
            )

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Self:
        """Build them from keywords. If `random_state` is None or a generator, a seed is drawn."""
        state = keywords.get("random_state", cls.seed)
        if state is None or hasattr(state, "randint"):
            from sklearn.utils import check_random_state

            keywords = {**keywords, "random_state": check_random_state(state).randint(2**31 - 1)}
        return super().of(keywords)

    def for_sample(self) -> Self:
        """Return the settings of one search in a sample that is already weighted and filtered."""
        return replace(self, transform="none", min_row_degree=0, min_column_degree=0, n_repeats=1)

    @property
    def sizes(self) -> tuple[Size, Size]:
        """The numbers of row clusters and of column clusters."""
        return self.n_row_clusters, self.n_column_clusters

    @property
    def chooses_sizes(self) -> bool:
        """Whether the fit chooses the number of clusters on at least one side."""
        return "auto" in self.sizes

    @property
    def transform_without_auto(self) -> str:
        """The transform that applies if no tempering is chosen: "none" in place of "auto"."""
        return "none" if self.transform == "auto" else self.transform

    @property
    def could_use_auto(self) -> bool:
        """Whether a fixed transform was asked for in a fit that could also use "auto"."""
        return self.transform != "auto" and self.search != "none" and self.degree_corrected
