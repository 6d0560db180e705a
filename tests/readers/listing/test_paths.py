import gzip

import pytest

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.readers.sources.kinds import stamp_sources

LOG = b"user,item\nana,tea\n"


CELLS = {("ana", "tea"): 1}


def test_a_file_named_twice_by_a_folder_and_a_glob_is_read_once(read, tmp_path):
    (tmp_path / "deep").mkdir()
    (tmp_path / "deep" / "it's [1].csv").write_bytes(LOG)
    for name in ("_SUCCESS", ".hidden.csv", "README.md", "next.csv.tmp"):
        (tmp_path / name).write_text("user,item\nno,no\n")
    outcome = read([tmp_path, f"{tmp_path}/**/*.csv", tmp_path / "deep" / "it's [1].csv"])
    assert outcome.cells == CELLS
    assert "_SUCCESS" in outcome.said


def test_a_link_in_a_folder_is_followed_to_its_file(read, tmp_path):
    (tmp_path / "logs").mkdir()
    (tmp_path / "real.csv").write_bytes(LOG + b"bo,jam\n" * 50)
    (tmp_path / "logs" / "link.csv").symlink_to(tmp_path / "real.csv")
    assert read(tmp_path / "logs").cells.total() == 51


@pytest.mark.parametrize("name", ["missing.csv", "*.csv", ""])
def test_a_source_with_no_file_is_refused(read, tmp_path, name):
    with pytest.raises(InputError, match=tmp_path.name):
        read(tmp_path / name)


def test_stamps_change_when_a_file_does(tmp_path):
    (tmp_path / "a.csv").write_bytes(LOG)
    before = stamp_sources([tmp_path])
    assert before == stamp_sources([tmp_path])
    (tmp_path / "a.csv").write_bytes(LOG * 2)
    assert before != stamp_sources([tmp_path])


def test_logs_on_object_storage_are_read_once(read, s3_bucket, tiny_spans):
    files.write_atomically(f"{s3_bucket}/logs/a.csv", LOG + b'"b\no",jam\n' * 15)
    files.write_atomically(f"{s3_bucket}/logs/b.csv.gz", gzip.compress(b"item,user\nrye,cy\n"))
    first = read(f"{s3_bucket}/logs")
    assert first.cells == {**CELLS, ("b\no", "jam"): 15, ("cy", "rye"): 1}
    assert not read(f"{s3_bucket}/logs/*", seen=first.seen).plan.pieces
