"""Collect the notes and warnings of a read, so that each is shown once for all its files."""

from collections.abc import Sequence

from dask_dclbm.readers.events import counted

_MAX_LINES = 40


class Notes:
    """Notes on the entire read, and notes and warnings about single files or tables."""

    def __init__(self) -> None:
        self.general: list[str] = []
        self._labels: dict[tuple[str, bool], dict[str, None]] = {}

    def add(self, label: str, *notes: str) -> None:
        """Add notes about the file or the table that is called `label`."""
        for note in notes:
            self._labels.setdefault((note, False), {})[label] = None

    def warn(self, label: str, *warnings: str) -> None:
        """Add warnings about the file or the table that is called `label`."""
        for warning in warnings:
            self._labels.setdefault((warning, True), {})[label] = None

    @property
    def labels(self) -> list[str]:
        """The files and tables that have a note or a warning."""
        return list({label: None for labels in self._labels.values() for label in labels})

    def lines(self, *, warnings: bool) -> list[str]:
        """Return the warnings, or the other notes. Those about the same files share a line."""
        by_files: dict[str, list[str]] = {}
        for (note, is_warning), labels in self._labels.items():
            if is_warning == warnings:
                by_files.setdefault(name_files(list(labels)), []).append(note)
        lines = [f"{files}: {' '.join(notes)}" for files, notes in by_files.items()]
        more = len(lines) - _MAX_LINES
        return lines[:_MAX_LINES] + [f"And {counted(more, 'more such note')}."] * (more > 0)


def name_files(labels: Sequence[str], shown: int = 1) -> str:
    """Return a short list of files, such as `a.csv and 2 more files`."""
    more = len(labels) - shown
    return ", ".join(labels[:shown]) + (f" and {counted(more, 'more file')}" if more > 0 else "")
