"""Files that were joined or rewritten count once, or the read stops and names them."""

import gzip
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from dask_dclbm.errors import InputError

HEADER = "user,item\n"


@pytest.fixture(params=[2, 300], ids=["short", "long"])
def size(request):
    return request.param


def day(number, size):
    """Return a day's events. As in real logs, most pairs occur on other days too."""
    users, items = np.random.default_rng(number).integers(20, size=(2, size))
    return pd.DataFrame({"user": [f"u{u}" for u in users], "item": [f"i{i}" for i in items]})


def cells(*days):
    return Counter(pair for events in days for pair in events.itertuples(index=False, name=None))


def write(path, *days):
    path.parent.mkdir(parents=True, exist_ok=True)
    events = pd.concat(days)
    (events.to_parquet if path.suffix == ".parquet" else events.to_csv)(path, index=False)


def lines(events):
    return events.to_csv(index=False, header=False)


class Folder:
    """Reads of one folder in turn, and the sum of what they have taken."""

    def __init__(self, read, path):
        self._read, self.path, self.seen, self.total = read, path, [], Counter()

    def read(self, **options):
        outcome = self._read(self.path, seen=self.seen, **options)
        self.seen, self.warnings = outcome.seen, "\n".join(outcome.report.warnings)
        self.total += outcome.cells
        return self.total

    def clear(self):
        for path in list(self.path.rglob("*.*")):
            path.unlink()


@pytest.fixture
def folder(read, tmp_path):
    return Folder(read, tmp_path)


JOINS = {
    "cat": lambda days: "".join(HEADER + lines(events) for events in days).encode(),
    "one header": lambda days: (HEADER + "".join(map(lines, days))).encode(),
    "backwards": lambda days: JOINS["one header"](days[:3][::-1] + days[3:]),
    "gzip": lambda days: gzip.compress(JOINS["one header"](days)),
}


@pytest.mark.parametrize("join", JOINS)
@pytest.mark.parametrize("n_days", [3, 4], ids=["alone", "with a new day"])
@pytest.mark.parametrize("keep", [False, True], ids=["deleted", "kept"])
def test_text_files_that_were_joined_count_once(folder, size, join, n_days, keep):
    days = [day(number, size) for number in range(n_days)]
    for number in range(3):
        write(folder.path / f"d{number}.csv", days[number])
    folder.read()
    if not keep:
        folder.clear()
    (folder.path / "march").write_bytes(JOINS[join](days))
    assert folder.read() == cells(*days)
    assert folder.read() == cells(*days)


@pytest.mark.parametrize("seed", range(12))
def test_any_history_of_days_and_joins_counts_each_event_once(folder, seed):
    random, days, files = np.random.default_rng(seed), [], {}
    encoding, line_end = ["utf-8", "utf-8-sig", "utf-16"][seed % 3], ["\n", "\r\n"][seed % 2]

    def save(name, some):
        events = pd.concat(some)
        if seed % 4 == 3:
            text = events.to_json(orient="records", lines=True)
        else:
            text = events.to_csv(index=False)
        (folder.path / name).write_text(text, encoding, newline=line_end)
        files[name] = some

    for night in range(10):
        if len(files) > 1 and random.random() < 0.4:
            names = random.permutation(list(files))[: random.integers(2, 5)]
            save(f"joined{night}", [events for name in names for events in files.pop(name)])
            for name in names:
                (folder.path / name).unlink()
        days.append(day(night, random.choice([3, 30, 300])))
        save(f"day{night}", days[-1:])
        assert folder.read() == cells(*days)


def test_days_and_their_join_count_once_in_one_read(folder, size):
    days = [day(number, size) for number in range(3)]
    for number, events in enumerate(days):
        write(folder.path / f"d{number}.csv", events)
    write(folder.path / "march.csv", *days)
    assert folder.read() == cells(*days)


@pytest.mark.parametrize("live", [False, True])
def test_a_month_may_grow_by_days_that_lack_their_last_line_end(folder, live):
    days = [day(number, 300) for number in range(3)]
    write(folder.path / "march.csv", days[0])
    folder.read()
    for number in (1, 2):
        (folder.path / f"d{number}.csv").write_text(HEADER + lines(days[number]).rstrip())
        folder.read()
    for number in (1, 2):
        with (folder.path / "march.csv").open("a") as month:
            month.write(lines(days[number]))
        (folder.path / f"d{number}.csv").unlink()
        assert folder.read(live=live) == cells(*days)


