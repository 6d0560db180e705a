"""Verify every file of a store against its checksum, and the totals against the manifest.

Arrays are decoded by the zarr library and summed by SciPy, not by the code that wrote them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from dask_dclbm import files
from dask_dclbm.buffers import from_numpy
from dask_dclbm.store.format import folder, segments
from dask_dclbm.store.format.id_tables import hash_ids, ids_from_arrays, slots_of
from dask_dclbm.store.format.layout import read_row_ids
from dask_dclbm.store.format.manifest import (
    DROP_PREVIOUS,
    ChunkRecord,
    Manifest,
    read_previous,
)
from dask_dclbm.store.format.segments import Segment, checksum, damaged, read_checked
from dask_dclbm.store.reading.opening import Store, manifest_of, open_leased

if TYPE_CHECKING:
    from dask_dclbm.runtime import Runtime


def verify_store(path: files.PathLike, runtime: Runtime) -> Store:
    """Return the store at `path` if it is intact, or raise an error that names the damage."""
    root = files.absolute(path)
    with open_leased(root) as store:
        manifest = manifest_of(store)
        runtime.require_visible(root)
        for name in folder.GROUP_FILES:
            read_checked(root, name, checksum(segments.GROUP_METADATA))
        _verify_columns(root, manifest.columns)
        if manifest.forgotten:
            _read_with_zarr(root, manifest.forgotten)
        chunks = [chunk for chunk in manifest.chunks if chunk.base]
        runtime.map("verify", _verify_chunk, chunks, (root, manifest.n_columns))
        _verify_previous(root, manifest, runtime)
    return store


def _verify_columns(root: str, pages: Sequence[Segment]) -> None:
    """Check that no column id appears twice. Only ids with equal hashes are compared."""

    def each_page() -> Iterator[pa.Array]:
        for page in pages:
            arrays = _read_with_zarr(root, page)
            yield ids_from_arrays(arrays["id_lengths"], arrays["id_text"])

    hashes = np.concatenate([np.empty(0, np.uint64), *map(hash_ids, each_page())])
    hashes.sort()
    repeated, seen = hashes[1:][hashes[1:] == hashes[:-1]], set()
    for page, ids in zip(pages, each_page() if len(repeated) else (), strict=False):
        for suspect in ids.filter(from_numpy(np.isin(hash_ids(ids), repeated))).to_pylist():
            if suspect in seen:
                raise damaged(root, f"{segments.FOLDER}/{page.name} repeats a column")
            seen.add(suspect)


def _verify_previous(root: str, current: Manifest, runtime: Runtime) -> None:
    """Check the files that only the previous version needs, so that it can be restored."""
    if previous := read_previous(root):
        checked = {segment.name for segment in current.segments}
        only_previous = [segment for segment in previous.segments if segment.name not in checked]
        if only_previous:
            with Store(root, previous).reading():
                if read_previous(root) == previous:  # Otherwise a writer has just replaced it.
                    runtime.map("verify previous", _verify_checksums, only_previous, root)


def _verify_checksums(segment: Segment, root: str) -> None:
    for name, expected in _checksums(segment).items():
        content = files.read_if_present(files.join(root, name))
        if content is None or checksum(content) != expected:
            raise damaged(root, f"{name} is missing or altered", DROP_PREVIOUS)


def _checksums(segment: Segment) -> dict[str, str]:
    """Return the checksum of each file of a segment, by its path in the store."""
    group = f"{segments.FOLDER}/{segment.name}"
    expected = {f"{group}/zarr.json": checksum(segments.GROUP_METADATA)}
    for name, record in segment.arrays.items():
        expected[f"{group}/{name}/zarr.json"] = checksum(record.metadata())
        if record.length:
            expected[f"{group}/{name}/c.0"] = record.checksum
    return expected


def _verify_chunk(record: ChunkRecord, shared: tuple[str, int]) -> None:
    root, n_columns = shared
    layers = [_read_with_zarr(root, segment) for segment in record.segments]
    ids = read_row_ids(root, record)
    slots = slots_of(ids)
    try:
        matrix = _summed(layers, record.n_rows, n_columns)
    except (ValueError, IndexError):
        matrix = None
    if (
        matrix is None
        or matrix.nnz != record.nnz
        or not math.isclose(matrix.sum(), record.total_weight, rel_tol=1e-9)
        or not (matrix.data > 0).all()
        or not _periods_agree(record, layers)
        or len(pc.unique(ids)) != record.n_rows
        or not record.start <= slots.min() <= slots.max() < record.stop
    ):
        names = " and ".join(f"{segments.FOLDER}/{segment.name}" for segment in record.segments)
        raise damaged(root, f"the chunk in {names} is not what the manifest says")


def _periods_agree(record: ChunkRecord, layers: list[dict[str, np.ndarray]]) -> bool:
    if record.archive and not layers[-1]["periods"].max() < record.archived_before:
        return False
    if record.oldest is None:
        return True
    periods = np.concatenate([arrays.get("periods", []) for arrays in layers])
    return bool(len(periods) and (periods.min(), periods.max()) == (record.oldest, record.newest))


def _summed(layers: list[dict[str, np.ndarray]], n_rows: int, n_columns: int) -> sp.csr_array:
    added = [row for arrays in layers for row in arrays.get("added_rows", [])]
    total = sp.csr_array((n_rows, n_columns))
    for arrays in layers:
        rows = np.delete(np.arange(n_rows), [] if "added_rows" in arrays else added)
        cells = np.repeat(rows.astype(np.int32), arrays["row_lengths"]), arrays["indices"]
        total += sp.coo_array((arrays["weights"].astype(np.float64), cells), total.shape).tocsr()
    return total


def _read_with_zarr(root: str, segment: Segment) -> dict[str, np.ndarray]:
    import zarr
    from zarr.core.buffer import default_buffer_prototype

    as_buffer = default_buffer_prototype().buffer.from_bytes
    checked = {
        name: as_buffer(read_checked(root, name, expected))
        for name, expected in _checksums(segment).items()
    }
    store, group = zarr.storage.MemoryStore(checked), f"{segments.FOLDER}/{segment.name}"
    return {
        name: np.asarray(zarr.open_array(store, path=f"{group}/{name}", mode="r")[:])
        for name in segment.arrays
    }
