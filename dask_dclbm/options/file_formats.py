"""The table of file formats. It only names their modules, so that `--help` need not load them.

To add a format, write a module under readers/formats/ and add a line to the end of `FILE_FORMATS`.

- The module of a binary format has `inspect(request)`.
- The module of a text format has `recognises(opening)` and `inspect(opening, request)`.

`inspect` returns a `Reader`, or None if the file holds no events.
"""

from typing import NamedTuple


class FileFormat(NamedTuple):
    """Where a format is implemented, and how its files are recognised."""

    module: str  # Its dotted name within readers/formats/.
    magic: bytes = b""  # A pattern for the first bytes of a binary file.
    zip_members: str = ""  # A pattern for the names in a zip archive, each followed by a NUL.
    suffixes: tuple[str, ...] = ()  # They decide for files whose content does not.
    is_log_only: bool = False  # Its files cannot hold a matrix, so --layout wide is refused.

    @property
    def is_text(self) -> bool:
        """Whether its files are decoded as text before the module sees them."""
        return not (self.magic or self.zip_members)


# By the names that --input-format takes. Later formats are tried first, so CSV is the last resort.
FILE_FORMATS = {
    "csv": FileFormat("delimited.layouts"),
    "jsonl": FileFormat("jsonlines", suffixes=("jsonl", "ndjson"), is_log_only=True),
    "parquet": FileFormat("parquet.reading", rb"PAR1[\x00-\x08\x15-\x1f]", is_log_only=True),
    "xlsx": FileFormat("workbook", zip_members=r"([^\0]*\0)*?xl/workbook\.xml\0"),
    "mtx": FileFormat("matrices.matrix_market", suffixes=("mtx",)),
    "npz": FileFormat("matrices.npz", zip_members=r"([^\0]*\.npy\0)*+\Z"),
    "npy": FileFormat("matrices.npy", rb"\x93NUMPY"),
    "mat": FileFormat("matrices.matlab", rb"MATLAB \d\.\d MAT-file", suffixes=("mat",)),
}
