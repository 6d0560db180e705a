"""Write each row's likeliest columns, among those that it has no event with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.chunks import Chunk, ChunkSource, LoadedChunk
from dask_dclbm.errors import InputError
from dask_dclbm.inference.new_rows import check_table_target, known_positions, opening_rows
from dask_dclbm.inference.predictions import parts_beside, predictor_of
from dask_dclbm.inference.row_pass import RowPass
from dask_dclbm.inputs.opening import listed
from dask_dclbm.matching import positions_among
from dask_dclbm.model.parameters import Model
from dask_dclbm.options.kinds import COUNT
from dask_dclbm.progress import Note, Progress
from dask_dclbm.results import StoredResult
from dask_dclbm.results.format.summary import row_smoothing
from dask_dclbm.store import TimeView
from dask_dclbm.tables import write_table

if TYPE_CHECKING:
    from dask_dclbm.model.steps.recommending import Recommender
    from dask_dclbm.results.writing.row_tables import Mix

SCHEMA = pa.schema(
    {"id": pa.string(), "column": pa.string(), "rank": pa.int32(), "score": pa.float32()}
)
_LINES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Recommended:
    """The counts of a table of recommendations.

    The `n_without_events` have none in any column of the fit, and get what is popular.
    """

    n_rows: int
    n_without_events: int
    n_recommendations: int


def recommend_to_file(
    result: StoredResult,
    sources: Any,
    count: int,
    out: files.PathLike,
    options: Mapping[str, Any],
    progress: Progress,
    is_temporary: bool = False,
) -> Recommended:
    """Write `count` recommendations for each row of `sources` to a .csv or .parquet file."""
    if not COUNT.allows(count):
        raise InputError(f"The number of recommendations is {count!r}. Give {COUNT.wanted}.")
    check_table_target(out, [*listed(sources), options.get("row_attributes")], result)
    target = files.absolute(out)
    recorded = [] if is_temporary else [target]
    with (
        opening_rows(result, sources, options, progress, files.parent(target), recorded) as rows,
        parts_beside(target, rows.runtime) as scratch,
    ):
        # A cut recommends with the clusters that were fitted, which know more.
        predictor = replace(predictor_of(result), groups=None)
        model = predictor.model
        positions = known_positions(result, rows.matrix.column_ids())
        # What a row had before the window is not new to it either.
        history = rows.events.matrix(TimeView(as_of=rows.view.as_of)) if rows.view.window else None
        task = _RecommendChunk(
            predictor.mixer(row_smoothing(result.summary)),
            _recommender(result, model, int(count)),
            history.sources if history else (),
            positions,
            scratch,
        )
        row_pass = RowPass.of(rows.matrix, model, result.weighting, positions)
        names, n_empty, n_lines = zip(*row_pass.run(task, rows.runtime), strict=True)
        column_ids = result.column_ids.cast(pa.string())
        parts = (_read_part(name, column_ids) for own in names for name in own)
        write_table(target, SCHEMA, parts, repeating=["column", "rank"])
    counts = Recommended(rows.matrix.n_rows, sum(n_empty), sum(n_lines))
    if counts.n_without_events:
        text = f"{counts.n_without_events:,} of the {counts.n_rows:,} rows have no event in a "
        text += "column of the fit, so theirs is not a personal recommendation."
        progress(Note(text, warning=2 * counts.n_without_events > counts.n_rows))
    return counts


def _recommender(result: StoredResult, model: Model, count: int) -> Recommender:
    from dask_dclbm.model.steps.recommending import Recommender  # This loads Numba.

    if (reach := result.contents.reach) is None:
        return Recommender.of(model, count, np.empty(0, int), np.empty((model.shape[0], 0)))
    counted = positions_among(reach.ids, result.column_ids)
    return Recommender.of(model, count, counted, reach.counts / reach.cells.clip(1)[:, None])


@dataclass(frozen=True)
class _RecommendChunk:
    """`history` has the chunks with all their events, where a window leaves some out."""

    mix: Mix
    recommend: Recommender
    history: tuple[ChunkSource, ...]
    positions: np.ndarray
    folder: str

    def __call__(self, loaded: LoadedChunk, aligned: Chunk) -> tuple[list[str], int, int]:
        """Write a chunk's parts. Returns their URLs, its rows without events, and its lines."""
        seen, ids = aligned, loaded.source.row_ids().cast(pa.string())
        if loaded.position < len(self.history):
            seen = self.history[loaded.position].load().renumbered(self.positions, seen.n_columns)
        urls, n_lines, step = [], 0, max(_LINES_AT_ONCE // self.recommend.count, 1)
        for start in range(0, aligned.n_rows, step):
            stop = min(start + step, aligned.n_rows)
            shares = self.mix(aligned.rows(start, stop))
            columns, scores = self.recommend(shares, seen.rows(start, stop))
            lists = (
                pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
                for values in (columns, scores)
            )
            part = pa.record_batch([ids[start:stop], *lists], names=["id", "columns", "scores"])
            buffer = pa.BufferOutputStream()
            with pa.ipc.new_stream(buffer, part.schema) as writer:
                writer.write_batch(part)
            urls.append(files.join(self.folder, f"{loaded.position}-{start}.arrow"))
            files.write_atomically(urls[-1], buffer.getvalue().to_pybytes(), durable=False)
            n_lines += int(np.count_nonzero(scores))
        return urls, int(np.count_nonzero(np.diff(aligned.indptr) == 0)), n_lines


def _read_part(url: str, column_ids: pa.Array) -> pa.Table:
    """Return a part, which has a line for each row, with a line for each recommendation."""
    part = pa.ipc.open_stream(files.read_bytes(url)).read_next_batch()
    scores, count = part["scores"].flatten(), part["scores"].type.list_size
    lines = np.flatnonzero(scores.to_numpy()).astype(np.int32)
    rows, places = np.divmod(lines, count)
    columns = column_ids.take(part["columns"].flatten().take(lines))
    return pa.table([part["id"].take(rows), columns, places + 1, scores.take(lines)], schema=SCHEMA)
