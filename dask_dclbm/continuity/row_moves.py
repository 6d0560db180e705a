"""Apply stickiness to the rows and record their changes, in the pass that labels them."""

from __future__ import annotations

import io
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dask_dclbm import files
from dask_dclbm.chunks import LoadedChunk
from dask_dclbm.continuity.member_moves import Lineage, apply_stickiness, count_flows
from dask_dclbm.continuity.rows import EarlierRows
from dask_dclbm.model.steps.assignment import Assignment
from dask_dclbm.results.format.file_names import ROW_CHANGES, part_name
from dask_dclbm.results.format.labels import encode_parquet

if TYPE_CHECKING:
    from dask_dclbm.continuity.new_events import PreviousBlocks
    from dask_dclbm.fitting.outcome import Labeller
    from dask_dclbm.runtime import Runtime
    from dask_dclbm.runtime.exchange import Bucket


@dataclass(frozen=True)
class RowMoves:
    """Labels chunks. Each leaves a file in `scratch` with its flows, its blocks and its changes.

    The chunk's weight in the previous result's blocks is counted only if `blocks` is given.
    """

    earlier: EarlierRows
    lineage: Lineage
    stickiness: float
    scratch: str
    blocks: PreviousBlocks | None = None

    def label(self, labeller: Labeller, loaded: LoadedChunk) -> Assignment:
        """Label a chunk's rows, with their previous clusters as their prior."""
        before = self.earlier.before(loaded)
        successors = self.lineage.successors(before)
        rows = labeller(loaded, successors)
        assert rows.evidence is not None
        labels = apply_stickiness(rows.labels, successors, rows.evidence, self.stickiness)
        held, probability = np.flatnonzero(labels != rows.labels), rows.probability.copy()
        probability[held] = rows.posterior[held, labels[held]]
        changes = self.lineage.changes(loaded.source.row_ids(), before, labels, rows.evidence)
        flows, content = count_flows(before, labels, self._shape), io.BytesIO()
        blocks = flows[:0]
        if self.blocks:
            blocks = self.blocks(loaded.chunk, self.earlier.before(loaded, only_with_events=True))
        for table in (flows, blocks):
            np.save(content, [np.flatnonzero(table), table[table > 0]])
        content.write(encode_parquet(changes))
        files.write_atomically(self._url(loaded.position), content.getvalue(), durable=False)
        return replace(rows, labels=labels, probability=probability)

    def publish(self, folder: str, runtime: Runtime) -> tuple[np.ndarray, np.ndarray | None]:
        """Write the rows' changes into a result's folder. Returns the flows and any blocks."""
        parts = [*range(len(self.earlier.by_chunk)), *self.earlier.gone]
        targets = (files.join(folder, ROW_CHANGES, part_name(at)) for at in range(len(parts)))
        tasks, flows = zip(parts, targets, strict=True), np.zeros(self._shape, np.int64)
        blocks = np.zeros(self.blocks.shape if self.blocks else 0)
        for tables in runtime.map("changes", _publish_part, tasks, self):
            for total, (places, values) in zip((flows, blocks), tables, strict=False):
                total.flat[places.astype(np.intp)] += values
        flows[:-1, -1] += self.earlier.n_gone
        return flows, blocks if self.blocks else None

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.lineage.before), len(self.lineage.after)

    def _url(self, position: int) -> str:
        return files.join(self.scratch, f"chunk-{position}.changes")


def _publish_part(task: tuple[int | Bucket, str], moves: RowMoves) -> list[np.ndarray]:
    """Write the changes of a chunk or of some gone rows. Returns a chunk's two sparse tables."""
    part, target = task
    if isinstance(part, int):
        content = io.BytesIO(files.read_bytes(moves._url(part)))
        tables = [np.load(content), np.load(content)]
        files.write_atomically(target, content.read())
        return tables
    gone = part.table()
    changes = moves.lineage.departures(gone["id"], gone["before"].to_numpy())
    files.write_atomically(target, encode_parquet(changes))
    return []
