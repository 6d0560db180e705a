"""The paths of logs keep no forgotten id, and the logs are still counted once."""

import shutil
from dataclasses import replace

import pandas as pd
import pytest

from dask_dclbm.store.format.manifest import read_manifest, write_manifest


def write(file, *lines):
    file.parent.mkdir(parents=True, exist_ok=True)
    header = [] if file.exists() else ["user,item"]
    with file.open("a") as log:
        log.writelines(f"{line}\n" for line in [*header, *lines])


@pytest.mark.parametrize(
    ("id", "folder"),
    [
        ("annabel", "user=annabel"),
        ("annabel", "owner=annabel/day=3"),
        ("annabel", "annabel"),
        ("annabel", "export_annabel.2025"),
        ("annabel@example.org", "user=annabel%40example.org"),
        ("8675309", "account=8675309"),
        ("7", "User=7"),
    ],
)
def test_a_folder_named_after_the_id_is_masked_and_still_followed(
    ingest, forget_rows, cells_of, everything_in, logs, path, id, folder
):
    file, name = logs / folder / "part.csv", folder.partition("/")[0].encode()
    write(file, f"{id},tea", "bo,tea")
    write(logs / "other.csv", "cy,jam")
    ingest(logs, path)
    assert name in everything_in(path)
    masked = forget_rows(path, id)
    assert masked.named_logs == []
    assert ingest(logs, path).store == masked.store
    ingest(logs / "other.csv", path)  # The masked log is not among these sources, but not gone.
    write(file, "bo,tea")
    assert cells_of(ingest(logs, path).store) == {("bo", "tea"): 2, ("cy", "jam"): 1}
    assert name not in everything_in(path)
    file.unlink()
    assert ingest([str(file), str(logs)], path).store.total_weight == 3
    assert name not in everything_in(path)


def test_a_file_whose_name_holds_the_id_is_named_until_it_is_renamed(
    ingest, forget_rows, everything_in, logs, path
):
    for name in ("clicks-annabel.csv", "annabella.csv", "7.csv"):
        write(logs / name, f"bo,item{len(name)}")
    ingest(logs, path)
    assert forget_rows(path, "annabel", "7").named_logs == [str(logs / "clicks-annabel.csv")]
    (logs / "clicks-annabel.csv").rename(logs / "clicks.csv")
    assert ingest(logs, path).store.total_weight == 3
    assert b"clicks-annabel" not in everything_in(path)


@pytest.mark.parametrize("change", ["ingest", "forget"])
def test_paths_that_were_left_in_the_clear_go_with_the_next_change(
    ingest, forget_rows, everything_in, logs, path, change
):
    write(logs / "user=annabel/part.csv", "annabel,tea", "bo,tea")
    seen = read_manifest(ingest(logs, path).store.path).seen
    forget_rows(path, "annabel")
    write_manifest(str(path), replace(read_manifest(str(path)), seen=seen))
    ingest(logs, path) if change == "ingest" else forget_rows(path)
    assert b"annabel" not in everything_in(path)


def test_a_table_in_a_masked_folder_is_known_when_it_is_made_again(
    ingest, forget_rows, cells_of, everything_in, logs, path
):
    deltalake, table = pytest.importorskip("deltalake"), logs / "annabel/table"
    deltalake.write_deltalake(table, pd.DataFrame({"user": ["annabel", "bo"], "item": "tea"}))
    ingest(logs, path)
    forget_rows(path, "annabel")
    shutil.rmtree(table)
    deltalake.write_deltalake(table, pd.DataFrame({"user": ["bo"], "item": "tea"}))
    assert cells_of(ingest(logs, path).store) == {("bo", "tea"): 1}
    assert b"annabel" not in everything_in(path)
