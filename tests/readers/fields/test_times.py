from datetime import UTC, date, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dask_dclbm.errors import InputError

NOON = int(datetime(2026, 3, 14, 12, tzinfo=UTC).timestamp())
MIDNIGHT = NOON - 12 * 3600
SPELLINGS = {
    "2026-03-14T12:00:00Z": NOON,
    "2026-03-14 12:00:00.999": NOON,
    "2026-03-14T17:30:00+05:30": NOON,
    "2026-03-14T07:00:00-0500": NOON,
    "2026-03-14 12:00:00 UTC": NOON,
    "20260314T120000Z": NOON,
    "2026-03-14": MIDNIGHT,
    "2026/3/14 12:00": NOON,
    "14 Mar 2026": MIDNIGHT,
    "March 14, 2026 12:00 PM": NOON,
    "14/Mar/2026:13:00:00 +0100": NOON,
    "Sat, 14 Mar 2026 12:00:00 GMT": NOON,
    str(NOON): NOON,
    f"{NOON}.5": NOON,
    f"{NOON}123": NOON,
    f"{NOON}123456": NOON,
}

pytestmark = pytest.mark.usefixtures("clock")


def log(times):
    return "user\titem\tat\n" + "".join(f"ana\ttea\t{time}\n" for time in times)


@pytest.mark.parametrize("written", SPELLINGS)
def test_a_time_is_read_in_its_usual_spellings(read_text, written):
    assert read_text(log([written]), time="at").times == [SPELLINGS[written]]


def test_spellings_may_be_mixed(read_text):
    assert read_text(log(SPELLINGS), time="at").times == list(SPELLINGS.values())


@pytest.mark.parametrize(
    ("written", "time_format"),
    [
        (["01.03.2026", "14.03.2026"], None),
        (["3/1/2026", "3/14/2026 12:00 AM"], None),
        (["20260301", "20260314"], None),
        (["20260301.0", "20260314.0"], None),
        (["2026030100", "2026031400"], None),
        (["20260301000000000", "20260314000000999"], None),
        (["260301", "260314"], "%y%m%d"),
        (["03/01/26", "03/14/26"], "%m/%d/%y"),
        (["46082", "46095"], "excel"),
    ],
)
def test_evidence_or_a_format_settles_a_date(read_text, written, time_format):
    outcome = read_text(log(written), time="at", time_format=time_format)
    assert outcome.times == [MIDNIGHT - 13 * 86400, MIDNIGHT]
    assert ("--time-format" in outcome.said) == (time_format is None)


@pytest.mark.parametrize(
    "written",
    [
        ["01/02/2026", "03/04/2026"],
        ["14/03/26"],
        ["1999", "2004"],
        ["46082.5"],
        ["260314"],
        ["201203"],
        ["202603", "202604", "202614"],
        ["2026073"],
        ["1032026", "14032026"],
        ["2603141200"],
        ["260314120000"],
    ],
)
def test_a_time_with_two_readings_asks_for_a_format(read_text, written):
    with pytest.raises(InputError, match="--time-format"):
        read_text(log(written), time="at")


@pytest.mark.parametrize("written", ["", "soon", "2026-02-30", "1e30", "nan", "12:00"])
def test_a_bad_time_is_a_bad_line(read_text, written):
    with pytest.raises(InputError, match="line 3: the time"):
        read_text(log([NOON, written]), time="at")
    assert read_text(log([NOON, written]), time="at", skip_bad_lines=True).times == [NOON]


@pytest.mark.parametrize(
    "times",
    [
        pa.array([MIDNIGHT * 10**9 + 5], pa.timestamp("ns", "Asia/Tokyo")),
        pa.array([date(2026, 3, 14)]),
        pa.array([MIDNIGHT * 1000]),
        pa.array([20260314]),
        pa.array([20260314000000.0]),
        pa.array([2026031400]).cast(pa.decimal128(30, 2)),
        pa.array(["2026-03-14"]).dictionary_encode(),
    ],
)
def test_typed_times_are_read(read, times):
    assert read(pa.table({"t": times, "a": ["x"], "b": ["y"]}), time="t").times == [MIDNIGHT]


def test_a_number_that_spells_a_month_is_its_first_day(read_text):
    line = '{"user": 1, "item": 2, "month": 202603}'
    assert read_text(line, time="month").times == [MIDNIGHT - 13 * 86400]


@pytest.mark.parametrize(
    "stray", ["0", "20260230", "2026111", "2026031409", "20260314.093", str(NOON)]
)
def test_a_stray_value_does_not_turn_dates_into_epoch_times(read_text, stray):
    with pytest.raises(InputError, match=f"line 4: the time '{stray}'"):
        read_text(log([20260314, 20260314, stray]), time="at")


def test_a_repeated_header_does_not_turn_dates_into_epoch_times(read_text):
    assert read_text(log([20260314]) * 2, time="at").times == [MIDNIGHT] * 2


@pytest.mark.parametrize("seconds", [1701011200, 881250949])
@pytest.mark.parametrize("unit", [1, 1000])
def test_an_epoch_time_that_spells_a_date_by_chance_stays_one(read_text, seconds, unit):
    outcome = read_text(log([seconds * unit]), time="at")
    assert (outcome.times, outcome.warned) == ([seconds], "")


def test_small_numbers_are_not_taken_for_epoch_times_in_silence(read_text):
    assert "since 1970" in read_text(log([5, 6]), time="at").warned
    with pytest.raises(InputError, match="--time-format"):
        read_text("user,item,hour\n1,2,9\n", time="hour")


@pytest.mark.parametrize("typed", [False, True])
def test_the_times_of_spark_and_impala_do_not_wrap(read, tmp_path, typed):
    moments = [datetime(1, 1, 1), datetime(2026, 3, 14), datetime(9999, 12, 31)]
    table = pa.table({"t": moments, "a": [1] * 3, "b": [2] * 3})
    pq.write_table(
        table, tmp_path / "log", use_deprecated_int96_timestamps=True, store_schema=typed
    )
    expected = [moment.replace(tzinfo=UTC).timestamp() for moment in moments]
    assert read(tmp_path, time="t").times == expected
