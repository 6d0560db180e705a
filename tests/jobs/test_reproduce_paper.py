import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dask_dclbm.simulation import draw_block_model

pytest.importorskip("matplotlib")

PROFILE_ONLY = ["--quick", "--parts", "simulations", "--methods", "profile"]


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "jobs")
    return importlib.import_module("reproduce_paper")


@pytest.fixture
def run(study, tmp_path):
    return lambda *flags: study.main(["--out", str(tmp_path / "out"), *map(str, flags)])


@pytest.fixture
def data_flags(tmp_path):
    """Write planted stand-ins in the formats of the two real data sets."""
    texts = draw_block_model(80, 30, [[1.0, 0.1], [0.1, 1.0]])
    cells = texts.matrix.tocoo()
    counts = pd.DataFrame({"message": cells.row, "word": cells.col, "count": cells.data})
    counts.to_csv(tmp_path / "sms.csv", index=False)
    pd.Series(np.array(["ham", "spam"])[texts.row_labels]).to_csv(tmp_path / "labels.csv")
    films = draw_block_model(90, 80, 0.14 + 0.3 * np.eye(3, 4), distribution="bernoulli")
    ratings = [f"{user + 1}\t{film + 1}\t5\t0\n" for user, film in np.argwhere(films.matrix)]
    (tmp_path / "u.data").write_text("0\t1\t5\t0\n" + "".join(ratings))
    genres = np.eye(5, dtype=int)[films.column_labels]
    genres[:10, -1] = 1
    items = [f"{at + 1}|Café||||{'|'.join(map(str, flags))}\n" for at, flags in enumerate(genres)]
    (tmp_path / "u.item").write_text("".join(items), encoding="latin-1")
    return ["--sms", tmp_path / "sms.csv", tmp_path / "labels.csv", "--movielens", tmp_path]


def trials(tmp_path, part):
    return pd.read_csv(tmp_path / "out" / "tables" / f"{part}.csv")


def test_the_quick_mode_writes_every_table_and_figure(run, data_flags, tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- table ari -->\nstale\n<!-- end -->\n![](figures/ari.png)")
    assert run("--quick", "--workers", 0, "--page", page, *data_flags) == 0
    simulated = trials(tmp_path, "simulations")
    assert len(simulated) == 2 * 4
    aris = simulated[simulated.degrees].groupby("method").column_ari.mean()
    assert aris.algorithm1 > max(aris.spectral, aris.profile)
    smaller, larger = trials(tmp_path, "consistency").groupby("n_rows").row_misclassified.mean()
    assert larger < smaller
    assert trials(tmp_path, "sms").set_index("method").accuracy.algorithm1 > 0.95
    genres = trials(tmp_path, "movielens").set_index("method").loc["algorithm1"]
    assert (genres.films_tested, genres.p < 1e-6) == (70, True)
    assert len(list((tmp_path / "out" / "figures").glob("*.png"))) == 8
    assert (tmp_path / "figures" / "ari.png").read_bytes().startswith(b"\x89PNG")
    table = (tmp_path / "out" / "tables" / "ari.md").read_text(encoding="utf-8")
    assert page.read_text() == f"<!-- table ari -->\n{table}<!-- end -->\n![](figures/ari.png)"


def test_a_cluster_goes_on_from_the_records_of_a_shorter_run(
    run, study, tmp_path, client, monkeypatch
):
    tables = []
    monkeypatch.setattr(study.simulations, "report", lambda frame, _: tables.append(frame))
    run(*PROFILE_ONLY, "--workers", 0)
    run(*PROFILE_ONLY, "--replicates", 2, "--scheduler", client.scheduler.address)
    run(*PROFILE_ONLY, "--replicates", 2, "--workers", 0, "--out", tmp_path / "afresh")
    short, resumed, afresh = tables
    # Equal times show that these trials were not run again.
    pd.testing.assert_frame_equal(resumed[resumed.replicate == 0], short)
    pd.testing.assert_frame_equal(resumed.drop(columns="seconds"), afresh.drop(columns="seconds"))


def test_missing_data_is_refused_before_any_work(run, tmp_path, capsys):
    assert run("--movielens", tmp_path / "nowhere") == 2
    assert "u.data" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
