"""Check every byte of a result."""

from dataclasses import dataclass

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.results.format import file_names
from dask_dclbm.results.format.checksums import (
    damaged,
    digest_of_file,
    is_sealed,
    read_listing,
)
from dask_dclbm.results.format.drafts import files_below
from dask_dclbm.results.reading.stored import open_result


@dataclass(frozen=True)
class Verified:
    """How much was checked."""

    n_files: int
    n_bytes: int


def verify_result(path: files.PathLike) -> Verified:
    """Check every file of the result at `path`. Raises InputError, naming the first bad one."""
    result = open_result(path)
    folder = result.path
    listing = read_listing(folder)
    sizes = [len(files.read_bytes(files.join(folder, file_names.SUMMARY)))]  # Checked by loading.
    for name, expected in {file_names.CHECKSUMS: result.summary["checksums"], **listing}.items():
        try:
            digest, size = digest_of_file(files.join(folder, name))
        except FileNotFoundError:
            raise damaged(folder, name, "is missing") from None
        if digest != expected:
            raise damaged(folder, name)
        sizes.append(size)
    reports = list(filter(files.exists, [result.report_path]))
    # A stray part would be read as more rows by anyone who opens the folder as a table.
    for table in sorted({name.split("/")[0] for name in listing if "/" in name}):
        for part in files_below(files.join(folder, table)):
            if table == file_names.LEVELS and file_names.is_report(part):
                reports.append(files.join(folder, table, part))
            elif f"{table}/{part}" not in listing:
                raise damaged(folder, f"{table}/{part}", "does not belong to it")
    for report in reports:
        page = files.read_bytes(report)
        if not is_sealed(page):
            raise InputError(
                f"{files.shown(report)} does not match its checksum. "
                "Write it again with `dclbm report`."
            )
        sizes.append(len(page))
    return Verified(len(sizes), sum(sizes))
