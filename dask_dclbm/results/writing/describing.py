"""What a result says of attributes and pins, gathered in the pass that labels the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dask_dclbm.chunks import Chunk, LoadedChunk
from dask_dclbm.fitting.outcome import Fit, Labeller
from dask_dclbm.model.features import FeatureModel
from dask_dclbm.model.partition import COLUMNS, ROWS
from dask_dclbm.model.steps.assignment import Assignment
from dask_dclbm.model.steps.half_step import HalfStep
from dask_dclbm.results.format.attribute_counts import AttributeCounts
from dask_dclbm.results.format.model_file import SavedModel
from dask_dclbm.results.format.profile import SIDES, Side

# The summary lists this many pinned members of a side, whose events favour another cluster by at
# least this many nats.
_LISTED, _LEAST_EVIDENCE = 20, 3.0
# Of the pinned columns, the busiest are judged, up to this many values of their events by cluster.
_JUDGED_VALUES = 2**21


@dataclass(frozen=True, order=True)
class Disagreement:
    """A pinned member whose events alone prefer another cluster. Clusters are positions in `mu`."""

    evidence: float
    id: str
    cluster: int
    prefers: int


@dataclass(frozen=True)
class Described:
    """What some chunks show. `column_events` (judged columns, K) go by the rows' labels."""

    rows: AttributeCounts | None
    disagreements: list[Disagreement]
    column_events: np.ndarray

    def __add__(self, other: Described) -> Described:
        return Described(
            self.rows + other.rows if self.rows and other.rows else None,
            sorted(self.disagreements + other.disagreements)[-_LISTED:],
            self.column_events + other.column_events,
        )


@dataclass(frozen=True)
class Describer:
    """Describes chunks. `judged` are the sorted positions of the pinned columns that are judged."""

    rows: FeatureModel | None
    labeller: Labeller
    n_clusters: int
    judged: np.ndarray

    @classmethod
    def of(cls, fit: Fit) -> Describer:
        model, n_clusters = fit.model, fit.model.shape[ROWS]
        pinned = np.flatnonzero((_column_pins(fit) >= 0) & (model.column_degrees > 0))
        busiest = np.argsort(-model.column_degrees[pinned], kind="stable")[
            : _JUDGED_VALUES // n_clusters
        ]
        return cls(model.features[ROWS], fit.labeller, n_clusters, np.sort(pinned[busiest]))

    def describe(self, loaded: LoadedChunk, labels: np.ndarray) -> Described:
        """Describe a chunk whose rows have these `labels`."""
        chunk, counts, disagreements = loaded.chunk, None, []
        if self.rows and chunk.features:
            if self.rows.vocabulary.attributes:
                counts = AttributeCounts.of(
                    self.rows.vocabulary, chunk.features, labels, self.n_clusters
                )
            pins = self.rows.pins_of(chunk.features)
            if len(pinned := np.flatnonzero(pins >= 0)):
                events = replace(chunk, features=None, raw=None).take(pinned)
                found = self.labeller(replace(loaded, chunk=events), pins[pinned])
                disagreements = _worst(found, pins[pinned], loaded.source.row_ids().take(pinned))
        return Described(counts, disagreements, self._column_events(chunk, labels))

    def finish(
        self, total: Described, fit: Fit, saved: SavedModel, column_labels: np.ndarray
    ) -> tuple[dict[Side, AttributeCounts], dict[Side, list[dict[str, Any]]]]:
        """Return each side's counts of attributes, and its pinned members that disagree most."""
        model, features = fit.model, fit.matrix.features
        counts: dict[Side, AttributeCounts] = {"rows": total.rows} if total.rows else {}
        if (
            (vocabulary := features.vocabularies[COLUMNS])
            and vocabulary.attributes
            and features.columns
        ):
            counts["columns"] = AttributeCounts.of(
                vocabulary, features.columns, column_labels, model.shape[COLUMNS]
            )
        pins, events = _column_pins(fit)[self.judged], total.column_events.astype(np.float32)
        scores, degrees = HalfStep.of(model, COLUMNS).scores(events), events.sum(1)
        found = Assignment.of_scores(scores, degrees > 0, degrees, model.rho, pins)
        sides = total.disagreements, _worst(found, pins, saved.column_ids.take(self.judged))
        return counts, {
            side: [_record(one, getattr(saved.numbering, side)) for one in reversed(worst)]
            for side, worst in zip(SIDES, sides, strict=True)
        }

    def _column_events(self, chunk: Chunk, labels: np.ndarray) -> np.ndarray:
        shape = len(self.judged), self.n_clusters
        if not len(self.judged):
            return np.zeros(shape)
        cells = chunk.keeping(np.isin(chunk.indices, self.judged, kind="table"))
        places = np.searchsorted(self.judged, cells.indices) * self.n_clusters
        places += labels.clip(0).repeat(np.diff(cells.indptr))
        return np.bincount(places, cells.weights, shape[0] * shape[1]).reshape(shape)


def _column_pins(fit: Fit) -> np.ndarray:
    model, features = fit.model.features[COLUMNS], fit.matrix.features.columns
    return (
        model.pins_of(features)
        if model and features
        else np.full(fit.matrix.n_columns, -1, np.int8)
    )


def _worst(found: Assignment, pins: np.ndarray, ids: pa.Array) -> list[Disagreement]:
    assert found.evidence is not None
    evidence = np.nan_to_num(found.evidence)
    lines = np.argsort(evidence, kind="stable")[-_LISTED:]
    return sorted(
        Disagreement(
            round(float(evidence[at]), 2),
            str(ids[at].as_py()),
            int(pins[at]),
            int(found.labels[at]),
        )
        for at in lines[evidence[lines] >= _LEAST_EVIDENCE]
    )


def _record(one: Disagreement, numbers: tuple[int, ...]) -> dict[str, Any]:
    return {
        "id": one.id,
        "cluster": numbers[one.cluster],
        "prefers": numbers[one.prefers],
        "evidence": one.evidence,
    }
