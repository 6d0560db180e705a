"""Decide whether a fit holds whole tables of columns × clusters, or is sharded."""

import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from dask_dclbm import files
from dask_dclbm.chunks import ChunkedMatrix
from dask_dclbm.errors import InputError
from dask_dclbm.fitting import memory
from dask_dclbm.fitting.memory import MemoryPlan
from dask_dclbm.fitting.prepare import require_events
from dask_dclbm.fitting.sharded import plan as sharded
from dask_dclbm.fitting.sharded.plan import ShardedPlan
from dask_dclbm.fitting.sizes import SizeRule
from dask_dclbm.model.posteriors import is_large
from dask_dclbm.options.settings import DEFAULT_CAP, HIGHEST_AUTO_CAP, FitSettings
from dask_dclbm.runtime import Runtime

Plan = MemoryPlan | ShardedPlan


def plan_fit(
    matrix: ChunkedMatrix,
    settings: FitSettings,
    runtime: Runtime,
    least_cap: int = DEFAULT_CAP,
    tied: bool = False,
) -> Plan:
    """Plan from the matrix's sizes alone. Raises InputError if the fit cannot fit.

    `--max-clusters auto` must have room for `least_cap` clusters a side. A `tied` fit goes on
    from this one, in the same memory.
    """
    require_events(matrix)
    if settings.search != "none":  # Algorithm 1 is exact, so its posteriors are whole.
        wanted = SizeRule.of(settings, memory.totals_of(matrix), HIGHEST_AUTO_CAP).ceiling
        large = is_large(matrix.n_columns, max(wanted))
        whole_fits = memory.has_room(matrix, settings, runtime, least_cap=least_cap)
        shards_fit = sharded.has_room(matrix, settings, runtime, tied)
        if shards_fit if whole_fits != shards_fit else large:
            return sharded.plan_sharded(matrix, settings, runtime, tied)
    return memory.plan_whole(matrix, settings, runtime, least_cap)


@contextmanager
def shard_folder(checkpoint: str | None, parents: Sequence[str], runtime: Runtime) -> Iterator[str]:
    """Yield an empty folder that all workers see, and delete it afterwards.

    It lies in `checkpoint`, or else in one of `parents`, or else in the temporary folder.
    """
    name = f".dclbm-shards-{uuid.uuid4().hex[:12]}"
    folders = [files.join(parent, name) for parent in (*parents, tempfile.gettempdir())]
    if checkpoint:
        folders = [files.join(checkpoint, "shards")]
        files.discard(folders[0])  # Of a driver that was killed.
    for folder in folders:
        try:
            try:
                files.write_atomically(files.join(folder, "started"), b"")
                runtime.require_visible(files.join(folder, "started"))
            except (InputError, OSError):
                if folder == folders[-1]:
                    raise
                continue
            yield folder
            return
        finally:
            files.discard(folder)
