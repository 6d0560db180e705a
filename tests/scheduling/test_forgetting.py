import shutil
import warnings

import pandas as pd
import pytest
from click.testing import CliRunner

import dask_dclbm
from dask_dclbm import InputError, InputWarning, files, forget, load_result, open_store, run_job
from dask_dclbm.cli import main
from dask_dclbm.store.locks.locking import exclusive

PERSON, ITEM = "annabel-lee", "rare-book"
SIZES = {"n_row_clusters": 3, "n_column_clusters": 3, "search": "none"}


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
    fields = {"row": "user", "column": "item"}
    store = dask_dclbm.ingest(shop.folder / "logs", shop.folder / "events.zarr", **fields)
    return store.path, dask_dclbm.fit(store, shop.folder / "result", report=False, **SIZES).path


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


def test_all_that_is_written_from_a_store_or_its_results_is_found(fitted, shop):
    (store, result), out = fitted, shop.folder / "out"
    opened, person = open_store(store), shop.folder / "logs/person.csv"
    estimator = dask_dclbm.DCLBM(3, 3, search="none").fit(opened)
    saved = estimator.save(out / "saved", opened, report=False)
    cut = dask_dclbm.cut(saved, out / "cut", 2, 2, report=False)
    shutil.rmtree(saved.path)
    dask_dclbm.cut(cut, out / "deeper/cut", 1, 2, format="csv")
    array = opened.to_dask_array().compute().tocsr()
    dask_dclbm.DCLBM.from_result(result).save(out / "columns only", array, report=False)
    dclbm("predict", result, store, "--out", out / "of store.csv", "--memberships")
    dclbm("predict", cut.path, person, "--out", out / "of log.parquet")
    dclbm("export", store, "--out", out / "cells.parquet")
    without = shop.folder / "logs/001.csv"
    dask_dclbm.fit(without, out / "warm", warm_start=result, report=False, **SIZES)
    dclbm("predict", result, without, "--out", out / "others.csv")

    with pytest.warns(InputWarning, match="no list of the cuts .*warm"):
        done = forget(store, [PERSON], [ITEM], remove_results=True)
    assert (len(done.removed_results), done.results) == (9, ())
    assert [file.name for file in out.rglob("*") if file.is_file()] == ["others.csv"]


def test_a_cut_of_a_run_is_found_after_the_run_has_gone(shop):
    shop.configure(output="keep = 1\nreport = false")
    add_person(shop)
    cut = dask_dclbm.cut(run_job(shop.job).path, shop.folder / "far/away", 2, 2, report=False)
    shop.welcome([0])
    run_job(shop.job)
    assert forget(shop.job, [PERSON], remove_results=True).removed_results == (cut.path,)


def test_cuts_of_a_result_that_names_no_store_are_sought_beside_it(fitted, shop):
    store, _ = fitted
    logs, folder = shop.folder / "logs", shop.folder / "old"
    mine, other = (dask_dclbm.fit(logs, folder / n, report=False, **SIZES) for n in "ab")
    cut = dask_dclbm.cut(mine, folder / "cut", 2, 2, report=False)
    dask_dclbm.cut(other, folder / "unrelated", 2, 2, report=False)
    with pytest.warns(InputWarning, match="no list of the cuts and predictions"):
        done = forget(store, [PERSON], results=mine.path, remove_results=True)
    assert cut.path in done.removed_results
    assert sorted(entry.name for entry in folder.iterdir()) == ["b", "unrelated"]


@pytest.mark.parametrize("id", ["=1+1", "007", "NA", "two\nlines"])
def test_an_edited_export_is_named_and_removed_only_when_given(tmp_path, id):
    store = dask_dclbm.ingest(pd.DataFrame({"user": [id, "bo"], "item": "x"}), tmp_path / "store")
    export = tmp_path / "cells.csv"
    dclbm("export", store.path, "--out", export)
    export.write_text(export.read_text() + "my,own,1\n")
    with pytest.warns(InputWarning, match="cells.csv' names a forgotten id"):
        assert forget(store, [id], remove_results=True).removed_results == ()
    with warnings.catch_warnings(action="ignore"):
        assert forget(store, results=export, remove_results=True).removed_results == (str(export),)


