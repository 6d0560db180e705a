"""The features that the members of one side can have: values of attributes, and names of pins."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Attribute:
    """One field of a table of attributes. It has a feature for each value, and one for all others.

    Attributes
    ----------
    separator : what divides a text into several values, if anything does
    edges : for numbers or dates, where each of the bins that `values` name ends, but the last
    is_date : whether the edges are days since 1970
    """

    name: str
    values: tuple[str, ...]
    separator: str | None = None
    edges: tuple[float, ...] = ()
    is_date: bool = False


@dataclass(frozen=True)
class Vocabulary:
    """The features are numbered through the `attributes` in order, and then through the `pins`."""

    attributes: tuple[Attribute, ...] = ()
    pins: tuple[str, ...] = ()

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> Vocabulary:
        """Read what `dataclasses.asdict` made of a vocabulary."""
        attributes = (
            Attribute(**one | {"values": tuple(one["values"]), "edges": tuple(one["edges"])})
            for one in record["attributes"]
        )
        return cls(tuple(attributes), tuple(record["pins"]))

    @cached_property
    def starts(self) -> np.ndarray:
        """(attributes + 1,) the first feature of each attribute, and then that of the pins."""
        return np.cumsum([0, *(len(one.values) + 1 for one in self.attributes)])

    @property
    def n_values(self) -> int:
        """The number of features that are not pins."""
        return int(self.starts[-1])

    @property
    def size(self) -> int:
        return self.n_values + len(self.pins)

    @cached_property
    def owners(self) -> np.ndarray:
        """(n_values,) the attribute that each feature belongs to."""
        return np.repeat(np.arange(len(self.attributes)), np.diff(self.starts))

    @cached_property
    def keys(self) -> list[tuple[str | None, str | None]]:
        """Each feature's attribute and value. A pin has no attribute, and other values no value."""
        values = [(one.name, value) for one in self.attributes for value in (*one.values, None)]
        return [*values, *((None, name) for name in self.pins)]
