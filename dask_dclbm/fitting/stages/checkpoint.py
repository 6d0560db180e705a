"""Save the state of a fit, so that the same command goes on after a kill."""

from __future__ import annotations

import io
import json
import time
import zipfile
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from dask_dclbm import files
from dask_dclbm.chunks import token_of
from dask_dclbm.fitting.em import EMRun
from dask_dclbm.fitting.held_out import HeldOutScore
from dask_dclbm.fitting.sizes import SizeTried
from dask_dclbm.fitting.stages.state import State
from dask_dclbm.model.features import FeatureModel
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import Partition
from dask_dclbm.model.serialising import from_arrays, to_arrays
from dask_dclbm.version import __version__

_PARTITION = "partition_rows", "partition_columns", "partition_blocks"
# The next save waits this many times as long as the last one took, and at least this many seconds.
_WORK_PER_SAVE = 20
_LEAST_SECONDS = 1.0


class Checkpoint:
    """One file in `folder`. It is used only by a fit with the same `key`."""

    def __init__(self, folder: str, key: str) -> None:
        self._url, self._key = files.join(folder, "fit.npz"), key
        self._due = time.monotonic()

    @classmethod
    def of(cls, folder: str | None, start: Any, *inputs: object) -> Checkpoint | None:
        """Return the checkpoint of a fit with this start, and with all else that decides it."""
        if not folder:
            return None
        given = to_arrays(start).values() if isinstance(start, Model) else start or ()
        return cls(folder, token_of(__version__, *inputs, *given))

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
                model = from_arrays(saved)
                partition = [saved[name] for name in _PARTITION if name in saved]
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None
        run, weights = record["best"], record.pop("partition_features")
        features: Any = tuple(
            own and FeatureModel.from_json(own, np.empty((0, 0))) for own in weights
        )
        return State(
            **record
            | {
                "best": EMRun(model, tuple(run["gains"]), run["at_rest"]),
                "held_out": HeldOutScore(**record["held_out"]),
                "partition": replace(Partition(*partition), features=features)
                if partition
                else None,
                "sizes": tuple(SizeTried(**size) for size in record["sizes"]),
                "fall": tuple(record["fall"]),
            }
        )

    def offer(self, state: State) -> None:
        """Save `state` if enough work has been done since the last save."""
        started = time.monotonic()
        if started < self._due:
            return
        arrays = to_arrays(state.best.model)
        if partition := state.partition:
            arrays |= dict(zip(_PARTITION, (*partition.labels, partition.blocks), strict=True))
        run: Any = {"gains": state.best.gains, "at_rest": state.best.at_rest}
        record = asdict(replace(state, best=run, partition=None)) | {"key": self._key}
        features = partition.features if partition else ()
        record["partition_features"] = [own and own.to_json() for own in features]
        content = io.BytesIO()
        np.savez(content, record=json.dumps(record), **arrays)
        files.write_atomically(self._url, content.getvalue())
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, _WORK_PER_SAVE * (ended - started))
