"""summary.json: the figures of a fit, as strict JSON."""

from __future__ import annotations

import json
import math
import platform
from collections.abc import Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import PackedPosterior
from dask_dclbm.results.format.checksums import BLANK_SEAL, damaged, is_sealed, seal, shown
from dask_dclbm.results.format.file_names import FORMAT_VERSION, SUMMARY
from dask_dclbm.results.format.levels import Trees, numbering_of, suggested_levels
from dask_dclbm.results.format.profile import Profile
from dask_dclbm.version import __version__

if TYPE_CHECKING:
    from dask_dclbm.fitting.outcome import Fit

_LIBRARIES = ("dask", "numba", "numpy", "scipy", "zarr")


def summarise(fit: Fit, trees: Trees, profile: Profile) -> dict[str, Any]:
    """Return what summary.json says of a fit."""
    totals = fit.totals
    return {
        "format_version": _format_version(fit),
        "created": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"),
        "n_rows": totals.n_rows,
        "n_columns": totals.n_columns,
        "n_unassigned_rows": totals.n_rows - profile.rows.sizes.sum(),
        "n_unassigned_columns": totals.n_columns - profile.columns.sizes.sum(),
        "n_rows_left_out": totals.n_rows_left_out,
        "n_columns_left_out": totals.n_columns_left_out,
        "nnz": totals.nnz,
        **clusters_of(fit.model, trees, profile),
        **course_of(fit),
        "versions": {
            "dask-dclbm": __version__,
            "python": platform.python_version(),
            **{name: import_module(name).__version__ for name in _LIBRARIES},
        },
    }


def _format_version(fit: Fit) -> int:
    """Return the oldest format that holds the fit, so that earlier releases open what they can."""
    if fit.settings.transform == "auto":
        return 3
    return 2 if isinstance(fit.model.columns, PackedPosterior) else 1


def clusters_of(model: Model, trees: Trees, profile: Profile) -> dict[str, Any]:
    """Return the part of the summary that describes the clusters."""
    return {
        "n_row_clusters": model.shape[0],
        "n_column_clusters": model.shape[1],
        "levels": suggested_levels(trees),
        "numbering": asdict(numbering_of(trees)),
        "row_cluster_sizes": profile.rows.sizes,
        "column_cluster_sizes": profile.columns.sizes,
        "mu": model.mu,
        "pi": model.pi,
        "rho": model.rho,
    }


def course_of(fit: Fit) -> dict[str, Any]:
    """Return the part of the summary that tells how the fit went."""
    return {
        "total_weight": float(fit.data.raw_column_degrees.sum()),
        "weighting": asdict(fit.data.weighting),
        "lower_bound": fit.lower_bound,
        "gain": fit.gain,
        "held_out": asdict(fit.held_out),
        "lower_bounds": fit.lower_bounds,
        "converged": fit.converged,
        "n_iter": fit.n_iter,
        "n_passes": fit.n_passes,
        "unchecked_share": fit.unchecked,
        "sizes_tried": [asdict(size) for size in fit.sizes],
        "warnings": fit.warnings,
        "settings": asdict(fit.settings),
        "timings": dict(fit.timings),
    }


def row_smoothing(summary: Mapping[str, Any]) -> float:
    """Return the smoothing of the rows' memberships. Without one, a cell's mean weight."""
    if "smoothing" in summary:
        return float(summary["smoothing"]["rows"])
    return float(summary["total_weight"] / summary["nnz"])


def plain(value: Any) -> Any:
    """Return `value` in JSON's types, with no credentials, and None for a number not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else files.redact(value)


def encode_summary(summary: Mapping[str, Any], listing_digest: str) -> bytes:
    """Return the content of summary.json: a key a line, and the checksums last."""
    record = {**plain(summary), "checksums": listing_digest, "sha256": BLANK_SEAL}
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    return seal(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_summary(folder: str) -> dict[str, Any]:
    """Return the summary of the result in `folder`, if this version can read that result."""
    try:
        content = files.read_bytes(files.join(folder, SUMMARY))
        summary = json.loads(content)
        is_newer = summary["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise damaged(folder, SUMMARY, "cannot be read") from None
    if is_newer:
        raise InputError(
            f"The result at {shown(folder)} has format version {summary['format_version']}, and "
            f"dask-dclbm {__version__} reads up to {FORMAT_VERSION}. Upgrade dask-dclbm."
        )
    if not is_sealed(content):
        raise damaged(folder, SUMMARY)
    return dict(summary)
