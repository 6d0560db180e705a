"""The baselines on a chunked matrix, described as a fit so that they can be written as a result."""

import time
from dataclasses import replace

import numpy as np
import psutil
import scipy.sparse as sp

from dask_dclbm.baselines.profile_likelihood import Biclustering, maximise_profile
from dask_dclbm.chunks import Chunk, ChunkedMatrix, LoadedChunk
from dask_dclbm.errors import InputError
from dask_dclbm.fitting.fit import fit_from_labels, paper_labels
from dask_dclbm.fitting.outcome import Fit
from dask_dclbm.fitting.prepare import prepare
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.budget import format_size
from dask_dclbm.runtime.machine import CPU_COUNT

METHODS = ("spectral", "profile-poisson", "profile-bernoulli")
# The chunks, the joined matrix, and the search's copies by row and by column.
_BYTES_A_NONZERO = 80


def fit_baseline(
    method: str, matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime, n_starts: int = 30
) -> Fit:
    """Cluster with one of `METHODS`. The fit's μ and gain are the model's, for those labels."""
    if method not in METHODS:
        raise InputError(f"The method is {method!r}. Use dclbm or one of {', '.join(METHODS)}.")
    began = time.perf_counter()
    if method == "spectral":
        labels = spectral_labels(matrix, settings, runtime)
    else:
        found = profile_in_memory(matrix, settings, runtime, method.split("-")[1], n_starts)
        labels = found.row_labels, found.column_labels
    fit = fit_from_labels(matrix, *labels, settings, runtime)
    return replace(fit, timings={method: time.perf_counter() - began})


def spectral_labels(
    matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime
) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels of the rows (m,) and columns (n,) at the start of Algorithm 1."""
    _fixed_sizes(settings)
    return paper_labels(matrix, replace(settings, search="none"), runtime)


def profile_in_memory(
    matrix: ChunkedMatrix, settings: FitSettings, runtime: Runtime, family: str, n_starts: int
) -> Biclustering:
    """Bring the matrix to this process, if it fits, and maximise its profile likelihood."""
    sizes, threads = _fixed_sizes(settings), min(runtime.slots, CPU_COUNT)
    state = 8 * (matrix.n_rows * (sizes[1] + 8) + matrix.n_columns * (sizes[0] + 8))
    needed = _BYTES_A_NONZERO * matrix.nnz + threads * state
    if needed > (room := min(psutil.virtual_memory().available, runtime.budget.limit)):
        raise InputError(
            f"Profile likelihood works in memory and needs about {format_size(needed)} for this "
            f"input, but has {format_size(room)}. Use a sample of the rows, or --method dclbm."
        )
    chunks = runtime.map_chunks("load", _cells, prepare(matrix, settings, runtime).matrix)
    whole = sp.vstack([chunk.to_scipy() for chunk in chunks], format="csr", dtype=float)
    return maximise_profile(
        whole, sizes, family, n_starts, settings.seed, threads, runtime.progress
    )


def _fixed_sizes(settings: FitSettings) -> tuple[int, int]:
    rows, columns = settings.sizes
    if rows == "auto" or columns == "auto":
        raise InputError("The baselines cannot choose the number of clusters. Give -k and -l.")
    return rows, columns


def _cells(loaded: LoadedChunk, _: None) -> Chunk:
    return loaded.chunk
