"""Whole commands as real processes: signals, clusters on loopback, and object storage."""

import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import psutil
import pytest
from distributed import SpecCluster, Status

from dask_dclbm import files
from dask_dclbm.results.writing import publishing

ROOT = Path(__file__).parents[2]
PATIENCE = 300

# The command, but its label tasks announce themselves and then wait for a file, so that a signal
# is sure to arrive while the cluster is at work and after a checkpoint is written.
STALLING = """
import os, sys, time
from dask_dclbm.cli import main
from dask_dclbm.results.writing import publishing

folder = os.getcwd()

def stall(*arguments):
    open(f"{folder}/stalled", "w").close()
    for _ in range(6000):
        if os.path.exists(f"{folder}/go"):
            raise RuntimeError("released")
        time.sleep(0.05)

publishing._label_chunk = stall
main(sys.argv[1:])
"""


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def stalled(line):
    command = [sys.executable, "-c", STALLING, *line.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as driver:
        try:
            wait_until(lambda: Path("stalled").exists() or driver.poll() is not None)
            assert driver.poll() is None, driver.stderr.read()
            yield driver
        finally:
            Path("go").touch()
            driver.kill()


def run_script(*command, **variables):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, **variables}
    done = subprocess.run(
        list(map(str, command)), env=environment, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stderr
    return done


def kill(dclbm, line):
    with stalled(line) as driver:
        driver.kill()
        assert driver.wait(PATIENCE) == -signal.SIGKILL


def interrupt(dclbm, line):
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(publishing, "summarise", lambda *_: signal.raise_signal(signal.SIGINT))
        assert "Stopped by SIGINT" in dclbm(line, status=130).stderr


@pytest.mark.parametrize("stop", [kill, interrupt])
def test_a_stopped_fit_resumes_to_the_labels_of_an_undisturbed_one(
    dclbm, log, result, labels_of, stop
):
    line = f"fit {log} -k 3 -l 3 --out out"
    stop(dclbm, line)
    assert "unfinished" in dclbm("info out", status=2).stderr
    resumed = dclbm(line).stderr
    assert "has read already" in resumed
    assert "Resuming" in resumed
    assert labels_of("out") == labels_of(result)
    assert sorted(os.listdir("out")) == sorted(os.listdir(result))


def test_sigterm_stops_cleanly_and_releases_the_clusters_tasks(
    dclbm, client, log, result, labels_of
):
    def tasks():
        return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    line, before = f"fit {log} -k 3 -l 3 --out out --scheduler {client.scheduler.address}", tasks()
    with stalled(line) as driver:
        assert tasks() > before
        driver.terminate()
        said = driver.communicate(timeout=PATIENCE)[1]
        wait_until(lambda: tasks() <= before)
    assert driver.returncode == 143
    assert "Stopped by SIGTERM" in said.splitlines()[-1]
    assert "Traceback" not in said
    dclbm(line)
    assert labels_of("out") == labels_of(result)
    dclbm(f"{line} --overwrite --warm-start {result}")
    assert json.loads(Path("out/summary.json").read_text())["changes"]["rows"]["continuing"] == 300


def test_ctrl_c_which_reaches_the_local_workers_too_stops_them_all_quietly(dclbm, log):
    with stalled(f"fit {log} -k 3 -l 3 --out out --workers 1") as driver:
        children = psutil.Process(driver.pid).children(recursive=True)
        os.killpg(driver.pid, signal.SIGINT)
        said = driver.communicate(timeout=PATIENCE)[1]
    assert driver.returncode == 130
    assert "Stopped by SIGINT" in said.splitlines()[-1]
    assert "Traceback" not in said
    assert children
    assert all(child.status() == "zombie" for child in psutil.wait_procs(children, 5)[1])


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_the_cluster_script_fits_over_tls_through_a_scheduler_file(dclbm, log, result, labels_of):
    run_script("sh", ROOT / "jobs/make_certificates.sh")
    Path("settings").mkdir()
    for name in ("dask.yaml", "tls.yaml"):
        shutil.copy(ROOT / "conf" / name, "settings")
    fit = [ROOT / "jobs/fit_on_cluster.sh", log, "-k", 3, "-l", 3, "--no-report", "--out", "out"]
    done = run_script("sh", *fit, PROTOCOL="tls", WORKERS="1", DASK_CONFIG="settings")
    assert "dashboard: http://127.0.0.1:" in done.stderr
    assert labels_of("out") == labels_of(result)


def test_the_slurm_example_generates_a_job_script(dclbm):
    pytest.importorskip("dask_jobqueue")
    flags = ["--print-script", "--queue", "short", "--cores", 4, "--memory", "8GiB"]
    script = run_script(sys.executable, ROOT / "jobs/fit_on_slurm.py", *flags).stdout
    for words in ("#SBATCH -p short", "--cpus-per-task=4", "--mem=8G", "--nthreads 4"):
        assert words in script


@pytest.mark.parametrize(
    ("flags", "expected"), [([], {"interface": "lo"}), (["--host", "::1"], {"host": "::1"})]
)
def test_the_slurm_scheduler_listens_on_the_sites_interface_unless_given_a_host(
    monkeypatch, flags, expected
):
    pytest.importorskip("dask_jobqueue")

    def stop_before_starting(cluster, scheduler, **others):
        cluster.status, options = Status.closed, scheduler["options"]
        raise SystemExit({key: options[key] for key in options.keys() & {"host", "interface"}})

    monkeypatch.setattr(SpecCluster, "__init__", stop_before_starting)
    monkeypatch.setattr(sys, "argv", ["fit_on_slurm.py", *flags, "--", "log.csv"])
    with dask.config.set({"jobqueue.slurm.interface": "lo"}), pytest.raises(SystemExit) as stop:
        runpy.run_path(str(ROOT / "jobs/fit_on_slurm.py"), run_name="__main__")
    assert stop.value.code == expected


def test_logs_store_and_result_live_on_s3_and_hold_no_credential(
    dclbm, s3_bucket, log, result, labels_of
):
    files.write_atomically(f"{s3_bucket}/logs/events.csv", log.read_bytes())
    said = dclbm(f"fit {s3_bucket}/logs/*.csv -k 3 -l 3 --out {s3_bucket}/out").output
    assert labels_of(f"{s3_bucket}/out") == labels_of(result)
    filesystem, bucket = files.locate(s3_bucket)
    written = filesystem.cat(filesystem.find(bucket))
    assert not [name for name in written if ".checkpoint" in name]
    assert b"dummy-" not in b"".join(written.values()) + said.encode()
