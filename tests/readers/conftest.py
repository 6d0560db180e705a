import json
import pickle
from collections import Counter
from dataclasses import dataclass, field

import pytest

from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.readers.plan import plan_reading


@dataclass
class Outcome:
    """A read as a store would do it, with pieces and reports passed through pickle."""

    cells: Counter = field(default_factory=Counter)
    rows: set = field(default_factory=set)
    columns: set = field(default_factory=set)
    times: list = field(default_factory=list)

    def take(self, events):
        rows, columns = (
            [str(value) for value in ids.to_pylist()] for ids in (events.rows, events.columns)
        )
        weights = [1] * len(rows) if events.weights is None else events.weights.tolist()
        for row, column, weight in zip(rows, columns, weights, strict=True):
            if weight:
                self.cells[row, column] += weight
        self.rows.update(rows)
        self.columns.update(columns)
        self.times += [] if events.times is None else events.times.tolist()


class Seen(list):
    """The records of a read, which also carry its conventions to the next."""


def _copied(value):
    return pickle.loads(pickle.dumps(value))


def _read(sources, *, seen=(), live=False, scratch=None, **options):
    outcome = Outcome()
    conventions = getattr(seen, "conventions", None)
    outcome.plan = plan_reading(
        sources,
        ReadOptions(**options),
        seen=seen,
        conventions=conventions,
        live=live,
        scratch=scratch,
    )
    reports = [_copied(_copied(piece).read(outcome.take)) for piece in outcome.plan.pieces]
    outcome.report = outcome.plan.finish(reports)
    outcome.seen = Seen(json.loads(json.dumps(outcome.report.seen)))
    outcome.seen.conventions = outcome.report.conventions
    outcome.warned = "\n".join(outcome.report.warnings)
    outcome.said = "\n".join(outcome.report.notes)
    return outcome


@pytest.fixture(scope="session")
def read():
    return _read


@pytest.fixture
def read_text(tmp_path):
    def write_and_read(content, name="log.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return _read(path, **options)

    return write_and_read


@pytest.fixture
def tiny_spans(monkeypatch):
    """Cut text every few lines, so that small files meet every kind of boundary."""
    monkeypatch.setattr("dask_dclbm.readers.formats.base.text.SPAN_BYTES", 97)
    monkeypatch.setattr("dask_dclbm.readers.content.input_files.BLOCK_BYTES", 41)
