"""Save the state of a fit, so that the same command goes on after a kill."""

import io
import json
import time
import zipfile
from dataclasses import asdict, fields

import numpy as np

from dask_dclbm import files
from dask_dclbm.fitting.em import Ascent
from dask_dclbm.fitting.outcome import SizeTried
from dask_dclbm.fitting.search.state import Stage, State
from dask_dclbm.model.parameters import Model

# Saving takes at most a twentieth of the time, and is not worth it for a second's work.
_WORK_PER_SAVE = 20
_LEAST_SECONDS = 1.0


class Checkpoint:
    """One file in `folder`. It is used only by a fit with the same `key`."""

    def __init__(self, folder: str, key: str) -> None:
        self._url, self._key = files.join(folder, "fit.npz"), key
        self._due = time.monotonic()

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
                values = (saved[field.name] for field in fields(Model))
                model = Model(*(value if value.ndim else value.item() for value in values))
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None
        best = Ascent(model, tuple(record.pop("gains")), record.pop("converged"))
        sizes = tuple(SizeTried(**size) for size in record.pop("sizes"))
        return State(Stage(record.pop("stage")), best, sizes=sizes, **record)

    def offer(self, state: State) -> None:
        """Save `state` if enough work has been done since the last save."""
        started = time.monotonic()
        if started < self._due:
            return
        record = {
            "key": self._key,
            "stage": int(state.stage),
            "round": state.round,
            "idle": state.idle,
            "n_passes": state.n_passes,
            "gains": state.best.gains,
            "converged": bool(state.best.converged),
            "sizes": [asdict(size) for size in state.sizes],
        }
        model = {field.name: getattr(state.best.model, field.name) for field in fields(Model)}
        content = io.BytesIO()
        np.savez(content, record=json.dumps(record), **model)
        files.write_atomically(self._url, content.getvalue())
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, _WORK_PER_SAVE * (ended - started))
