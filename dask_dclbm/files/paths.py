"""The names of local paths and fsspec URLs, and the file systems that they are on."""

import os
import re
from pathlib import Path

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dask_dclbm.errors import InputError, printable

PathLike = str | os.PathLike[str]

_EXTRAS = {"http": "http", "https": "http", "s3": "s3", "s3a": "s3"}
_USER_INFO = re.compile(r"(?<=://)[^/\s:@]*(:[^\s@]*)?@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")


def redact(text: object) -> str:
    """Return `text` without the user, password and query of any URL in it."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", str(text)))


def shown(url: object) -> str:
    """Return a location for a message: without credentials, and with control characters escaped."""
    return printable(redact(url))


def absolute(url: PathLike) -> str:
    """Return a name for `url` that means the same in a process with another working folder."""
    name = os.fspath(url)
    return name.rstrip("/") if "://" in name else os.path.abspath(os.path.expanduser(name))


def parent(url: str) -> str:
    """Return the folder that holds an absolute path or a URL."""
    return url.rpartition("/")[0] or "/"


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
        cause = redact(error)
        if isinstance(error, ImportError) and (extra := _EXTRAS.get(name.partition("://")[0])):
            cause = f'it needs the extra "{extra}". Add it with: pip install "dask-dclbm[{extra}]"'
        raise InputError(f"Cannot open {redact(name)}: {cause}") from None
    filesystem.dircache.use_listings_cache = False
    filesystem.invalidate_cache()
    return filesystem, path


def is_local(url: PathLike) -> bool:
    """Tell whether `url` is on this machine's file system."""
    return "://" not in os.fspath(url) or isinstance(locate(url)[0], LocalFileSystem)


def is_s3(filesystem: fsspec.AbstractFileSystem) -> bool:
    """Tell whether `filesystem` is s3fs, without importing s3fs."""
    return hasattr(filesystem, "call_s3")
