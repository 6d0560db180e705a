"""Members of one name share one cluster, which bears that name, and different names never do."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import dask_dclbm
from dask_dclbm import DCLBM, FitWarning, InputError
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model import posteriors
from dask_dclbm.simulation import PlantedLog

LOG = PlantedLog(900, 240, 4, 4, 36_000).draw()
TRUTH = {"rows": LOG.row_labels, "columns": LOG.column_labels}


def awkward_pins(side):
    """Two names in one true cluster, one of them with a member of another, and a third name."""
    first, second, third = (np.flatnonzero(TRUTH[side] == cluster) for cluster in range(3))
    names = {"a": first[:5], "b": [*first[5:10], third[0]], "=c": second[:3]}
    return {int(member): name for name, members in names.items() for member in members}


def check_pins(result, side, pins):
    labels = getattr(result, side)().set_index("id")
    assert labels["name"][list(map(str, pins))].tolist() == list(pins.values())
    assert sorted(result.clusters(side)["name"].dropna()) == sorted(set(pins.values()))


@pytest.mark.parametrize("side", ["rows", "columns"])
@pytest.mark.parametrize(
    "kind", ["auto", "given", "fine", "sampled", "sharded", "repeats", "algorithm 1"]
)
def test_pins_hold_against_the_events(side, kind, tmp_path, monkeypatch):
    sizes = {"n_row_clusters": 5, "n_column_clusters": 5}
    options = {
        "given": sizes,
        "fine": {"max_clusters": "auto"},
        "repeats": {"n_repeats": 2},
        "algorithm 1": sizes | {"search": "none"},
    }.get(kind, {})
    if kind == "sampled":
        monkeypatch.setitem(vars(TUNING), "sample_cells", 12_000)
    if kind == "sharded":
        monkeypatch.setattr(posteriors, "MANY_MEMBERS", 0)
        monkeypatch.setattr(posteriors, "MANY_VALUES", 0)
        monkeypatch.setitem(vars(TUNING), "core_columns", 100)
    pins = awkward_pins(side)
    result = dask_dclbm.fit(
        LOG.matrix, tmp_path, report=False, **{f"{side[:-1]}_pins": pins}, **options
    )
    check_pins(result, side, pins)
    assert np.all(np.diff(result.summary["lower_bounds"]) >= 0)
    labels = getattr(result, side)()
    assert adjusted_rand_score(TRUTH[side], labels["cluster"]) > 0.7
    assert labels["name"][TRUTH[side] == 1].eq("=c").mean() > 0.9
    assert labels["name"][TRUTH[side] == 3].isna().mean() > 0.9
    wrong = np.flatnonzero(TRUTH[side] == 2)[0]
    if (
        kind != "algorithm 1"
    ):  # Without a search, a name may be left with a cluster that is far off.
        assert result.summary["pins"][side]["disagreeing"][0]["id"] == str(wrong)


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_pins_hold_in_a_warm_start_however_sticky(side, tmp_path):
    previous, pins = dask_dclbm.fit(LOG.matrix, tmp_path / "0", report=False), awkward_pins(side)
    for day in (1, 2):
        options = {f"{side[:-1]}_pins": pins, "warm_start": previous, "stickiness": 1e6}
        previous = dask_dclbm.fit(LOG.matrix, tmp_path / str(day), report=False, **options)
        check_pins(previous, side, pins)
        pins = pins | {next(iter(pins)): "=c", int(np.flatnonzero(TRUTH[side] == 3)[0]): "d"}


@settings(max_examples=10)
@given(
    st.dictionaries(st.integers(0, 199), st.sampled_from("abcde"), min_size=1),
    st.sampled_from(["auto", 5]),
)
def test_any_pins_hold(pins, size):
    labels = DCLBM(size, row_pins=pins).fit(LOG.matrix[:200]).row_labels_
    pairs = {(name, labels[member]) for member, name in pins.items()}
    assert len(pairs) == len(set(pins.values())) == len({label for _, label in pairs})


def test_names_reach_predictions_cuts_and_spreadsheets(tmp_path):
    pins = awkward_pins("rows") | {"newcomer": "=c"}
    result = dask_dclbm.fit(LOG.matrix, tmp_path / "fit", row_pins=pins, format="csv", report=False)
    check_pins(result, "rows", pins)
    assert set(pd.read_csv(tmp_path / "fit/rows.csv")["name"].dropna()) == {"a", "b", "'=c"}
    assert result.predict(LOG.matrix)["name"][TRUTH["rows"] == 1].eq("=c").mean() > 0.9
    cut = dask_dclbm.cut(result, tmp_path / "cut", 4, report=False)
    assert set(cut.rows()["name"].dropna()) in ({"a + b", "=c"}, {"b + a", "=c"})
    assert list(cut.rows(lazy=True).columns) == list(cut.rows().columns)


def test_a_name_whose_members_have_no_events_has_no_cluster_yet(tmp_path):
    with pytest.warns(FitWarning, match="pinned to 'later' has any events"):
        result = dask_dclbm.fit(
            LOG.matrix, tmp_path, row_pins={0: "a", "new": "later"}, report=False
        )
    assert result.rows().set_index("id")["cluster"]["new"] == -1


@pytest.mark.parametrize("option", ["n_row_clusters", "max_clusters"])
def test_more_names_than_clusters_is_an_error(option, tmp_path):
    with pytest.raises(InputError, match=f"has 3 names.* `{option}` allows 2"):
        dask_dclbm.fit(LOG.matrix, tmp_path, row_pins=awkward_pins("rows"), **{option: 2})
