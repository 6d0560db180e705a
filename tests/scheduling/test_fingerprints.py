from dataclasses import dataclass, replace

import numpy as np
import pytest

from dask_dclbm.options.declaration import option
from dask_dclbm.options.groups import OPTIONS
from dask_dclbm.options.kinds import COUNT
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.scheduling.fingerprints import DataVersion, fingerprint
from dask_dclbm.scheduling.job import TABLES, load_job
from dask_dclbm.workflows import request

DATA = DataVersion("matrix")
OF_THE_DEFAULTS = "ff9da998f3d732c4d95e7f2287df4628"
# The default of release 0.2. It and the literal digests below are what that release computes.
OF_NO_TRANSFORM = "cbd664f41ec09e920d37a01c2bea08aa"
EVERY_SETTING = """
transform = "log1p"
row_clusters = 3
tie_labels = true
max_clusters = "auto"
search = "thorough"
seed = 7
degree_corrected = false
min_row_degree = 2
min_column_degree = 1.5
max_iter = 9
tol = 1e-4
"""
EVERY_OUTPUT = """
format = "csv"
report = false
title = "Shop"
memberships = true
column_names = "names.csv"
"""


@pytest.fixture
def job_with(empty_shop):
    (empty_shop.folder / "names.csv").write_text("id,name\n1,one\n")

    def load(model="", output=""):
        empty_shop.configure(model, output=output)
        return load_job(empty_shop.job)

    return load


@pytest.mark.parametrize(
    ("model", "output", "digest"),
    [
        ("", "", OF_THE_DEFAULTS),
        ("stickiness = 0.0", "memberships = false\nkeep = 2\nmax_moved_rows = 1", OF_THE_DEFAULTS),
        ('transform = "none"', "", OF_NO_TRANSFORM),
        (EVERY_SETTING, "", "e4e382a3bccd13fa02ac27cbb6250cc5"),
        (
            'transform = "binary"\ndirected = true\nstickiness = 3',
            EVERY_OUTPUT,
            "17567a41eb24a237b2e69bb0fe3f85a5",
        ),
    ],
)
def test_fingerprints_are_those_of_published_runs(job_with, model, output, digest):
    assert fingerprint(job_with(model, output), DATA) == digest


def test_a_default_job_can_recognise_its_run_of_release_0_2(job_with):
    assert fingerprint(job_with(), DATA, "none") == OF_NO_TRANSFORM


def test_forgotten_ids_count_as_they_did(job_with):
    data = replace(DATA, forgotten=(np.array([1, 2], np.uint64), np.array([3], np.uint64)))
    assert fingerprint(job_with('transform = "none"'), data) == "82a80172fd40c04d434060cc940ec9ab"


def test_a_new_option_counts_only_where_it_is_not_at_its_default(job_with, monkeypatch):
    @dataclass(frozen=True)
    class Extended(FitSettings):
        coats: int = option(1, COUNT)

    monkeypatch.setattr(request, "FitSettings", Extended)
    monkeypatch.setitem(OPTIONS, "coats", Extended.options()[-1])
    monkeypatch.setitem(TABLES["model"], "coats", OPTIONS["coats"])
    assert job_with("coats = 2").analysis.settings.coats == 2
    absent, default, two, three = (
        fingerprint(job_with(line), DATA) for line in ("", "coats = 1", "coats = 2", "coats = 3")
    )
    assert absent == default == OF_THE_DEFAULTS
    assert len({default, two, three}) == 3
