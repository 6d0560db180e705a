import shlex

import pytest
from click.testing import CliRunner

from dask_dclbm.cli import main

SMALL_LOG = "--rows 300 --columns 60 --events 12000 -k 3 -l 3 --noise 0.3"


def invoke(line, status=0, **more):
    outcome = CliRunner().invoke(main, shlex.split(line), prog_name="dclbm", **more)
    assert outcome.exit_code == status, outcome.output
    assert "Traceback" not in outcome.output
    return outcome


@pytest.fixture
def dclbm(tmp_path, monkeypatch):
    """Run a command line in this process, in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)
    return invoke


@pytest.fixture(scope="session")
def log(tmp_path_factory):
    """A planted CSV of 3 × 3 clusters, with `events_labels/` beside it."""
    path = tmp_path_factory.mktemp("log") / "events.csv"
    invoke(f"simulate {SMALL_LOG} --out {path}")
    return path


@pytest.fixture(scope="session")
def result(log):
    """An undisturbed fit of `log`. Tests must not change it."""
    invoke(f"fit {log} -k 3 -l 3 --out {log.parent / 'result'}")
    return log.parent / "result"


@pytest.fixture
def labels_of():
    import pandas as pd

    def read(folder, side="rows"):
        return pd.read_parquet(f"{folder}/{side}.parquet").set_index("id")["cluster"].to_dict()

    return read
