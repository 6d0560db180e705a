"""Read the sizes of a Parquet column's pages from their headers, which Arrow does not expose."""

import io
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

# A page header is a struct in Thrift's compact protocol. These are the numbers of its types,
_TRUE, _FALSE, _INT32, _INT64, _BINARY, _STRUCT = 1, 2, 5, 6, 8, 12
# and those of its fields. Each kind of page has a struct that starts with its number of values.
_UNPACKED_SIZE, _PACKED_SIZE, _DICTIONARY, _PAGE_KINDS = 2, 3, 7, (5, 7, 8)
_MAX_DEPTH = 3
_CODECS = {"LZ4": "lz4_raw"}  # Arrow's name for the others is that in the file.


class Page(NamedTuple):
    """What the header of a page says."""

    n_bytes: int  # Once it is unpacked.
    n_values: int
    is_dictionary: bool
    packed: range  # Where its bytes are in the file.


def read_pages(stream: IO[bytes], chunk: pq.ColumnChunkMetaData) -> Iterator[Page]:
    """Yield the pages of one column of a row group, reading only their headers."""
    position = min(chunk.dictionary_page_offset or chunk.data_page_offset, chunk.data_page_offset)
    end = position + chunk.total_compressed_size
    while position < end:
        stream.seek(position)
        header = _read_struct(stream)
        counts = (header[key].get(1) for key in _PAGE_KINDS if isinstance(header.get(key), dict))
        sizes = [header.get(_UNPACKED_SIZE), header.get(_PACKED_SIZE), next(counts, 0)]
        n_bytes, n_packed, n_values = map(_checked_size, sizes)
        packed = range(stream.tell(), stream.tell() + n_packed)
        position = packed.stop
        yield Page(n_bytes, n_values, _DICTIONARY in header, packed)


def longest_entry(stream: IO[bytes], page: Page, compression: str) -> int | None:
    """Return the length of the longest text in a dictionary, or None if it cannot be unpacked."""
    stream.seek(page.packed.start)
    content = stream.read(len(page.packed))
    if compression != "UNCOMPRESSED":
        try:
            codec = _CODECS.get(compression, compression)
            content = pa.decompress(content, page.n_bytes, codec, asbytes=True)
        except (ValueError, OSError):  # Hadoop frames LZ4 in its own way. Arrow reports damage.
            return None
    # Each entry follows its length, in four bytes. Where all are short, three of those are zeros.
    data = np.frombuffer(content, np.uint8)
    starts = np.flatnonzero((data[1:-2] | data[2:-1] | data[3:]) == 0)
    lengths = data[starts].astype(np.int64)
    if np.array_equal(np.append(0, starts + 4 + lengths), np.append(starts, len(data))):
        return int(lengths.max(initial=0))
    position = longest = 0
    while position < len(content):
        length = int.from_bytes(content[position : position + 4], "little")
        position, longest = position + 4 + length, max(longest, length)
    return min(longest, len(content))


def _checked_size(value: object) -> int:
    if not isinstance(value, int) or value < 0:
        raise OSError("a page header has no valid size")
    return value


def _read_struct(stream: IO[bytes], depth: int = 1) -> dict[int, Any]:
    """Return the integers and the structs among a struct's fields, by the field's number."""
    fields: dict[int, Any] = {}
    number = 0
    while tag := _read_byte(stream):
        step, kind = divmod(tag, 16)
        number = number + step if step else _read_signed(stream)
        if kind in (_INT32, _INT64):
            fields[number] = _read_signed(stream)
        elif kind == _STRUCT and depth < _MAX_DEPTH:
            fields[number] = _read_struct(stream, depth + 1)
        elif kind == _BINARY:
            stream.seek(_read_unsigned(stream), io.SEEK_CUR)
        elif kind not in (_TRUE, _FALSE):
            raise OSError("a page header has a field of an unknown type")
    return fields


def _read_signed(stream: IO[bytes]) -> int:
    half, is_negative = divmod(_read_unsigned(stream), 2)
    return -half - 1 if is_negative else half


def _read_unsigned(stream: IO[bytes]) -> int:
    value = 0
    for shift in range(0, 70, 7):
        goes_on, bits = divmod(_read_byte(stream), 128)
        value |= bits << shift
        if not goes_on:
            return value
    raise OSError("a page header has a number that does not end")


def _read_byte(stream: IO[bytes]) -> int:
    if not (byte := stream.read(1)):
        raise EOFError("the file ends within a page header")
    return byte[0]
