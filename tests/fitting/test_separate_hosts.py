"""Workers on hosts of their own, which share nothing with the driver but an S3 server.

Each host is a network namespace that the test makes, and each worker has its own temporary folder.
"""

import os
import shutil
import subprocess
import sys
import uuid
from contextlib import ExitStack

import pandas as pd
import pytest

import dask_dclbm
from dask_dclbm.simulation import PlantedLog

HUB, WORKERS = "10.213.0.1", ("10.213.0.2", "10.213.0.3")
DRIVER = f"""
import logging
import s3fs
from distributed import Client, LocalCluster
from moto.server import ThreadedMotoServer
import dask_dclbm
from dask_dclbm.fitting import tuning
from dask_dclbm.model import posteriors

posteriors.MANY_MEMBERS = posteriors.MANY_VALUES = 0
vars(tuning.TUNING)["core_columns"] = 100
logging.getLogger("werkzeug").setLevel(logging.ERROR)
ThreadedMotoServer("{HUB}", 9000).start()
bucket = s3fs.S3FileSystem()
bucket.mkdir("shared")
bucket.put("log.parquet", "shared/log.parquet")
place = dict(host="{HUB}", scheduler_port=8786, dashboard_address="{HUB}:0")
with LocalCluster(n_workers=0, **place) as cluster, Client(cluster) as client:
    print("listening", flush=True)
    client.wait_for_workers(2, timeout=200)
    assert not any(client.run(lambda: __import__("os").path.exists("log.parquet")).values())
    result = dask_dclbm.fit("s3://shared/log.parquet", "s3://shared/out", max_clusters=6)
    assert isinstance(result.model.columns, posteriors.PackedPosterior)
    result.rows().to_parquet("rows.parquet")
    result.columns().to_parquet("columns.parquet")
"""


def ip(line, *more):
    subprocess.run(["ip", *line.split(), *more], check=True, capture_output=True)


@pytest.fixture
def hosts():
    """The namespace of each address. The hub's has a bridge to the others."""
    names = {address: f"dclbm-{uuid.uuid4().hex[:8]}" for address in (HUB, *WORKERS)}
    if not all(map(shutil.which, ("ip", "mount"))):
        pytest.skip("network namespaces need the commands ip and mount")
    with ExitStack() as stack:
        try:
            for name in names.values():
                ip(f"netns add {name}")
                stack.callback(ip, f"netns delete {name}")
                ip(f"-n {name} link set lo up")
            hub = f"-n {names[HUB]}"
            ip(f"{hub} link add bridge0 up type bridge")
            ip(f"{hub} address add {HUB}/24 dev bridge0")
            for number, address in enumerate(WORKERS):
                ip(f"{hub} link add port{number} type veth peer name eth0 netns {names[address]}")
                ip(f"{hub} link set port{number} master bridge0 up")
                ip(f"-n {names[address]} address add {address}/24 dev eth0")
                ip(f"-n {names[address]} link set eth0 up")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces cannot be made here: {error.stderr.decode().strip()}")
        yield names


def test_workers_that_share_only_s3_give_the_labels_of_threads(hosts, shard, tmp_path):
    cells = PlantedLog(1_500, 600, 3, 4, 40_000).draw().matrix.tocoo()
    log = pd.DataFrame({"user": cells.row, "item": cells.col, "count": cells.data})
    log.to_parquet(tmp_path / "log.parquet")
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {
        "AWS_ENDPOINT_URL": f"http://{HUB}:9000",
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "TMPDIR": str(tmp_path),
    }

    def start(address, *line, **options):
        line = ["ip", "netns", "exec", hosts[address], *map(str, line)]
        process = stack.enter_context(
            subprocess.Popen(line, env=environment, cwd=tmp_path, **options)
        )
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        driver = start(HUB, sys.executable, "-c", DRIVER, stdout=subprocess.PIPE, text=True)
        assert any("listening" in line for line in driver.stdout)
        for address in WORKERS:
            # `ip netns exec` gives each command mounts of its own.
            apart = ["sh", "-c", 'mount -t tmpfs none "$0" && cd "$0" && exec "$@"', tmp_path]
            flags = f"tcp://{HUB}:8786 --host {address} --dashboard-address {address}:0"
            flags += " --nthreads 1 --no-nanny --no-dashboard --memory-limit 4GiB"
            start(address, *apart, sys.executable, "-m", "dask", "worker", *flags.split())
        driver.communicate(timeout=250)
    assert driver.returncode == 0
    shard()
    here = dask_dclbm.fit(tmp_path / "log.parquet", tmp_path / "here", max_clusters=6, report=False)
    for side in ("rows", "columns"):
        pd.testing.assert_frame_equal(
            pd.read_parquet(tmp_path / f"{side}.parquet"), getattr(here, side)()
        )
