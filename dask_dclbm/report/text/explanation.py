"""Why a row is in its cluster, as text for the terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.errors import printable
from dask_dclbm.report.text.wording import amount, percent
from dask_dclbm.results import StoredResult

if TYPE_CHECKING:
    import pandas as pd


def describe_explanation(result: StoredResult, row_id: str, cells: pd.DataFrame) -> str:
    """Return the table of `Result.explain` as lines, with the names that the result has."""
    facts, members = cells.attrs, result.contents.members("columns")
    cluster, runner_up = (
        f"cluster {facts[key]}" + (f", “{facts[name]}”" if facts[name] else "")
        for key, name in (("cluster", "name"), ("runner_up", "runner_up_name"))
    )
    ids = pa.array(list(cells["column"]), pa.string())
    names = members["name"].take(pc.index_in(ids, members["id"])).fill_null("").to_pylist()
    width = max(map(len, ["column", *cells["column"].map(printable)]))
    lines = [
        f"{row_id} is in {cluster}, with probability {percent(facts['probability'])}.",
        f"The runner-up is {runner_up}. Positive evidence speaks against it, in nats:",
        f"{cells['evidence'].sum():+.1f} from the events, and {facts['prior_evidence']:+.1f} from "
        "the sizes of the clusters and any attributes.",
        "",
        f"  {'column':<{width}}  {'weight':>9}  {'evidence':>8}",
        *(
            f"  {printable(column):<{width}}  {amount(weight):>9}  {nats:>+8.2f}  {name}".rstrip()
            for (column, weight, nats), name in zip(cells.itertuples(False), names, strict=True)
        ),
    ]
    return "\n".join(map(printable, lines))
