"""Local paths and fsspec URLs, handled alike."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dask_dclbm.errors import InputError

PathLike = str | os.PathLike[str]

_USER_INFO = re.compile(r"(?<=://)[^/\s:@]*(:[^\s@]*)?@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")


def redact(text: object) -> str:
    """Return `text` without the user, password and query of any URL in it."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", str(text)))


def absolute(url: PathLike) -> str:
    """Return a name for `url` that means the same in a process with another working folder."""
    name = os.fspath(url)
    return name.rstrip("/") if "://" in name else os.path.abspath(os.path.expanduser(name))


def join(url: PathLike, *names: str) -> str:
    """Return the location of `names` below `url`."""
    return "/".join([os.fspath(url).rstrip("/"), *names])


def locate(url: PathLike) -> tuple[fsspec.AbstractFileSystem, str]:
    """Return the file system of `url` and the path on it. Listings are never cached."""
    name = os.fspath(url)
    if "://" not in name:
        return LocalFileSystem(), Path(absolute(name)).as_posix()
    try:
        filesystem, path = fsspec.core.url_to_fs(name)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot open {redact(name)}: {redact(error)}") from None
    filesystem.dircache.use_listings_cache = False
    filesystem.invalidate_cache()
    return filesystem, path


def is_local(url: PathLike) -> bool:
    """Tell whether `url` is on this machine's file system."""
    return isinstance(locate(url)[0], LocalFileSystem)


def exists(url: PathLike) -> bool:
    """Tell whether there is a file or a folder at `url`."""
    filesystem, path = locate(url)
    return bool(filesystem.exists(path))


def read_bytes(url: PathLike) -> bytes:
    """Return the content of the file at `url`."""
    filesystem, path = locate(url)
    return bytes(filesystem.cat_file(path))


def write_atomically(url: PathLike, content: bytes, *, durable: bool = True) -> None:
    """Replace the file at `url`, so that a reader sees all of the old or all of the new.

    Scratch files, which nobody reads after a power cut, need not be `durable`.
    """
    filesystem, path = locate(url)
    if not isinstance(filesystem, LocalFileSystem):
        filesystem.pipe_file(path, content)  # An object appears whole or not at all.
        return
    with replacing_local(path, durable) as file:
        file.write(content)


@contextmanager
def replacing_local(path: str, durable: bool = True) -> Iterator[IO[bytes]]:
    """Yield a file that takes the place of the local `path` once it is whole."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def remove(url: PathLike) -> None:
    """Delete the file or the folder at `url`, if there is one."""
    filesystem, path = locate(url)
    if not isinstance(filesystem, LocalFileSystem):
        # `rm` would read brackets and stars in the name as a pattern.
        for name in filesystem.find(path):
            filesystem.rm_file(name)
    elif os.path.isdir(path) and not os.path.islink(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        Path(path).unlink(missing_ok=True)
