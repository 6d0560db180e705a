"""What the files of a result are called."""

FORMAT_VERSION = 1

SUMMARY = "summary.json"
CHECKSUMS = "checksums.json"
ROWS = "rows.parquet"
COLUMNS = "columns.parquet"
ROWS_CSV = "rows.csv"
COLUMNS_CSV = "columns.csv"
MODEL = "model.zarr"
PROFILE = "profile.npz"
MEMBERS = "members.parquet"
REPORT = "report.html"

STANDARD_ENTRIES = frozenset({SUMMARY, CHECKSUMS, ROWS, COLUMNS, MODEL, PROFILE, MEMBERS, REPORT})


def part_name(position: int) -> str:
    """Return the name of the label part of one chunk. Names sort in the order of the rows."""
    return f"part-{position:08d}.parquet"
