import os
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from click.testing import CliRunner

from dask_dclbm import DCLBM, InputError, ingest
from dask_dclbm.chunks import from_scipy
from dask_dclbm.cli import main
from dask_dclbm.fitting.plans.planning import plan_fit
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.runtime import ClusterSettings, connect, connection, machine
from dask_dclbm.runtime.budget import MIB
from dask_dclbm.runtime.threads import ThreadRuntime

BLOCKS = np.kron(np.eye(2), np.ones((6, 4)))
SOURCE = type("Source", (), {"n_rows": 100_000, "nnz": 4_000_000})()
LARGE = replace(from_scipy(sp.csr_matrix(BLOCKS)), sources=(SOURCE,) * 250, n_columns=200_000)


def plan_on(monkeypatch, cores, **settings):
    monkeypatch.setattr(connection, "CPU_COUNT", cores)
    notes = []
    with connect(ClusterSettings(memory_limit="8GiB", **settings), notes.append) as runtime:
        return plan_fit(LARGE, FitSettings(), runtime), notes


def test_a_machine_of_many_cores_runs_the_fit_of_a_small_one_on_the_threads_that_fit(monkeypatch):
    (few, silence), (many, notes) = plan_on(monkeypatch, 4), plan_on(monkeypatch, 32)
    assert few.budget.threads == 4 < many.budget.threads < 32
    assert many.worker <= 8 * 2**30 < many.worker + 3 * many.task
    assert many.sample_cells == few.sample_cells
    assert not silence
    assert f"Using {many.budget.threads} of 32 threads" in notes[0].text


def test_threads_that_were_asked_for_are_kept_or_refused_by_the_flags_name(monkeypatch):
    assert plan_on(monkeypatch, 2, threads=6)[0].budget.threads == 6
    with pytest.raises(InputError, match="--threads"):
        plan_on(monkeypatch, 2, threads=48)


def test_no_more_tasks_run_at_once_than_fit(monkeypatch):
    def meet(item, barrier):
        barrier.wait(60)
        return threading.get_ident()

    monkeypatch.setattr(connection, "CPU_COUNT", 64)
    with connect(ClusterSettings(memory_limit="1GiB")) as runtime:
        assert runtime.slots * runtime.task_memory < runtime.budget.usable
        assert runtime.slots > 2
        runtime.limit_threads(200 * MIB)
        assert len(set(runtime.map("meet", meet, range(12), threading.Barrier(2)))) == 2


def test_every_door_passes_its_threads_on(tmp_path, monkeypatch):
    def record(runtime):
        used.append(runtime.slots)
        close(runtime)

    used, close = [], ThreadRuntime.close
    monkeypatch.setattr(ThreadRuntime, "close", record)
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(np.argwhere(BLOCKS), columns=["user", "item"]).to_csv("log.csv", index=False)
    (tmp_path / "job.toml").write_text(
        'input.paths = "log.csv"\nstore.path = "s"\noutput = {path = "runs", report = false}\n'
        "model = {row_clusters = 2, column_clusters = 2}\ncluster.threads = 6"
    )
    for line in (
        "ingest log.csv --store s --threads 3",
        "fit s -k 2 -l 2 --no-report --out result --threads 4",
        "predict result s --out rows.csv --threads 5",
        "run job.toml",
        "run job.toml --threads 7",
    ):
        outcome = CliRunner().invoke(main, line.split())
        assert outcome.exit_code == 0, outcome.output
    ingest("log.csv", "s", threads=8)
    DCLBM(2, 2, threads=9).fit(BLOCKS).predict(BLOCKS)
    assert used == [3, 4, 5, 6, 7, 8, 9, 9]


@pytest.mark.parametrize(
    "settings",
    [
        {"own/job/cpu.max": "max 100000", "own/cpu.max": "250000 100000", "own/memory.max": 2**20},
        {"cpu.max": "300000 100000", "memory.max": 2**20, "memory.high": "max"},
        {
            "cpu/old/cpu.cfs_quota_us": 300_000,
            "cpu/old/cpu.cfs_period_us": 100_000,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100_000,
            "memory/old/memory.limit_in_bytes": 2**20,
        },
    ],
    ids=["a group above", "a container", "cgroup v1"],
)
def test_the_limits_of_control_groups_count(tmp_path, monkeypatch, settings):
    membership = "4:cpu,cpuacct:/old\n3:memory:/old\n0::/own/job"
    for name, value in (settings | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "cpu_count", lambda: 64)
    assert (machine.machine_cores(), machine.machine_memory()) == (3, 2**20)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no affinity")
def test_a_process_that_is_bound_to_one_core_runs_one_thread():
    code = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from dask_dclbm.runtime import connect
with connect() as runtime:
    print(runtime.slots)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1\n"
