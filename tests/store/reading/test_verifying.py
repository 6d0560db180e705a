import re
import shutil
from dataclasses import replace

import pytest

from dask_dclbm.errors import InputError
from dask_dclbm.runtime import SerialRuntime
from dask_dclbm.store import open_store, verify_store
from dask_dclbm.store.format.manifest import read_manifest, read_previous, write_manifest


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


DAMAGE = {
    "lost": lambda file: file.unlink(),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:-1]),
    "altered": flip_a_bit,
}


@pytest.fixture
def store(ingest, random_log, logs, path):
    for size in (400, 10):
        random_log(size, size).to_csv(logs / f"{size}.csv", index=False)
        ingest(logs, path)
    return ingest(logs, path).store


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_chunk_is_an_error_that_names_it(store, cells_of, path, damage):
    chunk_files = list(path.glob("segments/*/*/c.0"))
    assert len(chunk_files) == 13
    for file in chunk_files:
        content = file.read_bytes()
        DAMAGE[damage](file)
        with pytest.raises(InputError, match="damaged: " + re.escape(str(file.relative_to(path)))):
            cells_of(store)
        file.write_bytes(content)


def test_verify_checks_every_file(store, path):
    assert verify_store(path, SerialRuntime()) == store
    for file in [file for file in path.rglob("[!.]*") if file.is_file()]:
        content = file.read_bytes()
        flip_a_bit(file)
        with pytest.raises(InputError, match="damaged: " + re.escape(str(file.relative_to(path)))):
            verify_store(path, SerialRuntime())
        file.write_bytes(content)


@pytest.mark.parametrize("untrue", [{"nnz": 1}, {"total_weight": 1.0}, {"stop": 2**31}])
def test_verify_recounts_what_the_manifest_says(store, untrue):
    manifest = read_manifest(store.path)
    write_manifest(store.path, replace(manifest, chunks=(replace(manifest.chunks[0], **untrue),)))
    with pytest.raises(InputError, match="not what the manifest says"):
        verify_store(store.path, SerialRuntime())


def test_verify_finds_a_column_that_is_in_two_pages(store):
    manifest = read_manifest(store.path)
    write_manifest(store.path, replace(manifest, columns=manifest.columns * 2))
    with pytest.raises(InputError, match="repeats a column"):
        verify_store(store.path, SerialRuntime())


@pytest.mark.parametrize("damage", DAMAGE)
def test_only_a_rebuild_replaces_a_store_whose_manifest_is_damaged(
    store, ingest, cells_of, logs, path, damage
):
    expected = cells_of(store)
    DAMAGE[damage](path / "manifest.json")
    kept = set(path.glob("segments/*"))
    with pytest.raises(InputError, match=r"damaged: manifest\.json"):
        ingest(logs, path)
    with pytest.raises(InputError, match="nowhere"):
        ingest(logs / "nowhere.csv", path, rebuild=True)
    assert set(path.glob("segments/*")) == kept
    assert cells_of(ingest(logs, path, rebuild=True).store) == expected


def test_a_later_format_asks_for_an_upgrade_and_is_not_rebuilt(store, ingest, logs, path):
    manifest = path / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"format_version": 2', '"format_version": 4'))
    with pytest.raises(InputError, match=r"format version 4.*Upgrade"):
        open_store(path)
    with pytest.raises(InputError, match="Upgrade"):
        ingest(logs, path, rebuild=True)


@pytest.mark.parametrize("rebuild", [False, True])
def test_segments_without_a_manifest_or_a_mark_are_left_alone(store, ingest, logs, path, rebuild):
    for name in ("manifest.json", "manifest.previous.json", "zarr.json"):
        (path / name).unlink()
    kept = set(path.rglob("*"))
    with pytest.raises(InputError, match=r"no readable manifest\.json, so it is left as it is"):
        ingest(logs, path, rebuild=rebuild)
    assert set(path.rglob("*")) == kept


@pytest.mark.parametrize("rebuild", [False, True], ids=["compaction", "rebuild"])
def test_copying_the_previous_manifest_goes_back_by_one_append(
    store, ingest, cells_of, random_log, logs, path, rebuild
):
    before = cells_of(store)
    random_log(300, 7).to_csv(logs / "new.csv", index=False)
    after = cells_of(ingest(logs, path, rebuild=rebuild).store)
    assert not ingest(logs, path).changed  # It clears up, and must spare the version before.
    shutil.copy(path / "manifest.previous.json", path / "manifest.json")
    assert cells_of(verify_store(path, SerialRuntime())) == before != after
    assert cells_of(ingest(logs, path).store) == after


def test_verify_checks_what_only_the_version_before_needs(store, ingest, random_log, path):
    ingest(random_log(300, 7), path)
    base = read_previous(store.path).chunks[0].base.name
    (path / "segments" / base / "indices/c.0").unlink()
    with pytest.raises(InputError, match=r"c\.0 is missing.*current version is not affected"):
        verify_store(path, SerialRuntime())
    (path / "manifest.previous.json").unlink()
    verify_store(path, SerialRuntime())
