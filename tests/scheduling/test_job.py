import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from dask_dclbm import InputError, load_result, run_job
from dask_dclbm.scheduling.job import load_job

CONF = Path(__file__).parents[2] / "conf"


def test_paths_are_relative_to_the_file_and_values_reach_their_settings(empty_shop, monkeypatch):
    monkeypatch.chdir(empty_shop.folder.parent)
    empty_shop.configure(
        model="row_clusters = 8\nseed = 5",
        input='weight = 3\ntime = "at"\nwindow = "2 weeks"\nas_of = 2025-03-01T01:00:00+01:00',
        output='keep = 4\n[cluster]\nscheduler = "scheduler.json"',
    )
    job = load_job(empty_shop.job.relative_to(Path.cwd()))
    assert job.store == str(empty_shop.folder / "events.zarr")
    assert job.cluster.scheduler == str(empty_shop.folder / "scheduler.json")
    assert (job.analysis.settings.sizes, job.analysis.settings.seed) == ((8, "auto"), 5)
    assert (job.reading.weight, job.keep) == (3, 4)
    assert job.analysis.view.window == timedelta(days=14)
    assert job.analysis.view.as_of == datetime(2025, 3, 1, tzinfo=UTC)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": "row_cluster = 8"}, "`row_cluster` in .model.. Did you mean `row_clusters`"),
        ({"input": 'half-life = "3d"'}, "Did you mean `half_life`"),
        ({"input": 'path = "logs"'}, "Did you mean `paths`"),
        ({"model": 'window = "3d"'}, "belongs in .input"),
        ({"output": "[clusters]"}, "Did you mean `cluster`"),
        ({"model": "colour = 1"}, "The keys here are row_clusters"),
        ({"model": "row_clusters = true"}, "a whole number"),
        ({"model": 'search = "fast"'}, "none, quick, thorough"),
        ({"model": "row_clusters = 0"}, "`row_clusters` must be a whole number from 1"),
        ({"input": 'window = "3d"'}, "`window` needs `time`"),
        ({"input": 'time = "at"\nwindow = 90'}, "text in quotes"),
        ({"output": "keep = 0"}, "at least 1"),
        ({"output": "max_moved_rows = 20"}, "from 0 to 1"),
        ({"output": 'format = "xlsx"'}, '"parquet" or "csv"'),
        ({"output": "keep ="}, "not valid TOML.*line"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(empty_shop, change, message):
    empty_shop.configure(**change)
    with pytest.raises(InputError, match=f"job.toml.*{message}"):
        load_job(empty_shop.job)


def test_a_missing_table_is_named(tmp_path):
    (tmp_path / "job.toml").write_text('[input]\npaths = "logs"')
    with pytest.raises(InputError, match=r"\[store\] needs `path`"):
        load_job(tmp_path / "job.toml")


@pytest.mark.parametrize("name", ["job.toml", "nightly.toml"])
def test_the_example_jobs_run_as_they_are(empty_shop, name):
    empty_shop.welcome(np.arange(60) % 3, time="2025-01-01T12:00:00Z")
    run = run_job(shutil.copy(CONF / name, empty_shop.job))
    assert load_result(run.path).summary["n_rows"] == 60


NOTED_JOB = """# Für Müller
[input]
paths = "logs"
[store]
path = "events.zarr"
[output]
path = "runs"
"""


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_job_file_is_read_as_windows_saves_it(tmp_path, codec):
    (tmp_path / "job.toml").write_text(NOTED_JOB, encoding=codec, newline="\r\n")
    assert load_job(tmp_path / "job.toml").store == str(tmp_path / "events.zarr")


def test_a_value_in_a_code_page_is_refused_in_plain_words(tmp_path):
    (tmp_path / "job.toml").write_text(NOTED_JOB + 'title = "Käse"', encoding="cp1252")
    with pytest.raises(InputError, match=r"line 8.*Save it as UTF-8"):
        load_job(tmp_path / "job.toml")


def test_the_example_job_runs_on_object_storage(shop, s3_bucket):
    from dask_dclbm import files

    example = (CONF / "object-storage.toml").read_text().replace("s3://my-bucket", s3_bucket)
    example = example.replace("keep = 30", "keep = 1").replace("= 8", "= 3").replace("= 10", "= 3")
    shop.job.write_text(example)
    shop.welcome([0, 1])
    runs, notes = [], []
    for log in sorted((shop.folder / "logs").iterdir()):
        files.write_atomically(f"{s3_bucket}/logs/{log.name}", log.read_bytes())
        runs.append(run_job(shop.job, progress=notes.append))
    assert load_result(runs[1].path).summary["changes"]["rows"]["new"] == 2
    assert not files.exists(runs[0].path)

    filesystem, bucket = files.locate(s3_bucket)
    written = b"".join(filesystem.cat(filesystem.find(bucket)).values()) + repr(notes).encode()
    assert b"dummy-" not in written
