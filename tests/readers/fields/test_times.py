from datetime import UTC, date, datetime

import pyarrow as pa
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
        (["03/01/26", "03/14/26"], "%m/%d/%y"),
        (["46082", "46095"], "excel"),
    ],
)
def test_evidence_or_a_format_settles_a_date(read_text, written, time_format):
    outcome = read_text(log(written), time="at", time_format=time_format)
    assert outcome.times == [MIDNIGHT - 13 * 86400, MIDNIGHT]
    assert ("--time-format" in outcome.said) == (time_format is None)


@pytest.mark.parametrize(
    "written", [["01/02/2026", "03/04/2026"], ["14/03/26"], ["1999", "2004"], ["46082.5"]]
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
        pa.array(["2026-03-14"]).dictionary_encode(),
    ],
)
def test_typed_times_are_read(read, times):
    assert read(pa.table({"t": times, "a": ["x"], "b": ["y"]}), time="t").times == [MIDNIGHT]
