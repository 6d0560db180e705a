"""Random histories of a store, checked against a plain list of the events that it should hold."""

import gzip
import itertools
import os
import warnings
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from random import Random
from types import SimpleNamespace
from typing import NamedTuple

import pyarrow as pa
import pytest
from click.testing import CliRunner
from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

import dask_dclbm
from dask_dclbm.cli import main
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.store import Retention, open_store, verify_store

deltalake = pytest.importorskip("deltalake")

USERS = [f"Q{name}Q" for name in ("ann", "bo", "cy", "di", "ed", "flo", "gus", "hal")]
ITEMS = [f"Q{name}Q" for name in ("tea", "jam", "oat", "fig", "rye")]
IDLE = "idle"  # Both ids of the events of weight 0.
HEADER = "user,item,count,time\n"
FIT = {"n_row_clusters": 2, "n_column_clusters": 2, "search": "none", "threads": 1}

# Days from today to some events. A stray is one more event, of the given weight, beside them.
BATCHES = st.tuples(
    st.integers(0, 999),
    st.sampled_from([1, 3, 40]),
    st.sampled_from([0, -1, -3, -9]),
    st.sampled_from([None, None, (4, 1), (9000, 1), (0, 0)]),
)
PICKS = st.integers(0, 99)
SPANS = st.sampled_from([None, None, 2, 6])


class Event(NamedTuple):
    user: str
    item: str
    count: int
    time: datetime


@dataclass(eq=False)
class Log:
    path: Path
    events: list[Event] = field(default_factory=list)
    read_at: Path | None = None

    def write(self, events):
        lines = "".join(f"{e.user},{e.item},{e.count},{e.time.isoformat()}\n" for e in events)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            file.write(lines if self.events else HEADER + lines)
        self.events += events


def hour_of(time):
    return time.replace(minute=0, second=0)


