"""Temporary copies of the inputs that can be read only once."""

import tempfile
import uuid
import weakref
from collections.abc import Callable
from typing import IO

from dask_dclbm import files
from dask_dclbm.readers.content.input_files import InputFile


class Spool:
    """A temporary folder. It is deleted by `clear`, or when this object is garbage-collected."""

    def __init__(self, scratch: str | None) -> None:
        parent = files.absolute(scratch or tempfile.gettempdir())
        self._folder = files.join(parent, f"dclbm-input-{uuid.uuid4().hex}")
        self._remove: weakref.finalize | None = None

    def new_url(self) -> str:
        """Return the URL for a new copy."""
        if self._remove is None:
            self._remove = weakref.finalize(self, files.discard, self._folder)
        return files.join(self._folder, uuid.uuid4().hex)

    def copy(self, write: Callable[[IO[bytes]], None], name: str) -> InputFile:
        """Return a file that holds what `write` puts in it."""
        url = self.new_url()
        with files.replacing(url, durable=False) as copy:
            write(copy)
            size = copy.tell()
        return InputFile(url, name, size)

    def clear(self) -> None:
        """Delete the copies."""
        if self._remove is not None:
            self._remove()