def test_a_joined_day_that_was_edited_is_not_passed_over(folder):
    days = [day(number, 900) for number in range(2)]
    for number, events in enumerate(days):
        write(folder.path / f"d{number}.csv", events)
    folder.read()
    folder.clear()
    days[1].loc[450, "user"] = days[1].loc[450, "user"].upper()
    write(folder.path / "march.csv", *days)
    with pytest.raises(InputError, match=r"march\.csv holds events of .*d1\.csv"):
        folder.read()


def test_one_short_log_that_recurs_in_another_is_chance(folder):
    (folder.path / "a.csv").write_text(HEADER + "ana,tea\n")
    (folder.path / "b.csv").write_text(HEADER + "bo,jam\n")
    folder.read()
    with (folder.path / "b.csv").open("a") as log:
        log.write("ana,tea\nbo,jam\n")
    assert folder.read() == {("ana", "tea"): 2, ("bo", "jam"): 2}


@pytest.mark.parametrize(("old", "new"), [("parquet", "parquet"), ("csv", "parquet")])
@pytest.mark.parametrize("keep", [False, True], ids=["deleted", "kept"])
def test_a_join_in_other_bytes_stops_and_names_the_files(folder, size, old, new, keep):
    days = [day(number, size) for number in range(3)]
    for number, events in enumerate(days):
        write(folder.path / f"d{number}.{old}", events)
    folder.read()
    if not keep:
        folder.clear()
    write(folder.path / f"march.{new}", *days)
    with pytest.raises(InputError, match=r"march\.\w+ holds events of .*d0.*d2.*--rebuild"):
        folder.read()
    assert folder.read(rotated=True) == cells(*days, *days)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_join_that_is_listed_before_its_days_stops(folder, suffix):
    days = [day(number, 300) for number in range(3)]
    for number, events in enumerate(days):
        write(folder.path / f"d{number}.{suffix}", events)
    write(folder.path / f"all.{suffix}", *days)
    with pytest.raises(InputError, match=r"all\.\w+ holds events of .*d0.*d2"):
        folder.read()


def test_a_known_day_after_new_lines_stops_if_it_is_gone_and_else_warns(folder):
    write(folder.path / "d1.csv", day(1, 300))
    folder.read()
    seen = folder.seen
    write(folder.path / "march.csv", day(0, 300), day(1, 300))
    folder.read()
    assert "march.csv: Ends with the same 32 events as" in folder.warnings
    (folder.path / "d1.csv").unlink()
    folder.seen = seen
    with pytest.raises(InputError, match=r"march\.csv holds events of .*d1\.csv"):
        folder.read()


@pytest.mark.parametrize("name", ["part-0000{}-c000.csv", "8f3a{}.parquet", "export{}.csv"])
def test_a_partition_that_was_written_again_in_another_order_stops(folder, name):
    events, partition = day(0, 50), folder.path / "year=2026" / "month=3"
    write(partition / name.format(0), events)
    folder.read()
    folder.clear()
    write(partition / name.format(1), events.sort_values("item"))
    with pytest.raises(InputError, match=r"partition .*month=3 was written again.*--rebuild"):
        folder.read()
    assert folder.read(rotated=True) == cells(events, events)


@pytest.mark.parametrize(("place", "between"), [("export", False), ("day=1", True)])
def test_weaker_signs_of_a_rewrite_are_a_warning(folder, place, between):
    write(folder.path / place / "part-0-a.parquet", day(0, 50))
    folder.read()
    folder.clear()
    if between:
        folder.read()
    write(folder.path / place / "part-0-b.parquet", day(1, 50))
    folder.read()
    assert "part-0-a.parquet made way for" in folder.warnings


@pytest.mark.parametrize(
    ("name", "n_kept"),
    [
        ("{}.parquet", 0),
        ("host=a/app-{}.csv", 0),
        ("shop=a/part-{}.parquet", 1),
        ("day={}/part-0.parquet", 0),
    ],
)
def test_old_logs_may_be_deleted_as_new_ones_come(folder, size, name, n_kept):
    days = [day(number, size) for number in range(5)]
    for number, events in enumerate(days):
        (folder.path / name.format(number - n_kept - 1)).unlink(missing_ok=True)
        write(folder.path / name.format(number), events)
        assert folder.read() == cells(*days[: number + 1])
        assert not folder.warnings


def test_a_renamed_partition_file_and_equal_partitions_are_no_rewrite(folder):
    events = day(0, 300)
    for number in range(2):
        write(folder.path / f"day={number}" / "a.parquet", events)
    folder.read()
    (folder.path / "day=0" / "a.parquet").rename(folder.path / "day=0" / "b.parquet")
    write(folder.path / "day=0" / "c.parquet", day(1, 300))
    assert folder.read() == cells(events, events, day(1, 300))
    assert not folder.warnings
