"""Tell a table's folder from a folder of plain files, without the table's library."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable

DELTA, ICEBERG, HUDI = "Delta", "Iceberg", "Hudi"
# The subfolder in which each kind of table records which of its files count. A kind is read by the
# `open_table` of the module with its name, in sources/tables/. The order is that of detection: a
# Delta table may keep Iceberg metadata too, which lags behind.
LOG_FOLDERS = {DELTA: "_delta_log", HUDI: ".hoodie", ICEBERG: "metadata"}
METADATA_NAME = re.compile(r"v?(\d+)(?:-[^/]+?)?(?:\.gz)?\.metadata\.json(?:\.gz)?")

_LOG_FOLDER = re.compile(rf"(?:^|(?<=/))(?:{'|'.join(map(re.escape, LOG_FOLDERS.values()))})/")
# Some engines write data files without a suffix.
_DATA_NAME = re.compile(r"/[^./]+$|\.(parquet|parq|pq|orc|avro)$", re.IGNORECASE)


@dataclass(frozen=True)
class TablePlace:
    """Where a table is. `metadata_file` is set if the user named one version of it."""

    kind: str
    folder: str
    metadata_file: str | None = None

    @property
    def name(self) -> str:
        """The table's name in bookmarks, which never holds credentials."""
        return files.redact(self.folder)

    @property
    def label(self) -> str:
        """Such as `the Delta table /data/events`, safe to print."""
        return f"the {self.kind} table {printable(self.name)}"

    @property
    def log_folder(self) -> str:
        return files.join(self.folder, LOG_FOLDERS[self.kind])

    def require_readable(self) -> None:
        """Refuse a kind of table that cannot be read."""
        if self.kind == HUDI:
            raise InputError(
                f"{printable(self.name)} is a Hudi table, which cannot be read, and its Parquet "
                "files hold old versions of its rows. Export it as Parquet, Delta or Iceberg."
            )

    def refuse_part(self, source: str) -> InputError:
        """Return the error for a source that takes some of the table's files."""
        self.require_readable()
        return InputError(
            f"{files.shown(source)} is part of {self.label}, whose files also hold "
            "deleted and rewritten rows. Give the table's folder instead."
        )


def table_at(folder: str) -> TablePlace | None:
    """Return the table whose folder this is."""
    for place in (TablePlace(kind, folder) for kind in LOG_FOLDERS):
        if place.kind == ICEBERG:  # Other folders are called `metadata` too.
            if any(map(METADATA_NAME.fullmatch, files.names(place.log_folder))):
                return place
        elif files.kind(place.log_folder) == "directory":
            return place
    return None


def table_of_metadata(url: str) -> TablePlace | None:
    """Return the Iceberg table that the file at `url` describes, if it is such a file."""
    if not re.search(r"metadata\.json(\.gz)?$", url):
        return None
    is_usual = METADATA_NAME.fullmatch(url.rpartition("/")[2])
    if is_usual or re.search(rb'"(format-version|table-uuid)"', files.read_bytes(url, 0, 2**12)):
        return TablePlace(ICEBERG, files.parent(files.parent(url)), url)
    return None


def table_around(folder: str, cleared: set[str]) -> TablePlace | None:
    """Return the table that contains `folder`. `cleared` caches the folders that are in none."""
    while folder not in cleared and not folder.endswith(":/"):
        try:
            if place := table_at(folder):
                return place
        except PermissionError:  # Rights often end above the logs, and a table would be inside.
            break
        cleared.add(folder)
        folder = files.parent(folder)
    return None


def likely_tables(paths: Iterable[str]) -> set[str]:
    """Return the leading folders of `paths` that have a subfolder named like a table's log."""
    return {path[: found.start()] for path in paths for found in _LOG_FOLDER.finditer(path)}


def may_belong_to_table(url: str) -> bool:
    """Tell whether a file is named like a table's data, or lies in a folder named like its log."""
    return bool(_DATA_NAME.search(url) or _LOG_FOLDER.search(url))
