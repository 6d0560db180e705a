"""Which format a file is in. Its content decides, since rotation and downloads change names."""

import re
import zipfile
from dataclasses import replace
from functools import cache, partial

from dask_dclbm.errors import InputError
from dask_dclbm.readers.content.input_files import Content
from dask_dclbm.readers.fields.roles import Request
from dask_dclbm.readers.formats.base.reader import Reader
from dask_dclbm.readers.formats.base.text import read_opening
from dask_dclbm.readers.formats.delimited.adjacency import inspect_adjacency, suits_lists
from dask_dclbm.readers.formats.delimited.reading import inspect_delimited
from dask_dclbm.readers.formats.jsonlines import inspect_json_lines
from dask_dclbm.readers.formats.matrices.binary import inspect_matrix
from dask_dclbm.readers.formats.matrices.matrix_market import inspect_matrix_market
from dask_dclbm.readers.formats.workbook import inspect_workbook

_BINARY = {
    rb"PAR1[\x00-\x08\x15-\x1f]": "parquet",
    rb"\x93NUMPY": "npy",
    rb"MATLAB \d\.\d MAT-file": "mat",
}
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    rb"\x80[\x02-\x05]": "a pickle, which could run code. Save it as Parquet or .npz",
    rb"ARROW1\0": "an Arrow or Feather file. Save it as Parquet",
    rb"SQLite format": "a database. Export the log as Parquet or CSV",
    rb"%PDF-": "a PDF. Export the log as CSV",
    rb"(?i)\s*<(!doctype|html|\?xml)": "HTML or XML. Export the log as CSV",
}
_MATRIX_MARKET = re.compile(rb"(?s).{0,20}%MatrixMarket", re.IGNORECASE)
# Also what Python and JavaScript print for an object, so that the error can name the difference.
_JSON = re.compile(
    rb"""(?:\s++|(?:#|//)[^\r\n]*+)*+(?:\{\s*(?:["}]|u?'[^']*'\s*:|\w+: )|\[\s*[\[{"])"""
)


def inspect(content: Content, request: Request) -> Reader | None:
    """Return the reader of a file, or None if it holds no events."""
    if not content.head:
        return None
    kind = request.options.input_format or _binary_format(content)
    if request.options.layout == "wide" and kind in ("parquet", "jsonl"):
        raise InputError(
            f"{request.file.label}: a wide table must be delimited text or a workbook."
        )
    if request.options.layout == "lists":
        if kind not in (None, "csv") or _JSON.match(content.head):
            raise InputError(
                f"{request.file.label}: --layout lists is for delimited text. A field of lists in "
                "JSON or Parquet needs no layout."
            )
        return inspect_adjacency(read_opening(content, request), request)
    if kind == "parquet":
        from dask_dclbm.readers.formats.parquet.reading import inspect_parquet

        return inspect_parquet(request)
    if kind == "xlsx":
        return inspect_workbook(request)
    if kind in ("npy", "npz", "mat"):
        return inspect_matrix(kind, request)
    opening = read_opening(content, request)
    named = re.search(r"\.(mtx|jsonl|ndjson)\b[^/]*$", request.file.name.lower())
    suffix = named and named[1]
    if kind == "mtx" or (kind is None and (suffix == "mtx" or _MATRIX_MARKET.match(opening.text))):
        whole = replace(request, hold_last_line=False)
        return inspect_matrix_market(read_opening(content, whole), whole)
    if kind == "jsonl" or (
        kind is None and (suffix or _JSON.match(opening.text + opening.unfinished))
    ):
        return inspect_json_lines(opening, request)
    suits = cache(partial(suits_lists, opening, request))
    return inspect_delimited(opening, replace(request, suits_lists=suits))


def _binary_format(content: Content) -> str | None:
    file = content.file
    for mark, kind in _BINARY.items():
        if re.match(mark, content.head):
            return kind
    for mark, what in _REFUSED.items():
        if re.match(mark, content.head):
            raise InputError(f"{file.label} is {what}.")
    if not content.head.startswith(b"PK\x03\x04"):
        return "mat" if file.name.endswith(".mat") and b"\0" in content.head[:20] else None
    with file.open_seekable() as stream:
        members = zipfile.ZipFile(stream).namelist()
    if "xl/workbook.xml" in members:
        return "xlsx"
    if all(member.endswith(".npy") for member in members):
        return "npz"
    raise InputError(f"{file.label} is an archive of several files. Unpack it, or export as CSV.")
