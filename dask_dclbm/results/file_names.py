"""What the files of a result are called."""

FORMAT_VERSION = 1

SUMMARY = "summary.json"
CHECKSUMS = "checksums.json"
ROWS = "rows.parquet"
COLUMNS = "columns.parquet"
CSV_COPIES = {ROWS: "rows.csv", COLUMNS: "columns.csv"}
MODEL = "model.zarr"
TREE = "tree.json"
PROFILE = "profile.npz"
MEMBERS = "members.parquet"
REPORT = "report.html"

# The files that checksums.json does not list.
UNLISTED = frozenset({SUMMARY, CHECKSUMS, REPORT})
STANDARD_ENTRIES = UNLISTED | {ROWS, COLUMNS, MODEL, TREE, PROFILE, MEMBERS}


def part_name(position: int) -> str:
    """Return the name of the label part of one chunk. Names sort in the order of the rows."""
    return f"part-{position:08d}.parquet"
