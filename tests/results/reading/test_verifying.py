import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from dask_dclbm.errors import InputError
from dask_dclbm.public_result import load_result
from dask_dclbm.report import write_report
from dask_dclbm.results import verify_result


@pytest.fixture
def out(result, tmp_path):
    folder = shutil.copytree(result.path, tmp_path / "out")
    write_report(load_result(folder))
    return folder


def test_a_changed_byte_of_any_file_is_found(out):
    random = np.random.default_rng(0)
    paths = sorted(path for path in out.rglob("*") if path.is_file())
    assert verify_result(out).n_files == len(paths)
    for path in paths:
        content = path.read_bytes()
        for at in (0, random.integers(len(content)), len(content) - 9, len(content) - 1):
            path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
            with pytest.raises(InputError, match=re.escape(path.name)):
                verify_result(out)
        path.write_bytes(content)


def test_a_lost_chunk_of_the_model_is_not_read_as_zeros(out):
    (out / "model.zarr/column_posterior/c/0/0").unlink()
    with pytest.raises(InputError, match="column_posterior/c/0/0 is missing"):
        _ = load_result(out).model


def test_a_truncated_part_is_refused_when_it_is_read(out):
    part = Path(load_result(out).row_parts()[1])
    part.write_bytes(part.read_bytes()[:100])
    with pytest.raises(InputError, match=part.name):
        load_result(out).rows()


def test_a_stray_part_is_found(out):
    shutil.copy(load_result(out).row_parts()[0], out / "rows.parquet" / "copy.parquet")
    with pytest.raises(InputError, match=r"copy\.parquet does not belong"):
        verify_result(out)


@pytest.mark.parametrize(
    ("summary", "message"),
    [({"format_version": 4}, "Upgrade"), ({"format_version": 1}, "damaged"), ([], "damaged")],
)
def test_a_summary_that_cannot_be_used_says_why(out, summary, message):
    (out / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(InputError, match=message):
        load_result(out)
