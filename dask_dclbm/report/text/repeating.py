"""What the repeats show, in plain words."""

from dask_dclbm.errors import printable
from dask_dclbm.report.text.wording import listed, percent
from dask_dclbm.report.views.overview import Overview
from dask_dclbm.report.views.stability import Stability

VERDICTS = {
    "solid": "Solid",
    "loose": "Loose at the edges",
    "continuum": "One way of dividing a continuum",
    "unknown": "Newer than the repeats",
}


def stability(overview: Overview) -> str | None:
    """Return how many members stay with their cluster in a fresh fit, if that was measured."""
    shares = [
        f"{percent(found.overall)} of the {own.noun}"
        for own in (overview.rows, overview.columns)
        if len(own.labels) > 1 and (found := Stability.of(overview.outline, own.side, own.cut))
    ]
    return (
        f"In a fresh fit, about {listed(shares)} would stay with their group." if shares else None
    )


def source(overview: Overview) -> str:
    """Return where the stability comes from and how old it is, or how to measure it."""
    if not (record := overview.summary.get("stability")):
        return (
            "This was not measured. A fit with another seed can put many members elsewhere, even "
            "those with a high probability. Fit with --repeats 8 to get steadier clusters, and "
            "each one’s stability."
        )
    searches = f"Stability comes from {len(record['repeat_sizes'])} independent searches"
    if not record["changed_share"]:
        return f"{searches} of this data."
    return (
        f"{searches} on {printable(record['searched'], 40)[:10]}, and "
        f"{percent(record['changed_share'])} of the data has changed since."
    )


def levels(overview: Overview) -> list[tuple[str, Stability, list[str]]]:
    """Return the name, the stability and the labels of each side's suggested levels."""
    found = []
    for leaves in (overview.outline.rows, overview.outline.columns):
        for cut in leaves.suggested_cuts:
            if of_cut := Stability.of(overview.outline, leaves.side, cut):
                kind = "clusters" if cut.n_clusters == leaves.tree.n_leaves else "groups"
                found.append((f"{cut.n_clusters} {kind} of {leaves.noun}", of_cut, cut.labels))
    return found
