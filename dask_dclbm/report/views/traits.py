"""The values of attributes that set a cluster apart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_dclbm.errors import printable
from dask_dclbm.report.views.outline import Outline
from dask_dclbm.results.format.profile import Side

_SHOWN, _LEAST_LIFT, _LONGEST_TEXT = 5, 1.2, 60
# A trait needs this many nats of evidence, beyond what chance gives the best of so many values.
_CLEAR_NATS = 3.0


@dataclass(frozen=True)
class Trait:
    """A value that a `share` of a cluster's members have. Both texts are safe to print."""

    attribute: str
    value: str
    share: float
    lift: float

    @property
    def text(self) -> str:
        """The value, after its attribute unless it speaks for itself."""
        is_word = sum(map(str.isalpha, self.value)) >= 4 and not any(map(str.isdigit, self.value))
        is_answer = self.value.lower() in ("true", "false", "none", "other", "unknown")
        return self.value if is_word and not is_answer else f"{self.attribute} {self.value}"


def traits_of(outline: Outline, side: Side, run: range) -> list[Trait]:
    """Return the values that are clearly commoner in a run of leaves, the clearest first."""
    if not (counts := outline.result.contents.attribute_counts.get(side)):
        return []
    found = counts.traits(outline.side(side).positions[run.start : run.stop], 4 * _SHOWN)
    is_clear = found.evidence >= np.log(counts.vocabulary.n_values) + _CLEAR_NATS
    return [
        Trait(
            printable(found.attributes[at], _LONGEST_TEXT),
            printable(found.values[at], _LONGEST_TEXT),
            float(found.shares[at]),
            float(found.lifts[at]),
        )
        for at in np.flatnonzero(is_clear & (found.lifts >= _LEAST_LIFT))[:_SHOWN]
    ]
