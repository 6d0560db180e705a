"""Standard input, pipes and HTTP URLs. Each is copied to a file, since it can be read only once."""

import shutil
import sys
from collections.abc import Callable
from functools import partial
from typing import IO

from dask_dclbm import files
from dask_dclbm.readers.content.fetching import download
from dask_dclbm.readers.content.input_files import BLOCK_BYTES, InputFile
from dask_dclbm.readers.listing.paths import explaining_failures
from dask_dclbm.readers.source_protocol import Planning, SourceKind

_WEB = ("http://", "https://")  # Not every server can send a range of bytes.


def _is_stream(source: files.PathLike) -> bool:
    if source == "-":
        return True
    url = files.absolute(source)
    if "://" in url:
        return url.startswith(_WEB)
    with explaining_failures(url):
        return url.startswith(("/dev/fd/", "/dev/stdin")) or files.kind(url) == "other"


def _copy(source: files.PathLike, planning: Planning) -> list[InputFile]:
    def copy_from(stream: IO[bytes]) -> Callable[[IO[bytes]], None]:
        return partial(shutil.copyfileobj, stream, length=BLOCK_BYTES)

    if source == "-":
        return [planning.spool.copy(copy_from(sys.stdin.buffer), "standard input")]
    url = files.absolute(source)
    with explaining_failures(url):
        if url.startswith(_WEB):
            return [planning.spool.copy(partial(download, url), files.redact(url))]
        with open(files.locate(url)[1], "rb") as stream:
            return [planning.spool.copy(copy_from(stream), files.redact(url))]


STREAMS = SourceKind(accepts=_is_stream, copy=_copy)
