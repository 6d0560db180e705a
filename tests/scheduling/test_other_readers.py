"""Commands that read a job's output folder, or a store that is being written to."""

import pandas as pd
import pytest
from click.testing import CliRunner

import dask_dclbm
from dask_dclbm import InputError, load_result, run_job
from dask_dclbm.cli import main
from dask_dclbm.store.format import folder


def dclbm(*words):
    outcome = CliRunner().invoke(main, list(map(str, words)))
    assert outcome.exit_code == 0, outcome.output
    return outcome.output


def test_a_jobs_folder_means_its_latest_run(shop):
    shop.configure(output="report = false")
    run_job(shop.job)
    shop.welcome([0, 1])
    run, log, out = run_job(shop.job), shop.folder / "logs/001.csv", shop.folder / "out"
    assert load_result(shop.results).path == run.path
    assert len(dask_dclbm.DCLBM.from_result(shop.results).row_labels_) == 92
    assert len(dask_dclbm.cut(shop.results, out / "cut", 2, report=False).rows()) == 92
    assert "90 rows" in dclbm("predict", shop.results, log, "--out", out / "labels.csv")
    assert run.name in dclbm("report", shop.results)
    assert run.name in dclbm("info", shop.results, "--json")
    assert "intact" in dclbm("verify", shop.results)
    warm = dask_dclbm.fit(log, out / "warm", warm_start=shop.results, report=False)
    assert warm.summary["changes"]["previous"] == run.path
    with pytest.raises(InputError, match="is the result that is cut"):
        dask_dclbm.cut(shop.results, shop.results, 2)

    (shop.results / "latest.json").write_text('{"run": "../elsewhere"}')
    with pytest.raises(InputError, match="does not name a finished run"):
        load_result(shop.results)
    (shop.results / "latest.json").unlink()
    with pytest.raises(InputError, match="no run is published"):
        load_result(shop.results)


@pytest.mark.parametrize(
    "command",
    [
        "run job.toml",
        "fit events.zarr -k 3 -l 3 --out fitted",
        "fit events.zarr -k 3 -l 3 --dry-run",
        "predict results events.zarr --out labels.csv",
        "export events.zarr --out cells.csv",
        "verify events.zarr",
    ],
)
def test_an_ingest_just_before_a_commands_lease_does_not_fail_it(empty_shop, monkeypatch, command):
    shop, lease = empty_shop, folder.lease
    monkeypatch.chdir(shop.folder)
    shop.configure(input='time = "time"', output="report = false")
    shop.welcome([0, 1, 2] * 10, time="2025-03-01")
    run_job(shop.job)
    shop.welcome([0, 1, 2] * 10, time="2025-03-02")
    later = pd.read_csv("logs/001.csv")[::2].assign(time="2025-03-03")

    def ingest_first(root, manifest):
        monkeypatch.setattr(folder, "lease", lease)
        dask_dclbm.ingest(later, root, retain="1d")
        return lease(root, manifest)

    monkeypatch.setattr(folder, "lease", ingest_first)
    dclbm(*command.split())
    assert dask_dclbm.open_store("events.zarr").total_weight == len(later)
