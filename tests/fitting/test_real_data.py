import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from dask_dclbm import DCLBM, ingest


@pytest.fixture(scope="module")
def labelled(shared_data, tmp_path_factory):
    def open_set(name):
        (log,) = shared_data.glob(f"{name}.*")
        store = ingest(log, tmp_path_factory.mktemp(name) / "store.zarr")
        classes = pd.read_csv(shared_data / f"{name}_labels.csv", dtype=str, index_col=0)
        return store, classes["label"][store.row_ids().compute()].to_numpy()

    return open_set


def agreement(model, classes):
    return adjusted_rand_score(classes, np.asarray(model.row_labels_))


@pytest.mark.parametrize(
    ("L", "published"), [(2, 0.634), (3, 0.617), (4, 0.719), (5, 0.729), (6, 0.644)]
)
def test_algorithm_1_gives_the_papers_figures_on_sms(labelled, L, published):
    store, classes = labelled("sms")
    fits = (DCLBM(2, L, search="none", random_state=seed).fit(store) for seed in range(10))
    assert agreement(max(fits, key=lambda model: model.gain_), classes) >= published - 0.015


def test_algorithm_1_separates_classic3(labelled):
    store, classes = labelled("classic3")
    assert agreement(DCLBM(3, 3, search="none").fit(store), classes) >= 0.96


@pytest.mark.parametrize(
    ("name", "shape", "gain", "ari"),
    [
        ("sms", (2, 5), 2_094, 0.7),
        ("sms", (2, 6), 2_120, 0.644),  # The paper's. Optima this good range from 0.69 to 0.74.
        ("classic3", (3, 3), 85_640, 0.95),
        ("cstr", (4, 4), 38_760, 0.8),
        ("reviews", (5, 5), 336_000, 0.66),
    ],
)
def test_the_default_search_reaches_the_best_known_optima(labelled, name, shape, gain, ari):
    store, classes = labelled(name)
    model = DCLBM(*shape, weight_transform="none").fit(store)
    assert model.gain_ >= max(gain, DCLBM(*shape, search="none").fit(store).gain_)
    assert agreement(model, classes) > ari


def test_flickr_reaches_the_gain_of_a_long_search_with_k_given(labelled):
    store, classes = labelled("flickr")
    best = max((DCLBM(9, random_state=seed).fit(store) for seed in range(2)), key=lambda m: m.gain_)
    assert best.gain_ > 97_500
    assert agreement(best, classes) > 0.6


def test_hours_of_play_give_clusters_that_predict_by_default(shared_data, tmp_path):
    model = DCLBM().fit(ingest(shared_data / "playtime.parquet", tmp_path / "store"))
    assert model.weighting_.power == 0
    assert model.held_out_score_ > 0.2


@pytest.mark.parametrize("seed", range(3))
def test_growth_on_steam_does_not_stop_early(shared_data, tmp_path, seed):
    store = ingest(shared_data / "steam.parquet", tmp_path / "store")
    capped, fine = (
        DCLBM(max_clusters=cap, weight_transform="binary", random_state=seed).fit(store)
        for cap in (32, "auto")
    )
    assert min(fine.mu_.shape) > 50
    assert fine.held_out_score_ > 1.08 * capped.held_out_score_
