"""A model as named arrays, which results and checkpoints both store."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_dclbm.model.features import FeatureModel
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.posteriors import DensePosterior, PackedPosterior, Posterior

_PLAIN_FIELDS = (
    "blocks",
    "row_sizes",
    "column_sizes",
    "column_degrees",
    "degree_corrected",
    "row_entropy",
    "column_entropy",
)
_POSTERIOR = "column_posterior"
# Only a tied model has this array. A node that only sends has a cluster, but no column degree.
LINKED = "linked"
# With features, a column that has no events may have a cluster too.
_PLACED = "column_has_cluster"
_FEATURES = "row_features", "column_features"


def to_arrays(model: Model) -> dict[str, Any]:
    """Return the model's arrays by name. A number becomes an array with no dimensions."""
    arrays = {name: np.asarray(getattr(model, name)) for name in _PLAIN_FIELDS}
    arrays |= {_POSTERIOR + suffix: array for suffix, array in model.columns.arrays().items()}
    for name, features in zip(_FEATURES, model.features, strict=True):
        if features:
            arrays |= {
                name: np.asarray(json.dumps(features.to_json())),
                f"{name}_counts": features.counts,
            }
    if model.tied or model.features[1]:
        arrays[LINKED if model.tied else _PLACED] = model.columns.known
    return arrays


def from_arrays(arrays: Mapping[str, Any]) -> Model:
    """Read what `to_arrays` returned. A number may also be given as itself."""
    values = {name: np.asarray(arrays[name]) for name in _PLAIN_FIELDS}
    fields: dict[str, Any] = {
        name: value if value.ndim else value.item() for name, value in values.items()
    }
    columns: Posterior
    if _POSTERIOR in arrays:
        known = arrays.get(LINKED, arrays.get(_PLACED, values["column_degrees"] > 0))
        sizes = values["column_sizes"]
        columns = DensePosterior(arrays[_POSTERIOR], known, sizes / sizes.sum())
    else:
        parts = (arrays[_POSTERIOR + suffix] for suffix in ("_packed", "_background"))
        columns = PackedPosterior(*parts)
    of_rows, of_columns = (
        FeatureModel.from_json(json.loads(str(arrays[name])), arrays[f"{name}_counts"])
        if name in arrays
        else None
        for name in _FEATURES
    )
    return Model(columns=columns, tied=LINKED in arrays, features=(of_rows, of_columns), **fields)
