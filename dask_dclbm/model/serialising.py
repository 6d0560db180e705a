"""A model or a partition as named arrays, which results and checkpoints both store."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import Partition
from dask_dclbm.model.posteriors import PackedPosterior

T = TypeVar("T", Model, Partition)


def to_arrays(kind: type[T], value: T, prefix: str = "") -> dict[str, Any]:
    """Return each field of `kind` as an array. A number becomes one with no dimensions.

    A packed posterior becomes two arrays, whose names end in `_packed` and `_background`.
    """
    arrays: dict[str, Any] = {}
    for field in fields(kind):
        name, content = prefix + field.name, getattr(value, field.name)
        if isinstance(content, PackedPosterior):
            arrays |= {f"{name}_{part}": array for part, array in vars(content).items()}
        else:
            arrays[name] = np.asarray(content)
    return arrays


def from_arrays(kind: type[T], arrays: Mapping[str, Any], prefix: str = "") -> T:
    """Read what `to_arrays` returned. A number may also stand as itself."""
    return kind(*(_field(arrays, prefix + field.name) for field in fields(kind)))


def _field(arrays: Mapping[str, Any], name: str) -> Any:
    if f"{name}_packed" in arrays:
        return PackedPosterior(arrays[f"{name}_packed"], arrays[f"{name}_background"])
    value = np.asarray(arrays[name])
    return value if value.ndim else value.item()
