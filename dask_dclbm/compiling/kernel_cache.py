"""Cache compiled kernels on disk.

Numba's own cache notices a change only to the file of the cached function, cannot be read from a
read-only folder, and fails where no folder can be written. This one names each compiled kernel by
a digest of its module and of every module of the package that this imports, however indirectly.
"""

import ast
import contextlib
import functools
import hashlib
import inspect
import logging
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba
import numpy
from llvmlite.binding import address_of_symbol
from numba.core import caching, compiler, serialize, sigutils
from numba.misc.appdirs import AppDirs

_PACKAGE = Path(__file__).parents[1]
_COMPILING_ONCE = "Compiling the kernels for this machine. This happens once; later runs skip it."
_COMPILING_EACH_TIME = (
    "Compiling the kernels, with no writable folder to keep them in. "
    "Set NUMBA_CACHE_DIR to one, so that this happens only once."
)

_log = logging.getLogger(__name__)


def attach_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Make the Numba `dispatcher` of `function` keep its compiled code on disk."""
    if hasattr(dispatcher, "_cache"):  # With NUMBA_DISABLE_JIT it is the plain function.
        dispatcher._cache = _KernelCache(function)


def _miss_on_failure(method: Callable[..., Any]) -> Callable[..., Any]:
    """Turn any error of a cache method into a cache miss, since they use private parts of Numba."""

    @functools.wraps(method)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        try:
            return method(*arguments, **keywords)
        except Exception:
            _log.debug("The cache of kernels has failed.", exc_info=True)
            _say_once(f"Compiled kernels cannot be kept with Numba {numba.__version__}.")
            return None

    return guarded


class _KernelCache(caching.NullCache):
    """Keeps one file for each signature of a kernel, so that processes can write concurrently."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        # Taken now, since an upgrade may replace the files under a running process.
        self._sources = _digest_sources(function.__module__, Path(inspect.getfile(function)))

    @_miss_on_failure
    def load_overload(self, signature: Any, context: Any) -> Any:
        readable, writable = _cache_folders() if self._sources else ([], None)
        for folder in readable:
            try:
                content = (folder / self._file_name(signature, context.codegen())).read_bytes()
            except OSError:
                continue
            checksum, saved = content[:32], content[32:]
            if checksum == hashlib.sha256(saved).digest():
                symbols, reduced = pickle.loads(saved)
                # Preparing Numba to compile takes longer than a small fit. Few kernels need the
                # symbols that it defines.
                if not all(map(address_of_symbol, symbols)):
                    context.refresh()
                return compiler.CompileResult._rebuild(context, *reduced)
        _say_once(_COMPILING_ONCE if writable else _COMPILING_EACH_TIME)
        return None

    @_miss_on_failure
    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder = _cache_folders()[1]
        # Code that holds addresses of this process is of no use to another.
        if folder is None or not self._sources or compiled.library.has_dynamic_globals:
            return
        saved = serialize.dumps((_undefined_symbols(compiled.library), compiled._reduce()))
        temporary = folder / f"{uuid.uuid4().hex}.tmp"
        try:
            temporary.write_bytes(hashlib.sha256(saved).digest() + saved)
            temporary.replace(folder / self._file_name(signature, compiled.codegen))
        except OSError:  # A full disk costs only the time to compile again.
            with contextlib.suppress(OSError):
                temporary.unlink()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        types = [str(argument) for argument in sigutils.normalize_signature(signature)[0]]
        tools = sys.implementation.cache_tag, numba.__version__, numpy.__version__
        settings = codegen.magic_tuple(), numba.config.BOUNDSCHECK, int(numba.config.OPT)
        key = repr((self._sources, types, tools, settings))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.nbc"


def _undefined_symbols(library: Any) -> list[str]:
    module = library._final_module
    declared = (
        each for each in (*module.functions, *module.global_variables) if each.is_declaration
    )
    return [each.name for each in declared if not each.name.startswith("llvm.")]


@functools.cache
def _cache_folders() -> tuple[list[Path], Path | None]:
    """Return the folders to read kernels from, and the one to write to, if any is writable."""
    chosen = [Path(numba.config.CACHE_DIR) / _PACKAGE.name] if numba.config.CACHE_DIR else []
    of_user = Path(AppDirs("numba", appauthor=False).user_cache_dir) / _PACKAGE.name
    # If the user has no home, "~" is not expanded and would name a folder in the working directory.
    folders = [*chosen, _PACKAGE / "__pycache__", *[of_user] * of_user.is_absolute()]
    for count, folder in enumerate(folders, 1):
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folders[:count], folder
    return folders, None


@functools.cache
def _say_once(text: str) -> None:
    _log.info(text)


def _digest_sources(module: str, file: Path) -> str | None:
    """Digest a module and all that it imports from the package. Return None without its source."""
    if not file.is_file():
        return None
    sources: dict[str, bytes] = {}
    pending = [(module, file)]
    while pending:
        name, file = pending.pop()
        if name not in sources and file.is_file():
            sources[name] = file.read_bytes()
            package = name if file.stem == "__init__" else name.rpartition(".")[0]
            for imported in _imports(sources[name], package):
                path = _PACKAGE.parent.joinpath(*imported.split("."))
                pending += [(imported, path.with_suffix(".py")), (imported, path / "__init__.py")]
    return hashlib.sha256(b"\0".join(sources[name] for name in sorted(sources))).hexdigest()


@functools.cache
def _imports(source: bytes, package: str) -> set[str]:
    """Return the dotted names in the package that a module imports. Some are not modules."""
    names: set[str] = set()
    for node in _statements(ast.parse(source)):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            names.update([origin, *(f"{origin}.{alias.name}" for alias in node.names)])
    return {name for name in names if name.partition(".")[0] == _PACKAGE.name}


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the statements within a node. `ast.walk` would also visit every expression."""
    for field in ("body", "orelse", "finalbody", "handlers", "cases"):
        for statement in getattr(node, field, ()):
            yield statement
            yield from _statements(statement)