@pytest.mark.parametrize("is_job", [True, False])
def test_what_a_killed_fit_has_left_is_found(fitted, shop, monkeypatch, is_job):
    (store, result), out = fitted, shop.results
    if is_job:
        run_job(shop.job)
        shop.welcome([0])
    with monkeypatch.context() as patch:  # Stop without clearing up, as a kill does.
        patch.setattr("dask_dclbm.results.format.drafts._discard", lambda draft: None)
        patch.setattr("dask_dclbm.results.writing.draft_files.Draft.close", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run_job(shop.job) if is_job else dask_dclbm.fit(store, out, warm_start=result, **SIZES)
    left = {"runs" if is_job else "incoming", "moves"}
    done = forget(store, [PERSON], remove_results=True)
    assert {word for word in left for path in done.removed_results if word in path} == left
    assert not [*out.rglob(".incoming-*"), *out.rglob("moves")]


@pytest.mark.parametrize("locked", ["results", "result/.checkpoint"])
def test_a_running_fits_lock_stops_only_its_own_results_and_is_explained(fitted, shop, locked):
    store, result = fitted
    run, cut = run_job(shop.job), dask_dclbm.cut(result, shop.folder / "cut", 2, 2, report=False)
    with exclusive(shop.folder / locked):
        said = dclbm("forget", store, "--rows", "-", "--remove-results", input=PERSON, status=2)
    kept = run.path if locked == "results" else result
    assert f"The ids are out of the store. Removed: '{cut.path}'" in said
    assert f"Not removed: '{kept}'." in said
    assert len(load_result(kept).rows()) == 91
    done = forget(store, remove_results=True)
    assert (done.results, done.waiting_results) == ((run.path,), (run.path,))


def test_a_locked_store_is_said_to_hold_the_ids_still(fitted):
    with exclusive(fitted[0]), pytest.raises(InputError, match="ids may still be in the store"):
        forget(fitted[0], [PERSON])


@pytest.mark.parametrize("side", ["rows", "columns"])
@pytest.mark.parametrize("expired_first", [False, True])
def test_the_next_run_names_no_id_that_only_a_forgotten_one_had(empty_shop, side, expired_first):
    shop, other = empty_shop, "column" if side == "rows" else "row"
    shop.configure(input='time = "time"', output="report = false")
    shop.job.write_text(shop.job.read_text().replace("[store]", '[store]\nretain = "2d"'))
    shop.welcome([0, 1, 2] * 10, time="2025-03-02")
    events = pd.DataFrame(
        [
            (PERSON, "private", "2025-03-01"),
            (PERSON, "0", "2025-03-02"),
            ("0", "old", "2025-03-01"),
        ],
        columns=["user", "item", "time"] if side == "rows" else ["item", "user", "time"],
    )
    events[["user", "item", "time"]].to_csv(shop.folder / "logs/person.csv", index=False)
    run_job(shop.job)
    shop.welcome([0], time="2025-03-03")
    if expired_first:
        dask_dclbm.ingest(shop.folder / "logs", shop.folder / "events.zarr", retain="2d")
    forget(shop.job, **{side: [PERSON]}, remove_results=True)
    changes = pd.read_parquet(f"{run_job(shop.job).path}/{other}_changes.parquet")
    assert set(changes["id"][changes["change"] == "gone"]) == (set() if expired_first else {"old"})
    assert files_naming(shop.results, PERSON, "private") == set()


def test_cuts_and_tables_on_object_storage_are_found(shop, s3_bucket):
    add_person(shop)
    store = dask_dclbm.ingest(shop.folder / "logs", f"{s3_bucket}/events.zarr")
    result = dask_dclbm.fit(store, shop.folder / "result", report=False, **SIZES)
    dask_dclbm.cut(result, f"{s3_bucket}/cut", 2, 2, report=False)
    result.predict(store, f"{s3_bucket}/labels.csv")
    dclbm("export", store.path, "--out", f"{s3_bucket}/cells.parquet")
    assert len(forget(store, [PERSON], remove_results=True).removed_results) == 4
    assert files.names(s3_bucket) == ["events.zarr"]


def test_a_cut_goes_on_with_a_warning_while_the_store_is_out_of_reach(shop, s3_bucket, s3_traffic):
    store = dask_dclbm.ingest(shop.folder / "logs", f"{s3_bucket}/events.zarr")
    result = dask_dclbm.fit(store, shop.folder / "result", report=False, **SIZES)
    s3_traffic.fault = lambda method, target: 503
    with pytest.warns(InputWarning, match="cannot be reached"):
        assert len(dask_dclbm.cut(result, shop.folder / "cut", 2, 2, report=False).rows()) == 90
