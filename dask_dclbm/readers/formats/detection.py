"""Detect a file's format. Content counts most, since rotation and downloads change names."""

import re
import zipfile
from importlib import import_module
from types import ModuleType

from dask_dclbm.errors import InputError
from dask_dclbm.options.file_formats import FILE_FORMATS
from dask_dclbm.readers.content.input_files import Content
from dask_dclbm.readers.fields.request import Request
from dask_dclbm.readers.formats.base.reader import Reader
from dask_dclbm.readers.formats.base.text import Opening, read_opening
from dask_dclbm.readers.formats.jsonlines import JSON_START

_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV",
    rb"\x80[\x02-\x05]": "a pickle, which could run code. Save it as Parquet or .npz",
    rb"ARROW1\0": "an Arrow or Feather file. Save it as Parquet",
    rb"SQLite format": "a database. Export the log as Parquet or CSV",
    rb"%PDF-": "a PDF. Export the log as CSV",
    rb"(?i)\s*<(!doctype|html|\?xml)": "HTML or XML. Export the log as CSV",
}


def inspect(content: Content, request: Request) -> Reader | None:
    """Return the reader of a file, or None if it holds no events."""
    if not content.head:
        return None
    label, layout = request.file.label, request.options.layout
    name = request.options.input_format or _binary_format(content)
    if layout == "wide" and name and FILE_FORMATS[name].is_log_only:
        raise InputError(f"{label}: a wide table must be delimited text or a workbook.")
    if layout == "lists":
        if name not in (None, "csv") or JSON_START.match(content.head):
            raise InputError(
                f"{label}: --layout lists is for delimited text. A field of lists in JSON or "
                "Parquet needs no layout."
            )
        name = "csv"
    if name and not FILE_FORMATS[name].is_text:
        return _module(name).inspect(request)
    opening = read_opening(content, request)
    return _module(name or _text_format(opening, request.file.name)).inspect(opening, request)


def _module(name: str) -> ModuleType:
    return import_module(f"{__package__}.{FILE_FORMATS[name].module}")


def _text_format(opening: Opening, path: str) -> str:
    formats = {name: known for name, known in reversed(FILE_FORMATS.items()) if known.is_text}
    suffixes = "|".join(suffix for known in formats.values() for suffix in known.suffixes)
    suffix = re.search(rf"\.({suffixes})\b[^/]*$", path.lower())
    return next(
        name
        for name, known in formats.items()
        if (suffix and suffix[1] in known.suffixes) or _module(name).recognises(opening)
    )


def _binary_format(content: Content) -> str | None:
    """Return the name of a binary format, or None for text. Refuse what is known to be neither."""
    file, head = content.file, content.head
    formats = [(name, known) for name, known in reversed(FILE_FORMATS.items()) if not known.is_text]
    for name, known in formats:
        if known.magic and re.match(known.magic, head):
            return name
    for magic, description in _REFUSED.items():
        if re.match(magic, head):
            raise InputError(f"{file.label} is {description}.")
    if not head.startswith(b"PK\x03\x04"):
        # Old .mat files have no magic bytes.
        named = (
            n for n, known in formats for end in known.suffixes if file.name.endswith(f".{end}")
        )
        return next(named, None) if b"\0" in head[:20] else None
    with file.open_seekable() as stream:
        members = "".join(f"{member}\0" for member in zipfile.ZipFile(stream).namelist())
    for name, known in formats:
        if known.zip_members and re.match(known.zip_members, members):
            return name
    raise InputError(f"{file.label} is an archive of several files. Unpack it, or export as CSV.")
