"""What the commands say on standard output about a result or a store."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dask_dclbm.console import Console
from dask_dclbm.errors import printable

if TYPE_CHECKING:
    from dask_dclbm.public_result import Result
    from dask_dclbm.store import Store

_LOGGED_KEYS = ("n_rows", "n_columns", "n_row_clusters", "n_column_clusters", "gain", "converged")


def show_result(
    console: Console,
    result: Result,
    headline: str | None = None,
    facts: dict[str, Any] | None = None,
    with_parts: bool = False,
) -> None:
    """Print the coarsest clusters, what changed since the last result, and where the files are."""
    from dask_dclbm import files
    from dask_dclbm.report import terminal_summary

    summary, where = result.summary, [f"Result: {result.path}"]
    if files.exists(result.report_path):
        where.append(f"Report: {result.report_path}")
    clusters = terminal_summary(result, with_parts=with_parts)
    paragraphs = [headline, clusters, "\n".join(map(printable, where))]
    figures = {"path": files.redact(result.path), **{key: summary[key] for key in _LOGGED_KEYS}}
    figures["held_out_score"] = summary.get("held_out", {}).get("score")
    text = "\n\n".join(paragraph for paragraph in paragraphs if paragraph)
    console.answer(text, (facts or {}) | figures, brief=headline or where[0])


def describe_store(store: Store) -> str:
    """Return a store's sizes in one phrase."""
    return (
        f"{store.n_rows:,} rows × {store.n_columns:,} columns, {store.nnz:,} nonzeros, "
        f"total weight {store.total_weight:,.12g}"
    )
