"""Bounds on input, far above real use, that keep a damaged file from exhausting memory."""

from dask_dclbm.errors import InputError

LINE_BYTES = 4 * 2**20
# For a record with a line end inside quotes. Dividing a file looks this far ahead at each cut.
MULTILINE_BYTES = 2**20
ID_BYTES = 2**16
JSON_DEPTH = 100
MATRIX_SIDE = 2**31 - 1
# Each row and column of a matrix gets an id, so a short file must not declare billions of them.
MATRIX_SPARE_IDS = 10**7
MATRIX_IDS_PER_ENTRY = 10
# For what cannot be streamed: .npz, .mat, workbooks, and compressed binary formats.
UNPACKED_BYTES = 2**30
# A Parquet page is unpacked at once. This size is always allowed; see `page_limit`.
PAGE_BYTES = 32 * 2**20

LONG_LINE = f"the line is longer than the limit of {LINE_BYTES // 2**20} MiB"


class LongValueError(InputError):
    """A field has values that are too long to be unpacked."""


def page_limit(n_values: int) -> int:
    """Return the largest unpacked size allowed for a Parquet page of `n_values` text values.

    A page above the first bound must hold a value that is too long for an id. The second bound
    catches one huge value among many, and still allows writers that put a row group on one page.
    """
    return min(PAGE_BYTES + ID_BYTES * n_values, 4 * PAGE_BYTES + 512 * n_values)


def check_shape(label: str, shape: tuple[int, ...], n_entries: int) -> None:
    """Refuse a declared matrix size that exceeds the limits."""
    if len(shape) != 2:
        raise InputError(f"{label} holds an array of shape {shape}. A matrix has two dimensions.")
    limit = min(MATRIX_SIDE, MATRIX_SPARE_IDS + MATRIX_IDS_PER_ENTRY * n_entries)
    if min(*shape, n_entries) < 0 or max(shape) > limit:
        raise InputError(
            f"{label} declares a size of {shape[0]:,} × {shape[1]:,} with {n_entries:,} entries. "
            f"The limit for that many entries is {limit:,} rows or columns. "
            "Correct the size, or give the entries as a log."
        )


def check_unpacked(label: str, n_bytes: int) -> None:
    """Refuse a file that would have to be held in memory and is too large for that."""
    if n_bytes > UNPACKED_BYTES:
        raise InputError(
            f"{label} unpacks to more than the limit of {UNPACKED_BYTES // 2**30} GiB. "
            "Save it as uncompressed Parquet, CSV or Matrix Market, which are streamed."
        )
