"""Save the state of a fit, so that the same command goes on after a kill."""

import io
import json
import time
import zipfile
from dataclasses import asdict
from typing import Any

import numpy as np

from dask_dclbm import files
from dask_dclbm.chunks import token_of
from dask_dclbm.fitting.em import Ascent
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.search.state import State
from dask_dclbm.fitting.sizes import SizeTried
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import Partition
from dask_dclbm.model.serialising import from_arrays, to_arrays
from dask_dclbm.version import __version__

_PARTITION = "partition."
# Saving takes at most a twentieth of the time, and is not worth it for a second's work.
_WORK_PER_SAVE = 20
_LEAST_SECONDS = 1.0


class Checkpoint:
    """One file in `folder`. It is used only by a fit with the same `key`."""

    def __init__(self, folder: str, key: str) -> None:
        self._url, self._key = files.join(folder, "fit.npz"), key
        self._due = time.monotonic()

    @classmethod
    def of(cls, folder: str | None, start: Any, *plan: object) -> "Checkpoint | None":
        """Return the checkpoint of a fit with this start, and with all else that decides it."""
        if not folder:
            return None
        given = to_arrays(Model, start).values() if isinstance(start, Model) else start or ()
        return cls(folder, token_of(__version__, *plan, *given))

    def load(self) -> State | None:
        """Return the saved state, unless it is missing, damaged or another fit's."""
        content = files.read_if_present(self._url)
        if content is None:
            return None
        try:
            with np.load(io.BytesIO(content)) as saved:
                record = json.loads(saved["record"].item())
                if record.pop("key") != self._key:
                    return None
                model = from_arrays(Model, saved)
                has_partition = record.pop("has_partition")
                partition = from_arrays(Partition, saved, _PARTITION) if has_partition else None
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None
        return State(
            Ascent(model, tuple(record.pop("gains")), record.pop("converged")),
            HeldOutScore(**record.pop("held_out")),
            partition=partition,
            sizes=tuple(SizeTried(**size) for size in record.pop("sizes")),
            **record,
        )

    def offer(self, state: State) -> None:
        """Save `state` if enough work has been done since the last save."""
        started = time.monotonic()
        if started < self._due:
            return
        record = {
            "key": self._key,
            "stage": state.stage,
            "round": state.round,
            "idle": state.idle,
            "checked": state.checked,
            "n_passes": state.n_passes,
            "gains": state.best.gains,
            "converged": bool(state.best.converged),
            "held_out": asdict(state.held_out),
            "sizes": [asdict(size) for size in state.sizes],
            "has_partition": state.partition is not None,
        }
        arrays = to_arrays(Model, state.best.model)
        if state.partition is not None:
            arrays |= to_arrays(Partition, state.partition, _PARTITION)
        content = io.BytesIO()
        np.savez(content, record=json.dumps(record), **arrays)
        files.write_atomically(self._url, content.getvalue())
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, _WORK_PER_SAVE * (ended - started))