class History(RuleBasedStateMachine):
    """Changes the sources in every usual way, and ingests, fits and forgets in between."""

    def __init__(self, folder, tools):
        super().__init__()
        self.tools, self.numbers = tools, itertools.count()
        self.store, self.out, self.table = folder / "store", folder / "out", folder / "table"
        self.log_folder = folder / "logs"
        self.today = tools.wall_clock.today = datetime(2026, 12, 20, tzinfo=UTC)
        self.logs, self.rows, self.deleted_logs = [], [], []
        self.read, self.held, self.forgotten = set(), [], set()
        self.table_was_edited, self.last_result = False, None
        self.exported_version = None

    def draw(self, batch):
        number, size, day, stray = batch
        random = Random(number)

        def event(user, item, count, day):
            # Its own second keeps each event apart from all others.
            since = timedelta(day, next(self.numbers) % 3600, hours=random.randrange(2, 20))
            return Event(user, item, count, self.today + since)

        events = []
        for user in random.choices(USERS, k=size):
            item = random.choice([*ITEMS, f"/profile/{user}"])
            events.append(event(user, item, random.randint(1, 3), day))
        if stray:
            ids = (random.choice(USERS), random.choice(ITEMS)) if stray[1] else (IDLE, IDLE)
            events.append(event(*ids, stray[1], stray[0]))
        return events

    def pick_log(self, pick, condition):
        logs = list(filter(condition, self.logs))
        return logs[pick % len(logs)] if logs else None

    def is_settled(self, log):
        return log.read_at == log.path and self.read.issuperset(log.events)

    @initialize(first=BATCHES, second=BATCHES, third=BATCHES)
    def begin(self, first, second, third):
        self.add_log(first, None)
        self.append_to_table(second)
        self.ingest(None)
        self.grow_log(0, third, then_ingest=True)

    @rule(batch=BATCHES, partition=st.sampled_from([None, *USERS[:3]]))
    def add_log(self, batch, partition):
        folder = self.log_folder / str(next(self.numbers))
        self.logs.append(Log((folder / f"user={partition}" if partition else folder) / "app.csv"))
        self.logs[-1].write(self.draw(batch))

    @rule(pick=PICKS, batch=BATCHES, then_ingest=st.booleans())
    def grow_log(self, pick, batch, then_ingest):
        if log := self.pick_log(pick, lambda log: log.path.suffix != ".gz"):
            log.write(self.draw(batch))
            if then_ingest:
                self.ingest(None)

    @rule(pick=PICKS, compress=st.booleans(), successor=st.none() | BATCHES)
    def rotate_log(self, pick, compress, successor):
        if log := self.pick_log(pick, lambda log: log.path.suffix != ".gz"):
            old = log.path
            log.path = old.rename(old.with_name(f"old-{next(self.numbers)}" + ".gz" * compress))
            if compress:
                log.path.write_bytes(gzip.compress(log.path.read_bytes()))
            if successor:
                self.logs.append(Log(old))
                self.logs[-1].write(self.draw(successor))

    @precondition(lambda self: len(self.logs) > 1)
    @rule(pick=PICKS)
    def delete_log(self, pick):
        if log := self.pick_log(pick, self.is_settled):
            log.path.unlink()
            self.logs.remove(log)
            self.deleted_logs.append(log)

    @rule(batch=BATCHES)
    def join_logs(self, batch):
        self.add_log(batch, None)
        self.ingest(None)
        logs = [log for log in self.logs if "=" not in str(log.path)][-3:]
        if len(logs) > 1:
            joined = Log(self.log_folder / f"joined-{next(self.numbers)}.csv")
            for log in logs:
                joined.write(log.events)
                log.path.unlink()
                self.logs.remove(log)
            self.logs.append(joined)
            self.ingest(None)

    @rule(batch=BATCHES)
    def append_to_table(self, batch):
        events = self.draw(batch)
        table = pa.Table.from_pylist([event._asdict() for event in events])
        deltalake.write_deltalake(self.table, table, mode="append")
        self.rows += events

    @precondition(lambda self: self.rows)
    @rule(pick=PICKS, retain=SPANS)
    def delete_from_table(self, pick, retain):
        user = self.rows[pick % len(self.rows)].user
        deltalake.DeltaTable(self.table).delete(f"\"user\" = '{user}'")
        self.rows = [event for event in self.rows if event.user != user]
        self.table_was_edited = True
        self.ingest(retain)

    @rule()
    def compact_table(self):
        deltalake.DeltaTable(self.table).optimize.compact()

    @rule(days=st.sampled_from([1, 5]))
    def wait(self, days):
        self.today = self.tools.wall_clock.today = self.today + timedelta(days)

    @rule(retain=SPANS)
    def ingest(self, retain):
        sources = [os.fspath(self.log_folder), os.fspath(self.table)]
        options = {"time": "time", "retention": Retention(retain and timedelta(retain))}
        offered = [*self.rows, *(event for log in self.logs for event in log.events)]
        try:
            # Chunks this small are compacted, split and joined all the time.
            starts_over = self.tools.ingest(sources, self.store, 100, **options).report.starts_over
            assert self.table_was_edited or not starts_over
            if starts_over:  # That may pass over a deleted log only if the log has expired.
                assert not any(set(log.events) & set(self.held) for log in self.deleted_logs)
        except dask_dclbm.InputError as error:
            if not ("no longer hold" in str(error) and self.table_was_edited and self.deleted_logs):
                raise
            self.tools.ingest(sources, self.store, 100, rebuild=True, **options)
            starts_over = True
        if starts_over:
            self.read, self.held, self.deleted_logs = set(), [], []
        available = {*offered, *(event for log in self.deleted_logs for event in log.events)}
        self.held = [event for event in self.held if event in available]
        self.held += [event for event in offered if event not in self.read and event.count]
        self.read.update(offered)
        self.drop_forgotten()
        if retain and self.held:
            oldest = self.newest_hour() - timedelta(retain)
            self.held = [event for event in self.held if hour_of(event.time) > oldest]
        for log in self.logs:
            log.read_at = log.path
        self.table_was_edited = False
        self.check_store()

    @precondition(lambda self: self.can_fit())
    @rule()
    def write_results(self):
        result, folder = self.fit(), self.out / str(next(self.numbers))
        store = open_store(self.store)
        cut = dask_dclbm.cut(result, folder / "cut", 2, 1, report=False)
        dask_dclbm.cut(cut, folder / "coarser", 1, 1, format="csv", report=False)
        result.predict(store, folder / "labels.parquet", memberships=True, threads=1)
        # These two depend on the store alone, so a second copy of them would show nothing new.
        if store != self.exported_version:
            words = ["export", store.path, "--out", str(folder / "cells.csv")]
            assert CliRunner().invoke(main, words).exit_code == 0
            dask_dclbm.DCLBM(**FIT).fit(store).save(folder / "saved", store, report=False)
            self.exported_version = store

    @rule(id=st.sampled_from([*USERS[:4], ITEMS[0]]), newest=st.booleans(), refit=st.booleans())
    def forget(self, id, newest, refit):
        past = [event for event in self.held if event.time < self.today + timedelta(1)]
        if newest and past:
            id = max(past, key=lambda event: event.time).user
        self.forgotten.add(id)
        self.drop_forgotten()
        dask_dclbm.forget(self.store, **{"rows" if id in USERS else "columns": [id]}, threads=1)
        if refit and self.can_fit():
            self.fit()
        assert dask_dclbm.forget(self.store, remove_results=True, threads=1).results == ()
        self.check_store()
        written = self.tools.everything_in(self.out)
        assert not [id for id in self.forgotten if id.encode() in written]

    def can_fit(self):
        return min(len({event[side] for event in self.held}) for side in (0, 1)) >= 3

    def fit(self):
        is_there = self.last_result and Path(self.last_result.path).exists()
        start = {"warm_start": self.last_result} if is_there else {}
        folder = self.out / str(next(self.numbers))
        self.last_result = dask_dclbm.fit(self.store, folder, report=False, **FIT, **start)
        return self.last_result

    def drop_forgotten(self):
        self.held = [event for event in self.held if self.forgotten.isdisjoint(event[:2])]

    def newest_hour(self):
        hours = [hour_of(event.time) for event in self.held]
        past = [hour for hour in hours if hour < self.today + timedelta(1)]
        return max(past or hours, default=None)

    def check_store(self):
        store, cells = open_store(self.store), Counter()
        for event in self.held:
            cells[event.user, event.item] += event.count
        assert self.tools.cells_of(store) == cells
        assert (store.nnz, store.total_weight) == (len(cells), cells.total())
        rows = {id for source in store.matrix().sources for id in source.row_ids().to_pylist()}
        assert rows - {IDLE} == {user for user, _ in cells}
        assert set(store.column_ids()) - {IDLE} == {item for _, item in cells}
        assert (store.newest_event and hour_of(store.newest_event)) == self.newest_hour()
        if self.forgotten:
            kept = self.tools.everything_in(self.store)
            assert not [id for id in self.forgotten if id.encode() in kept]

    def teardown(self):
        if self.store.exists():
            verify_store(self.store, SerialRuntime())


def test_after_any_history_the_store_holds_what_a_plain_list_does(
    ingest, cells_of, everything_in, tmp_path_factory, monkeypatch
):
    wall_clock = SimpleNamespace(time=lambda: wall_clock.today.timestamp())
    monkeypatch.setattr("dask_dclbm.readers.fields.times.time", wall_clock)
    tools = SimpleNamespace(
        ingest=ingest, cells_of=cells_of, everything_in=everything_in, wall_clock=wall_clock
    )
    warnings.simplefilter("ignore")

    @seed(int(os.environ.get("DCLBM_HISTORY_SEED", "0")))
    def new_history():
        return History(tmp_path_factory.mktemp("history"), tools)

    n_histories = int(os.environ.get("DCLBM_HISTORIES", "16"))
    run_state_machine_as_test(
        new_history, settings=settings(max_examples=n_histories, stateful_step_count=30)
    )
