"""A model or a partition as named arrays, which results and checkpoints both store."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import Partition

T = TypeVar("T", Model, Partition)


def to_arrays(kind: type[T], value: T, prefix: str = "") -> dict[str, Any]:
    """Return each field of `kind` as an array. A number becomes one with no dimensions."""
    return {prefix + field.name: np.asarray(getattr(value, field.name)) for field in fields(kind)}


def from_arrays(kind: type[T], arrays: Mapping[str, Any], prefix: str = "") -> T:
    """Read what `to_arrays` returned. A number may also stand as itself."""
    values: Any = (np.asarray(arrays[prefix + field.name]) for field in fields(kind))
    return kind(*(value if value.ndim else value.item() for value in values))
