"""What the files of a result are called."""

from collections.abc import Iterable

# Version 2 may have a packed posterior, and version 3 the transform "auto", repeats or features.
FORMAT_VERSION = 3

SUMMARY = "summary.json"
CHECKSUMS = "checksums.json"
ROWS = "rows.parquet"
COLUMNS = "columns.parquet"
LABELS = {"rows": ROWS, "columns": COLUMNS}
MEMBERSHIPS = {"rows": "memberships.parquet", "columns": "column_memberships.parquet"}
ROW_DETAILS = "row_details.parquet"
REPEATS = "repeats.npz"
AGREEMENT = "agreement.npz"
ATTRIBUTES = "attributes.npz"
ROW_CHANGES = "row_changes.parquet"
COLUMN_CHANGES = "column_changes.parquet"
MODEL = "model.zarr"
# A cut also keeps the model that was fitted, to predict with.
FINEST = "finest.zarr"
TREE = "tree.json"
PROFILE = "profile.npz"
MEMBERS = "members.parquet"
REACH = "reach.parquet"
NAMED_MEMBERS = "named_members.parquet"
LEVELS = "levels"  # A folder of cuts, such as levels/6x8.
REPORT = "report.html"

# The files that checksums.json does not list.
UNLISTED = frozenset({SUMMARY, CHECKSUMS, REPORT})
STANDARD_ENTRIES = UNLISTED | {ROWS, ROW_DETAILS, COLUMNS, MODEL, TREE, PROFILE, MEMBERS, REACH}


def csv_name(table: str) -> str:
    """Return the name of a Parquet table's copy in CSV."""
    return table.removesuffix(".parquet") + ".csv"


def files_of(entry: str, names: Iterable[str]) -> list[str]:
    """Return, in order, those relative paths that are the file `entry` or lie in that folder."""
    return sorted(name for name in names if name.split("/")[0] == entry)


def is_report(name: str) -> bool:
    """Tell whether a relative path is the report of the result, or of one of its `LEVELS`."""
    return name.rpartition("/")[2] == REPORT


def part_name(position: int) -> str:
    """Return the file name of one chunk's part of a table. Names sort in the order of the rows."""
    return f"part-{position:08d}.parquet"
