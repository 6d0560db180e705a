"""Progress as bars in a terminal or a notebook, as occasional lines, or as JSON lines."""

from __future__ import annotations

import json
import sys
import threading
import time
from dataclasses import asdict
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import click

from dask_dclbm.errors import printable
from dask_dclbm.progress import Note, Step

if TYPE_CHECKING:
    from rich.progress import TaskID

FIRST_LINE_SECONDS = 2.0
LINE_SECONDS = 10.0
_REDRAW_SECONDS = 0.2
_BAR_WIDTH = 24


def safe(text: object) -> str:
    """Return `text` without credentials or control characters, for a terminal or a log."""
    from dask_dclbm.files import redact

    return "\n".join(printable(line) for line in redact(text).split("\n"))


class Console:
    """Prints every note, and a step every few seconds. Events may come from any thread."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._lock = threading.Lock()
        self._stage: str | None = None
        self._last_line = time.monotonic()

    def __call__(self, event: Step | Note) -> None:
        with self._lock:
            if isinstance(event, Note) and event.warning:
                self.write("warning", event.text)
            elif self._quiet:
                return
            elif isinstance(event, Note):
                self.write("info", event.text)
            elif self._is_due(event):
                self._show_step(event)

    def write(self, level: str, text: str) -> None:
        """Show one message whose level is info, warning or error."""
        click.echo(_labelled(level, text), err=True)

    def answer(self, text: str, facts: dict[str, Any] | None = None, brief: str = "") -> None:
        """Put a command's outcome on standard output. A JSON log gets `brief` and `facts`."""
        self.close()
        if not self._quiet:
            click.echo(safe(text))

    def close(self) -> None:
        """Leave the terminal as it was found."""

    def _is_due(self, step: Step) -> bool:
        wait = LINE_SECONDS if step.stage == self._stage else FIRST_LINE_SECONDS
        if time.monotonic() - self._last_line < wait:
            return False
        self._stage, self._last_line = step.stage, time.monotonic()
        return True

    def _show_step(self, step: Step) -> None:
        self.write("info", f"{step.stage}: {_amount(step)}")


class JsonConsole(Console):
    """One JSON object a line, on both streams, for log collectors."""

    def write(self, level: str, text: str) -> None:
        click.echo(_record(level, text, {}), err=True)

    def answer(self, text: str, facts: dict[str, Any] | None = None, brief: str = "") -> None:
        if not self._quiet:
            click.echo(_record("info", brief or text, facts or {}))

    def _show_step(self, step: Step) -> None:
        click.echo(_record("info", f"{step.stage}: {_amount(step)}", asdict(step)), err=True)


class BarConsole(Console):
    """A progress bar for the current stage, below the notes."""

    def __init__(self) -> None:
        from rich import console, progress

        super().__init__()
        self._bars = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=_BAR_WIDTH),
            progress.TextColumn("{task.fields[amount]}", markup=False),
            progress.TimeElapsedColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task: TaskID | None = None

    def write(self, level: str, text: str) -> None:
        style = {"warning": "yellow", "error": "red"}.get(level)
        self._bars.console.out(_labelled(level, text), style=style, highlight=False)

    def close(self) -> None:
        self._bars.stop()

    def _is_due(self, step: Step) -> bool:
        return True

    def _show_step(self, step: Step) -> None:
        amount = safe(_amount(step))
        if self._task is None or step.stage != self._stage:
            if self._task is not None:
                self._bars.remove_task(self._task)
            self._task = self._bars.add_task(safe(step.stage), total=step.total, amount=amount)
            self._stage = step.stage
            self._bars.start()
        self._bars.update(self._task, completed=step.done, total=step.total, amount=amount)


class NotebookConsole(Console):
    """A bar of text that is redrawn in place, which needs no widgets."""

    def __init__(self) -> None:
        super().__init__()
        self._width = 0

    def write(self, level: str, text: str) -> None:
        self.close()
        click.echo(_labelled(level, text))

    def close(self) -> None:
        if self._width:
            self._draw("")
            self._width = 0

    def _is_due(self, step: Step) -> bool:
        if step.stage == self._stage and time.monotonic() - self._last_line < _REDRAW_SECONDS:
            return False
        self._stage, self._last_line = step.stage, time.monotonic()
        return True

    def _show_step(self, step: Step) -> None:
        # Where the total is not known, the bar fills again and again.
        filled = _BAR_WIDTH * step.done // step.total if step.total else step.done % _BAR_WIDTH + 1
        self._draw(safe(f"{step.stage} {'█' * filled:░<{_BAR_WIDTH}} {_amount(step)}"))

    def _draw(self, line: str) -> None:
        click.echo(f"\r{line:<{self._width}}\r", nl=False)
        self._width = len(line)


def open_console(log_format: str = "text", quiet: bool = False) -> Console:
    """Choose a console by the flags, and by whether this is a terminal or a notebook."""
    if log_format == "json":
        return JsonConsole(quiet)
    if type(sys.stdout).__module__.startswith("ipykernel") and not quiet:
        return NotebookConsole()
    return BarConsole() if sys.stderr.isatty() and not quiet else Console(quiet)


def _amount(step: Step) -> str:
    count = f"{step.done:,}" if step.total is None else f"{step.done:,} of {step.total:,}"
    return f"{count}, {step.detail}" if step.detail else count


def _labelled(level: str, text: str) -> str:
    return safe(text if level == "info" else f"{level.capitalize()}: {text}")


def _record(level: str, text: str, facts: dict[str, object]) -> str:
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    return json.dumps({"time": now, "level": level, "message": safe(text), **facts}, default=str)
