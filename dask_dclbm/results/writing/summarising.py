"""Describe a fit in the keys of summary.json."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import import_module
from typing import TYPE_CHECKING, Any

from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import PackedPosterior
from dask_dclbm.results.format.levels import Trees, numbering_of, suggested_levels
from dask_dclbm.results.format.profile import SIDES, Profile, Side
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
        **describe_clusters(fit.model, trees, profile),
        **describe_fit(fit),
        "versions": {
            "dask-dclbm": __version__,
            "python": platform.python_version(),
            **{name: import_module(name).__version__ for name in _LIBRARIES},
        },
    }


def _format_version(fit: Fit) -> int:
    """Return the oldest format that holds the fit, so that earlier releases open what they can."""
    if fit.settings.transform == "auto" or fit.repeats or any(fit.model.features):
        return 3
    return 2 if isinstance(fit.model.columns, PackedPosterior) else 1


def describe_features(
    model: Model, joined: Mapping[str, Any], disagreeing: Mapping[Side, Any]
) -> dict[str, Any]:
    """Return the summary's `attributes` and `pins`: what was `joined`, and what came of it."""
    record = {kind: dict(sides) for kind, sides in joined.items()}
    for side, features in zip(SIDES, model.features, strict=True):
        if side in record.get("attributes", ()):
            used = features if features and features.uses_attributes else None
            fields = zip(used.vocabulary.attributes, used.smoothing, strict=True) if used else ()
            shaping = [attribute.name for attribute, smoothing in fields if smoothing]
            record["attributes"][side] = record["attributes"][side] | {
                "weight": used.weight if used else 0,
                "shaping": shaping,
            }
        if side in record.get("pins", ()):
            record["pins"][side] = record["pins"][side] | {"disagreeing": disagreeing[side]}
    return record


def describe_clusters(model: Model, trees: Trees, profile: Profile) -> dict[str, Any]:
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


def describe_fit(fit: Fit) -> dict[str, Any]:
    """Return the part of the summary that holds the fit's settings, scores and timings."""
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
        "remarks": fit.remarks,
        **({"stability": fit.repeats.describe()} if fit.repeats else {}),
        "settings": asdict(fit.settings),
        "timings": dict(fit.timings),
    }
