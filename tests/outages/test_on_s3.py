"""`dclbm run` from S3 to S3: its requests, its failures and its messages."""

import json
import os
import random
import socket

import pandas as pd
import pytest
import s3fs
from distributed import Client, LocalCluster

from dask_dclbm import files, load_result, open_store

JOB = """
[input]
paths = ["{root}/logs/*"]
{fields}
[store]
path = "{root}/events.zarr"
[model]
row_clusters = {size}
column_clusters = {size}
search = "none"
[output]
path = "{root}/results"
{more}
"""


@pytest.fixture
def job_at(tmp_path):
    def write(root, size=2, fields="", more=""):
        (tmp_path / "job.toml").write_text(
            JOB.format(root=root, size=size, fields=fields, more=more)
        )
        return tmp_path / "job.toml"

    return write


def add_log(root, day):
    lines = (
        f"u{user},i{user % 2 + 2 * item}\n" for user in range(day, 20 - day) for item in range(5)
    )
    files.write_atomically(f"{root}/logs/{day}.csv", ("user,item\n" + "".join(lines)).encode())


def latest(root):
    pointer = json.loads(files.read_bytes(f"{root}/results/latest.json"))
    return f"{root}/results/{pointer['path']}"


def test_a_run_with_nothing_new_takes_at_most_30_requests(s3_bucket, s3_traffic, job_at, dclbm):
    job, counts = job_at(s3_bucket, more="report = false"), []
    for day in range(3):
        add_log(s3_bucket, day)
        assert dclbm("run", job) == (0, "")
        published = latest(s3_bucket)
        s3_traffic.reset()
        assert dclbm("run", job) == (0, "")
        counts.append(len(s3_traffic.requests))
        assert latest(s3_bucket) == published
    assert max(counts) <= 30


def test_of_two_runs_that_publish_at_once_one_is_refused(s3_bucket, s3_traffic, job_at, dclbm):
    pointer, job = f"{s3_bucket}/results/latest.json", job_at(s3_bucket, more="report = false")

    def get_there_first(method, target):
        if method == "PUT" and target.endswith("latest.json"):
            s3_traffic.reset()
            files.write_atomically(pointer, b"the rival's")

    add_log(s3_bucket, 0)
    s3_traffic.fault = get_there_first
    status, said = dclbm("run", job)
    assert (status, files.read_bytes(pointer)) == (2, b"the rival's")
    assert "Another run has changed" in said


def test_missing_credentials_are_one_message(s3_bucket, job_at, dclbm, monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        if name not in ("AWS_ENDPOINT_URL", "AWS_EC2_METADATA_DISABLED"):
            monkeypatch.delenv(name)
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    s3fs.S3FileSystem.clear_instance_cache()
    for command in (
        ["run", job_at(s3_bucket)],
        ["info", f"{s3_bucket}/events.zarr"],
        ["fit", f"{s3_bucket}/log.csv", "--out", tmp_path / "result"],
        ["ingest", f"{s3_bucket}/logs/*.csv", "--store", tmp_path / "events.zarr"],
    ):
        status, said = dclbm(*command)
        assert (status, len(said.splitlines())) == (2, 1)
        assert "no usable credentials for s3://" in said


def test_a_service_that_refuses_connections_is_one_message(
    s3_bucket, s3_traffic, job_at, dclbm, monkeypatch
):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        status, said = dclbm("run", job_at(s3_bucket))
    assert (status, len(said.splitlines())) == (1, 1)
    assert "Could not connect" in said


def test_an_outage_on_a_worker_is_one_message(s3_bucket, s3_traffic, dclbm):
    add_log(s3_bucket, 0)
    s3_traffic.fault = lambda method, at: 500 if method == "PUT" and ".scratch" in at else None
    ingest = ["ingest", f"{s3_bucket}/logs/0.csv", "--store", f"{s3_bucket}/events.zarr"]
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        client.run(exec, "from dask_dclbm.files import failures; failures.PAUSES = (0, 0)")
        status, said = dclbm(*ingest, "--scheduler", cluster.scheduler_address)
    assert (status, len(said.splitlines()), s3_traffic.n_failed) == (1, 1, 3)
    assert "keeps failing (HTTP 500" in said
    assert not files.exists(f"{s3_bucket}/events.zarr")


def test_retail_is_clustered_while_a_twentieth_of_all_requests_fail(
    shared_data, s3_bucket, s3_traffic, job_at, dclbm, tmp_path, monkeypatch
):
    events = pd.read_parquet(shared_data / "retail.parquet")
    days = events["time"] <= events["time"].quantile(0.9)
    fields = 'row = "row"\ncolumn = "column"\ntime = "time"'
    draw = random.Random(0)
    faults = [500, 503, "after"]
    for name, part in {"early": events[days], "late": events[~days]}.items():
        for root in (str(tmp_path), s3_bucket):
            files.write_atomically(f"{root}/logs/{name}.parquet", part.to_parquet(index=False))
            s3_traffic.fault = lambda *request: (
                draw.choice(faults) if draw.random() < 0.05 else None
            )
            assert dclbm("run", job_at(root, 8, fields, "keep = 1")) == (0, "")
    assert s3_traffic.n_failed > 0.02 * len(s3_traffic.requests)
    for path in (f"{s3_bucket}/events.zarr", latest(s3_bucket)):
        assert dclbm("verify", path) == (0, "")
    assert open_store(f"{s3_bucket}/events.zarr").info()["n_events"] == len(events)
    stormy, calm = (load_result(latest(root)) for root in (s3_bucket, tmp_path))
    assert stormy.model.shape == (8, 8)
    assert stormy.rows().equals(calm.rows())
    assert stormy.columns().equals(calm.columns())
