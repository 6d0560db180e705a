"""What a file is inspected with, and the sample of its fields that an inspection takes."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.readers.content.input_files import InputFile
from dask_dclbm.readers.fields.conventions import Conventions, Precedent

SAMPLE_LINES = 1000  # How many lines of a file are looked at to decide how it is read.


@dataclass(frozen=True)
class FieldSample:
    """The fields of a table and their first values, as text."""

    names: list[str]  # Empty strings where there is no header.
    values: list[list[str]]  # For each field.
    has_header: bool = True
    lists: Collection[int] = ()  # The fields that hold several values on a line.
    n_spare: int = 0  # The number of trailing fields that have no name and no sampled value.
    underlined: bool = False  # A line of dashes follows the header.
    types: Mapping[int, pa.DataType] = field(default_factory=dict)  # If the format has them.

    @property
    def widths(self) -> range:
        """How many fields the table may have."""
        return range(len(self.names), len(self.names) + self.n_spare + 1)


@dataclass(frozen=True)
class Request:
    """A file to inspect, with the user's options and the conventions of the log so far."""

    file: InputFile
    options: ReadOptions
    conventions: Conventions = field(default_factory=Conventions)
    hold_last_line: bool = False  # A last line without an end may still be being written.
    # Tells whether the file reads sensibly with --layout lists. Slow, so it is called lazily.
    suits_lists: Callable[[], bool] = lambda: False

    @property
    def precedent(self) -> Precedent | None:
        """The fields that this file is expected to have."""
        return self.conventions.precedent
