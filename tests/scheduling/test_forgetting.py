import shutil

import pandas as pd
import pytest
from click.testing import CliRunner

import dask_dclbm
from dask_dclbm import InputError, InputWarning, forget, load_result, open_store, run_job
from dask_dclbm.cli import main

PERSON, ITEM = "annabel-lee", "rare-book"


def files_naming(folder, *ids):
    """Return the names of the tables, pages and summaries below `folder` that have one of `ids`."""
    contents = {
        file: pd.read_parquet(file).to_csv().encode()
        if file.suffix == ".parquet"
        else file.read_bytes()
        for file in folder.rglob("*")
        if file.is_file()
    }
    return {file.name for file, text in contents.items() if any(id.encode() in text for id in ids)}


def dclbm(*words, status=0, **more):
    outcome = CliRunner().invoke(main, list(map(str, words)), **more)
    assert outcome.exit_code == status, outcome.output
    return outcome.output


def add_person(shop):
    events = pd.DataFrame({"user": [PERSON] * 60 + [0, 3], "item": [0, 3, 6] * 20 + [ITEM] * 2})
    events.to_csv(shop.folder / "logs/person.csv", index=False)


@pytest.fixture
def fitted(shop):
    """A store with the person in it, and a result of that store."""
    add_person(shop)
    store = dask_dclbm.ingest(shop.folder / "logs", shop.folder / "events.zarr")
    sizes = {"n_row_clusters": 3, "n_column_clusters": 3, "search": "none", "report": False}
    return store.path, dask_dclbm.fit(store, shop.folder / "result", **sizes).path


def test_a_job_goes_on_with_its_numbers_and_no_run_names_the_ids(shop):
    shop.configure(output='format = "csv"')
    first = run_job(shop.job)
    add_person(shop)
    second = run_job(shop.job)
    shop.welcome([0, 1])
    third = run_job(shop.job)
    assert {"rows.csv", "column_changes.parquet"} <= files_naming(shop.results, PERSON, ITEM)

    with pytest.warns(InputWarning, match="2 earlier results.*`remove_results=True`"):
        done = forget(shop.folder / "events.zarr", [PERSON], [ITEM])
    assert (done.n_rows, done.n_columns, done.results) == (1, 1, (second.path, third.path))
    assert len(shop.runs()) == 3

    done = forget(shop.job, remove_results=True)
    assert (done.removed_results, done.waiting_results) == ((second.path,), (third.path,))
    assert shop.latest() == third.name
    last = run_job(shop.job)
    assert (last.status, shop.runs()) == ("published", [first.name, last.name])
    assert files_naming(shop.results, PERSON, ITEM) == set()
    changes = load_result(last.path).summary["changes"]
    assert (changes["previous"], changes["rows"]["gone"]) == (third.name, 0)
    assert (changes["rows"]["moved"], changes["rows"]["born"]) == (0, [])
    assert run_job(shop.job).status == "unchanged"


def test_a_job_retains_and_then_forgets_an_id_that_only_its_result_names(empty_shop):
    shop = empty_shop
    shop.configure(input='time = "time"\nwindow = "2d"', output="report = false")
    shop.job.write_text(shop.job.read_text().replace("[store]", '[store]\nretain = "2d"'))
    for day in (1, 3):
        shop.welcome([0, 1, 2] * 10, time=f"2025-03-0{day}")
        run = run_job(shop.job)
    assert open_store(shop.folder / "events.zarr").n_rows == 30
    with pytest.warns(InputWarning):
        assert run.path in forget(shop.job, [5]).results  # It is there as gone.
    assert run_job(shop.job).status == "published"

    shop.job.write_text(shop.job.read_text().replace('retain = "2d"', 'retain = "1d"'))
    with pytest.raises(InputError, match="`retain` is 1d, which is shorter than the window of 2d"):
        run_job(shop.job)


def test_the_command_removes_a_result_only_with_consent_and_spares_other_files(
    fitted, tmp_path, monkeypatch
):
    (store, result), ids = fitted, tmp_path / "ids.txt"
    ids.write_text(f"{PERSON} \r\n\r\n", encoding="utf-16")
    notes = tmp_path.joinpath(result, "notes.txt")
    notes.write_text("mine")
    said = dclbm("forget", store, "--rows", ids, input="y\n")
    assert "Forgot 1 row and 0 columns" in said
    assert "did not hold" not in said
    assert f"'{result}'. To remove what is listed, do this again with --remove-results" in said
    monkeypatch.setattr("dask_dclbm.cli.stores._is_terminal", lambda: True)
    assert "Removed" not in dclbm("forget", store, input="\n")
    assert len(load_result(result).rows()) == 91
    assert f"Removed {result}" in dclbm("forget", store, input="y\n")
    assert list(notes.parent.iterdir()) == [notes]


def test_no_result_is_removed_on_a_guess(fitted, shop):
    store, result = fitted
    copy, damaged = (shutil.copytree(result, shop.folder / name) for name in ("copy", "damaged"))
    next((damaged / "rows.parquet").iterdir()).write_text("no table")
    shutil.rmtree(result)  # A result of other data, with the same id, takes its place.
    shutil.copytree(copy, result)
    for record in (shop.folder / "events.zarr/.results").iterdir():
        record.write_text(record.read_text().replace('"created": "2', '"created": "1'))
    with pytest.warns(InputWarning, match="could not be searched"):
        done = forget(store, [PERSON], results=[copy, damaged], remove_results=True)
    assert done.removed_results == (str(copy),)
    assert (damaged / "summary.json").exists()
    assert len(load_result(result).rows()) == 91


def test_an_empty_list_and_an_unknown_id_are_warnings(tmp_path):
    store = dask_dclbm.ingest(pd.DataFrame({"user": [1, 2], "item": [1, 2]}), tmp_path / "store")
    with pytest.warns(InputWarning, match="list of ids is empty"):
        assert forget(store, []).store == store
    with pytest.warns(InputWarning, match="did not hold 1 id"):
        assert forget(store, pd.Series([1.0, 3.0])).store.shape == (1, 1)


def test_a_project_that_was_moved_finds_its_results(fitted, shop, tmp_path):
    moved = shop.folder.rename(tmp_path / "moved")
    done = forget(moved / "events.zarr", [PERSON], remove_results=lambda paths: len(paths) == 1)
    assert done.removed_results == (str(moved / "result"),)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give `rows` or `columns`"),
        ({"rows": PERSON}, "no file 'annabel-lee'.*a list of ids"),
        ({"rows": [1.5]}, "An id is text or a whole number"),
        ({"rows": pd.DataFrame({"id": [1]})}, "must be a list of ids"),
        ({"rows": "latin.txt"}, "not text in UTF-8"),
        ({"rows": [1], "results": "."}, "neither a result nor"),
        ({"rows": [1], "store": "absent"}, "is not a store"),
    ],
)
def test_bad_input_changes_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "latin.txt").write_bytes("Zoë\n".encode("cp1252"))
    before = dask_dclbm.ingest(pd.DataFrame({"user": [1, 2], "item": [1, 2]}), "store")
    with pytest.raises(InputError, match=message):
        forget(**{"store": "store"} | arguments)
    assert open_store("store") == before
    assert not (tmp_path / "absent").exists()
