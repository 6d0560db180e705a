"""model.zarr: all that a prediction or a warm start needs."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa

from dask_dclbm.model.parameters import Model
from dask_dclbm.model.serialising import from_arrays, to_arrays
from dask_dclbm.model.weighting import Weighting

_CHUNK_BYTES = 1 << 24
_DIMENSIONS = {
    "blocks": ("row_cluster", "column_cluster"),
    "row_sizes": ("row_cluster",),
    "column_sizes": ("column_cluster",),
    "column_posterior": ("column", "column_cluster"),
    "column_posterior_packed": ("column", "packed_field"),
    "column_posterior_background": ("column_cluster",),
    "column_degrees": ("column",),
    "linked": ("column",),
    "column_has_cluster": ("column",),
    "row_features_counts": ("row_feature", "row_cluster"),
    "column_features_counts": ("column_feature", "column_cluster"),
    "column_id_offsets": ("column_boundary",),
    "column_id_utf8": ("column_id_byte",),
}


@dataclass(frozen=True)
class Numbering:
    """The public number of each row and column of `mu`, and the next numbers never yet used."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    next_row: int
    next_column: int

    @classmethod
    def default(cls, n_row_clusters: int, n_column_clusters: int) -> "Numbering":
        """Number the clusters by their position in `mu`."""
        rows, columns = tuple(range(n_row_clusters)), tuple(range(n_column_clusters))
        return cls(rows, columns, n_row_clusters, n_column_clusters)

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Numbering":
        """Read what `dataclasses.asdict` made of a numbering."""
        rows, columns = tuple(record["rows"]), tuple(record["columns"])
        return cls(rows, columns, record["next_row"], record["next_column"])


@dataclass(frozen=True)
class SavedModel:
    """A model with its column ids (n,), the weighting of its data, and its cluster numbers."""

    model: Model
    column_ids: pa.Array
    weighting: Weighting
    numbering: Numbering


def encode_model(saved: SavedModel) -> dict[str, bytes]:
    """Return the files of a Zarr group by their relative paths."""
    import zarr
    from zarr.codecs import BloscCodec

    values = to_arrays(saved.model)
    arrays = {name: value for name, value in values.items() if value.ndim}
    attributes = {
        "scalars": {name: values[name].item() for name in values if name not in arrays},
        **asdict(saved.weighting),
        "numbering": asdict(saved.numbering),
    }
    content: dict[str, Any] = {}
    group = zarr.create_group(zarr.storage.MemoryStore(content), attributes=attributes)
    for name, array in (arrays | _text_as_arrays(saved.column_ids)).items():
        length = max(1, min(len(array), _CHUNK_BYTES // max(1, array[:1].nbytes)))
        group.create_array(
            name,
            data=array,
            chunks=(length, *array.shape[1:]),
            compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
            dimension_names=_DIMENSIONS[name],
        )
    return {name: buffer.to_bytes() for name, buffer in content.items()}


def decode_model(content: Mapping[str, bytes]) -> SavedModel:
    """Read the files that `encode_model` returned."""
    import zarr
    from zarr.buffer.cpu import Buffer

    buffers: dict[str, Any] = {name: Buffer.from_bytes(data) for name, data in content.items()}
    group = zarr.open_group(zarr.storage.MemoryStore(buffers, read_only=True), mode="r")
    attributes: Any = group.attrs.asdict()
    arrays: dict[str, Any] = {name: array[...] for name, array in group.arrays()}
    offsets, text = arrays.pop("column_id_offsets"), arrays.pop("column_id_utf8")
    ids = pa.LargeStringArray.from_buffers(
        len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(text)
    )
    model = from_arrays(arrays | attributes["scalars"])
    numbering = Numbering.from_json(attributes["numbering"])
    named = (field.name for field in fields(Weighting) if field.name in attributes)
    return SavedModel(model, ids, Weighting(**{key: attributes[key] for key in named}), numbering)


def _text_as_arrays(ids: pa.Array) -> dict[str, np.ndarray]:
    ids = ids.cast(pa.large_string())
    _, offset_buffer, text_buffer = ids.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(ids) + 1, 8 * ids.offset)
    text = np.frombuffer(text_buffer, np.uint8)[offsets[0] : offsets[-1]]
    return {"column_id_offsets": offsets - offsets[0], "column_id_utf8": text}
