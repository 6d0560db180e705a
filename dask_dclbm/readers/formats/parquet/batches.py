"""Read Parquet in batches of bounded size, however long its values are.

Arrow sizes a batch by its number of rows. But compression, dictionaries and shared prefixes let a
few bytes of the file expand to a long value in every row.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import IO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from dask_dclbm.errors import printable
from dask_dclbm.readers import limits
from dask_dclbm.readers.content.input_files import InputFile
from dask_dclbm.readers.events import BATCH_EVENTS
from dask_dclbm.readers.formats.parquet.pages import longest_entry, read_pages
from dask_dclbm.readers.limits import LongValueError

BATCH_BYTES = 64 * 2**20

_BUFFER_BYTES = 4 * 2**20
_USUAL_VALUE_BYTES = 64


class _RowBytes(NamedTuple):
    """What one row of a column may take in memory.

    Attributes:
        known: Going by the lengths that its values are known to have.
        possible: At worst, where only unpacking shows the lengths. Nearly always far too much.
    """

    known: float = 0
    possible: float = 0


class BoundedParquetFile(pq.ParquetFile):
    """A Parquet file whose batches have fewer rows than were asked for where values are long."""

    def __init__(self, stream: IO[bytes], label: str) -> None:
        super().__init__(
            stream,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,
            page_checksum_verification=True,
            coerce_int96_timestamp_unit="ms",  # Nanoseconds wrap outside the years 1677 to 2262.
        )
        self._stream, self._label = stream, label
        self._paths = [f"{column.path}." for column in self.schema]

    def iter_batches(
        self,
        batch_size: int = BATCH_EVENTS,
        row_groups: Sequence[int] | None = None,
        columns: Sequence[str] = (),
        use_threads: bool = False,
    ) -> Iterator[pa.RecordBatch]:
        """Yield the rows of `columns`, or raise a `LongValueError` before unpacking too much."""
        prefixes = tuple(f"{name}." for name in columns)
        indices = [index for index, path in enumerate(self._paths) if path.startswith(prefixes)]
        held: list[pa.RecordBatch] = []
        n_rows, n_bytes = 0, 0.0
        for group in range(self.num_row_groups) if row_groups is None else row_groups:
            sizes = [self._row_bytes(group, index, batch_size) for index in indices]
            known = sum(size.known for size in sizes)
            # The worst case is rare, so it may take twice the budget, in one column at a time.
            most = known + max((size.possible for size in sizes), default=0) / 2
            step = max(min(batch_size, int(BATCH_BYTES / max(most, 1))), 1)
            # Small steps are joined again, as far as their values prove to be short.
            for batch in super().iter_batches(step, [group], columns, use_threads):
                held.append(batch)
                n_rows += len(batch)
                n_bytes += max(batch.get_total_buffer_size(), known * len(batch))
                if n_rows >= batch_size or n_bytes > BATCH_BYTES / 2:
                    yield from _joined(held)
                    held, n_rows, n_bytes = [], 0, 0
        yield from _joined(held)

    def _row_bytes(self, group: int, index: int, batch_size: int) -> _RowBytes:
        n_rows = max(self.metadata.row_group(group).num_rows, 1)
        chunk = self.metadata.row_group(group).column(index)
        per_row, n_bytes = max(chunk.num_values / n_rows, 1), chunk.total_uncompressed_size
        if chunk.physical_type != "BYTE_ARRAY":
            return _RowBytes(per_row * max(self.schema.column(index).length, 0))
        # No value is longer than its column, so a small column needs no closer look.
        if n_bytes * per_row * min(batch_size, n_rows) <= limits.PAGE_BYTES:
            return _RowBytes()
        shares_prefixes = "DELTA_BYTE_ARRAY" in chunk.encodings
        is_bulky = n_bytes > limits.PAGE_BYTES + _USUAL_VALUE_BYTES * chunk.num_values
        known, possible = 0.0, 0
        n_pages = None if shares_prefixes or is_bulky else 1  # A dictionary comes first.
        for page in islice(read_pages(self._stream, chunk), n_pages):
            if page.n_bytes > limits.page_limit(page.n_values):
                raise self._too_long(group, index, page.n_bytes)
            if not page.is_dictionary:
                known = max(known, page.n_bytes / max(page.n_values, 1))
                possible = max(possible, page.n_bytes * shares_prefixes)
            elif (entry := longest_entry(self._stream, page, chunk.compression)) is None:
                possible = page.n_bytes
            else:
                # A row is never divided, and one list could repeat the entry this often.
                known, at_once = entry, entry * (chunk.num_values - n_rows + 1)
                if entry > limits.ID_BYTES and at_once > limits.PAGE_BYTES:
                    raise self._too_long(group, index, at_once)
        return _RowBytes(per_row * known, per_row * possible)

    def _too_long(self, group: int, index: int, n_bytes: int) -> LongValueError:
        name = printable(self._paths[index].removesuffix("."), 60)
        return LongValueError(
            f"{self._label}, row group {group + 1}: the field '{name}' has values so long that "
            f"reading them could take {n_bytes // 2**20:,} MiB at once. An id may not be longer "
            f"than the limit of {limits.ID_BYTES:,} bytes. Remove the long values, or choose "
            "another field."
        )


@contextmanager
def open_parquet(file: InputFile) -> Iterator[pq.ParquetFile]:
    """Open a Parquet file. Errors of parsing are reported as damage to that file."""
    with file.open_seekable() as stream:
        yield BoundedParquetFile(stream, file.label)


def _joined(batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    if len(batches) > 1:
        with suppress(pa.ArrowInvalid):  # Several dictionaries may not fit one small index type.
            return list(pa.Table.from_batches(batches).combine_chunks().to_batches())
    return batches
