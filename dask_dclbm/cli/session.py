"""What every command shares: its console, signal handling, and exit statuses."""

import errno
import functools
import logging
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import click

from dask_dclbm.console import Console, open_console
from dask_dclbm.errors import InputError, TransientError
from dask_dclbm.options.calls import warnings_as_notes_only
from dask_dclbm.options.spelling import as_flag, spelling_with
from dask_dclbm.progress import Note

FAILED = 1
BAD_INPUT = 2
HELD_BACK = 3

# A path that the user got wrong, as opposed to a full disk or a failing device.
_BAD_PATHS = (
    FileExistsError,
    FileNotFoundError,
    IsADirectoryError,
    NotADirectoryError,
    PermissionError,
)
_BAD_PATH_NUMBERS = (errno.ELOOP, errno.ENAMETOOLONG)


def with_console(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` a console as its first argument, and turn its failures into messages."""

    @click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
    @click.option(
        "--log-format",
        type=click.Choice(["text", "json"]),
        default="text",
        help="json prints one JSON object a line.",
    )
    @functools.wraps(command)
    def guarded(quiet: bool, log_format: str, **flags: Any) -> None:
        console = open_console(log_format, quiet)
        received: list[int] = []
        try:
            with (
                _signals_as_interrupts(received),
                _messages_as_notes(console),
                warnings_as_notes_only(),
                spelling_with(as_flag),
            ):
                command(console, **flags)
        except (click.ClickException, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            # Libraries may wrap the interrupt in an error of their own.
            status, message = _stopped(received[0]) if received else _explain(error)
            console.write("error", message)
            sys.exit(status)
        finally:
            console.close()

    return guarded


def _stopped(number: int) -> tuple[int, str]:
    name = signal.Signals(number).name
    return 128 + number, f"Stopped by {name}. Run the same command again to go on."


def _explain(error: BaseException) -> tuple[int, str]:
    if isinstance(error, KeyboardInterrupt):
        return _stopped(signal.SIGINT)
    if isinstance(error, TransientError):
        return FAILED, str(error)
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, ChildProcessError):
        return FAILED, f"{error}."
    if isinstance(error, OSError):
        cause = error.strerror or f"{type(error).__name__}: {error}"
        where = f": {error.filename}" if error.filename else ""
        advice = " Free some space and run again." if error.errno == errno.ENOSPC else ""
        is_bad_path = isinstance(error, _BAD_PATHS) or error.errno in _BAD_PATH_NUMBERS
        return BAD_INPUT if is_bad_path else FAILED, f"{cause}{where}.{advice}"
    if isinstance(error, MemoryError):
        return FAILED, "Out of memory. `dclbm fit --dry-run` shows what a fit needs."
    return FAILED, "Unexpected failure.\n" + "".join(traceback.format_exception(error)).rstrip()


@contextmanager
def _signals_as_interrupts(received: list[int]) -> Iterator[None]:
    """Unwind on the first SIGINT or SIGTERM, so that tasks and locks are released."""

    def interrupt(number: int, frame: FrameType | None) -> None:
        if received:
            os._exit(128 + number)  # A second signal exits at once, which is safe on disk.
        received.append(number)
        raise KeyboardInterrupt

    on_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main_thread else ()
    before = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _messages_as_notes(console: Console) -> Iterator[None]:
    """Show warnings, and what the package logs, as notes."""

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        console(Note(str(message), warning=True))

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            console(Note(record.getMessage(), warning=record.levelno >= logging.WARNING))

    log, handler = logging.getLogger("dask_dclbm"), Notes()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
