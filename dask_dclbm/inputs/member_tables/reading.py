"""Read a table of members on the workers, into buckets by a hash of the id."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.errors import InputError, printable
from dask_dclbm.progress import Note
from dask_dclbm.readers.events import Events
from dask_dclbm.readers.fields.records import RecordOptions, Records
from dask_dclbm.readers.pieces import Piece, PieceReport
from dask_dclbm.readers.plan import ReadPlan, plan_reading
from dask_dclbm.runtime import Runtime
from dask_dclbm.runtime.exchange import Bucket, Bundle, Exchange
from dask_dclbm.store.format.blocklist import Blocklist, Side
from dask_dclbm.store.format.id_tables import hash_ids

# In a bucket, a field's name follows this, so that it cannot be taken for the id.
FIELD = "field "


@dataclass(frozen=True)
class MemberTable:
    """The table that the option `flag` names, ready to be read."""

    flag: str
    side: Side
    plan: ReadPlan

    @classmethod
    def open(cls, flag: str, side: Side, source: Any, scratch: str) -> MemberTable:
        with _naming(flag):
            return cls(
                flag, side, plan_reading([_as_table(source)], RecordOptions(), scratch=scratch)
            )

    @property
    def has_pins(self) -> bool:
        return self.flag.endswith("pins")

    def read(self, exchange: Exchange, forgotten: Blocklist, runtime: Runtime) -> Lines:
        """Send all lines but those of `forgotten` ids to their buckets."""
        with _naming(self.flag):
            for url in self.plan.urls[:1]:
                runtime.require_visible(url)
            job = _Job(self.side, self.has_pins, exchange, forgotten)
            sent = runtime.map("attributes", _send_piece, self.plan.pieces, job)
            for warning in self.plan.finish([one.report for one in sent]).warnings:
                runtime.progress(Note(f"{self.flag}: {warning}", warning=True))
            if len(layouts := sorted(set().union(*(one.fields for one in sent)))) > 1:
                first, second = (printable(", ".join(names), 200) for names in layouts[:2])
                raise InputError(f"its files have different fields: '{first}' and '{second}'.")
        buckets = exchange.regroup([bundle for one in sent for bundle in one.bundles], runtime)
        return Lines(self.flag, buckets, tuple(sorted(set().union(*(one.pins for one in sent)))))


@dataclass(frozen=True)
class Lines:
    """A table's lines by bucket, and in a table of pins, all the names."""

    flag: str
    buckets: list[Bucket]
    pins: tuple[str, ...]


def buckets_of(ids: pa.Array, exchange: Exchange) -> np.ndarray:
    return (hash_ids(ids) % exchange.n_buckets).astype(np.int64)


def fields_in(lines: Mapping[str, pa.Array]) -> dict[str, pa.Array]:
    """Return the fields of a bucket's lines but the id, by their names in the table."""
    return {name.removeprefix(FIELD): texts for name, texts in lines.items() if name != "id"}


@dataclass(frozen=True)
class _Job:
    side: Side
    has_pins: bool
    exchange: Exchange
    forgotten: Blocklist


@dataclass(frozen=True)
class _Sent:
    report: PieceReport
    bundles: list[Bundle]
    fields: set[tuple[str, ...]]
    pins: set[str]


def _send_piece(piece: Piece, job: _Job) -> _Sent:
    bundles, layouts, pins = [], set(), set[str]()

    def send(records: Events) -> None:
        if not (isinstance(records, Records) and records.fields):
            raise InputError("it must be a table with an id and at least one more field.")
        ids, fields = records.rows, records.fields
        kept = ~job.forgotten.holds(job.side, ids)
        if job.has_pins:
            fields = {"name": fields.get("name", next(iter(fields.values())))}
            kept &= np.asarray(pc.not_equal(fields["name"], ""))
            pins.update(pc.unique(fields["name"].filter(kept)).to_pylist())
        layouts.add(tuple(sorted(fields)))
        lines = {"id": ids} | {FIELD + name: texts for name, texts in fields.items()}
        lines = {name: texts.filter(kept) for name, texts in lines.items()}
        bundles.append(job.exchange.write(lines, buckets_of(lines["id"], job.exchange)))

    return _Sent(piece.read(send), bundles, layouts, pins)


def _as_table(source: Any) -> Any:
    """Return a mapping, a Series or a frame of one field as a table whose first field is the id."""
    if isinstance(source, str | os.PathLike):
        if os.fspath(source) == "-" or Path(source).is_fifo():
            raise InputError("it is read more than once, so give a file, not a pipe.")
        return os.fspath(source)
    import pandas as pd

    table: Any = pd.Series(source) if isinstance(source, Mapping) else source
    if isinstance(table, pd.Series):
        table = table.to_frame(table.name or "name")
    if isinstance(table, pd.DataFrame) and table.shape[1] == 1 and table.index.name is None:
        table = table.rename_axis("id")
    return table


@contextmanager
def _naming(flag: str) -> Iterator[None]:
    """Say in any error which table it is about."""
    try:
        yield
    except InputError as error:
        error.args = (f"Cannot use the table of {flag}: {error}",)
        raise
