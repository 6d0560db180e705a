import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score

import dask_dclbm
from dask_dclbm import InputError
from dask_dclbm.chunks import from_scipy
from dask_dclbm.fitting.em import EMRun, run_em
from dask_dclbm.fitting.fit import fit_matrix
from dask_dclbm.fitting.network.directed import as_network
from dask_dclbm.fitting.problems.dense import DenseProblem
from dask_dclbm.fitting.problems.tied_dense import TiedDenseProblem
from dask_dclbm.fitting.stages import checkpoint
from dask_dclbm.fitting.tuning import TUNING
from dask_dclbm.model.posteriors import PackedPosterior
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.results.format import model_file
from dask_dclbm.runtime import ClusterSettings, SerialRuntime, connect
from dask_dclbm.simulation import draw_block_model

PATTERNS = {
    "communities": 1 + 2 * np.eye(3),
    "cycle": 1 + 2 * np.roll(np.eye(3), 1, axis=1),
    "opposites": 3 - 2 * np.eye(2),
    # Senders show only the first bit of their label, and receivers only the second.
    "half each": 1 + 3 * np.equal.outer([0, 0, 1, 1], [0, 1, 0, 1]),
}


def planted(pattern, n_nodes=600, degree=14):
    mu = PATTERNS[pattern] / PATTERNS[pattern].mean() * degree / n_nodes
    draw = draw_block_model(n_nodes, n_nodes, mu, tied=True)
    return draw.matrix.toarray(), draw.row_labels


def network_of(cells, runtime=None, chunk_nnz=10**6):
    """Return the network with its rows out of the nodes' order, as a store's are."""
    order = np.random.default_rng(0).permutation(len(cells))
    matrix = from_scipy(sp.csr_matrix(cells[order]), pa.array(order), chunk_nnz=chunk_nnz)
    return as_network(matrix, runtime or SerialRuntime())


def fit_tied(network, settings, runtime, **options):
    return fit_matrix(network.matrix, settings, runtime, tied_nodes=network.row_nodes, **options)


def sender_labels(fit, network):
    parts = SerialRuntime().map_chunks("", lambda chunk, _: fit.labeller(chunk).labels, fit.matrix)
    return np.concatenate(parts)[np.argsort(network.row_nodes)]


def test_both_sides_get_every_id_and_the_cells_stay():
    cells = sp.csr_matrix([[1, 2, 0], [0, 3, 4]])
    matrix = from_scipy(cells, pa.array(["ann", "bo"]), pa.array(["cy", "ann", "di"]))
    network = as_network(matrix, SerialRuntime())
    nodes = network.matrix.column_ids().to_pylist()
    rows = [name for source in network.matrix.sources for name in source.row_ids().to_pylist()]
    assert rows == [nodes[node] for node in network.row_nodes]
    assert sorted(rows) == sorted(nodes) == ["ann", "bo", "cy", "di"]
    square = sp.vstack([source.load().to_scipy() for source in network.matrix.sources]).todok()
    links = {(rows[row], nodes[column]): weight for (row, column), weight in square.items()}
    assert links == {("ann", "cy"): 1, ("ann", "ann"): 2, ("bo", "ann"): 3, ("bo", "di"): 4}


def test_sides_with_no_id_in_common_are_no_network():
    matrix = from_scipy(sp.csr_matrix([[1]]), pa.array(["ann"]), pa.array(["tea"]))
    with pytest.raises(InputError, match="not a directed network"):
        as_network(matrix, SerialRuntime())


@pytest.mark.parametrize("pattern", PATTERNS)
def test_tied_labels_recover_a_network_better_than_either_side(pattern):
    cells, truth = planted(pattern)
    network, size = network_of(cells), len(PATTERNS[pattern])
    apart = fit_matrix(network.matrix, FitSettings(size, size), SerialRuntime())
    tied = fit_tied(network, FitSettings(size), SerialRuntime())
    sides = sender_labels(apart, network), apart.model.column_labels
    score = adjusted_rand_score(truth, tied.model.column_labels)
    assert score >= max(0.85, *(adjusted_rand_score(truth, side) for side in sides))
    assert np.array_equal(sender_labels(tied, network), tied.model.column_labels)
    assert np.all(np.diff(tied.lower_bounds) >= 0)
    assert tied.converged
    assert not tied.warnings


@pytest.mark.parametrize("pattern", ["communities", "cycle"])
def test_tied_labels_are_found_in_a_network_too_sparse_for_either_side(pattern):
    cells, truth = planted(pattern, degree=8)
    network, settings = network_of(cells), FitSettings(3, 3, search="none")
    found = fit_tied(network, settings, SerialRuntime()).model
    untied = DenseProblem(network.matrix, found.column_degrees, True, SerialRuntime())
    problem = TiedDenseProblem(untied, network.row_nodes)
    start = problem.from_posterior(PackedPosterior.of_labels(truth, np.full(3, 1 / 3)))
    possible = run_em(problem, EMRun(start), settings.tol, settings.max_iter).model
    ours, best = (adjusted_rand_score(truth, model.column_labels) for model in (found, possible))
    assert best > 0.5
    assert ours > best - 0.05
    assert found.gain > 0.98 * possible.gain


def test_auto_finds_more_tied_clusters_than_either_side_shows():
    cells, _ = planted("half each", degree=25)
    assert fit_tied(network_of(cells), FitSettings(), SerialRuntime()).model.shape == (4, 4)


@pytest.mark.parametrize("corrected", [True, False])
def test_a_node_has_its_label_on_a_side_where_it_has_no_events(corrected):
    cells, truth = planted("communities", 300, degree=40)
    cells[:10], cells[:, 10:20], cells[20], cells[:, 20] = 0, 0, 0, 0
    network = network_of(cells)
    fit = fit_tied(network, FitSettings(3, 3, degree_corrected=corrected), SerialRuntime())
    labels = fit.model.column_labels
    assert np.array_equal(sender_labels(fit, network), labels)
    assert np.flatnonzero(labels < 0).tolist() == [20]
    if corrected:
        assert adjusted_rand_score(truth[:20], labels[:20]) > 0.7


def test_a_cluster_gives_the_labels_of_one_thread(client):
    cells, _ = planted("cycle", 200, degree=30)
    settings = FitSettings(3, 3, search="none")
    here = fit_tied(network_of(cells, chunk_nnz=1_500), settings, SerialRuntime())
    with connect(ClusterSettings(client.scheduler.address)) as runtime:
        there = fit_tied(network_of(cells, runtime, chunk_nnz=1_500), settings, runtime)
    assert np.array_equal(here.model.column_labels, there.model.column_labels)
    assert here.gain == there.gain


def test_two_sizes_cannot_be_tied():
    with pytest.raises(InputError, match="-k is 2 and -l is 3"):
        fit_tied(network_of(np.ones((4, 4))), FitSettings(2, 3), SerialRuntime())


@pytest.mark.parametrize(
    ("pattern", "is_given"), [*((name, True) for name in PATTERNS), ("half each", False)]
)
def test_a_sharded_tied_fit_agrees_with_the_whole_one(shard, monkeypatch, pattern, is_given):
    cells, _ = planted(pattern, degree=40)
    cells[:10], cells[:, 10:20], cells[20], cells[:, 20] = 0, 0, 0, 0
    network = network_of(cells, chunk_nnz=5_000)
    settings = FitSettings(len(PATTERNS[pattern]) if is_given else "auto")
    whole = fit_tied(network, settings, SerialRuntime())
    shard()
    monkeypatch.setitem(vars(TUNING), "core_columns", 300)
    sharded = fit_tied(network, settings, SerialRuntime())
    labels = sharded.model.column_labels
    assert isinstance(sharded.model.columns, PackedPosterior)
    assert adjusted_rand_score(labels, whole.model.column_labels) > 0.97
    assert sharded.gain == pytest.approx(whole.gain, rel=5e-3)
    assert np.array_equal(sender_labels(sharded, network), labels)
    assert np.flatnonzero(labels < 0).tolist() == [20]


@pytest.mark.parametrize("is_sharded", [False, True])
def test_tied_iterations_go_on_from_their_checkpoint(tmp_path, shard, monkeypatch, is_sharded):
    def is_tied_on_disk():
        with np.load(tmp_path / "fit.npz") as saved:
            return "linked" in saved

    def stop_once_saved(event):
        if getattr(event, "stage", "") == "tie" and is_tied_on_disk():
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    if is_sharded:
        shard()
    network, settings = network_of(planted("cycle", 300, degree=25)[0]), FitSettings(3, tol=0)
    calm = fit_tied(network, settings, SerialRuntime())
    with connect(progress=stop_once_saved) as runtime, pytest.raises(KeyboardInterrupt):
        fit_tied(network, settings, runtime, checkpoint=str(tmp_path))
    heard = []
    with connect(progress=heard.append) as runtime:
        resumed = fit_tied(network, settings, runtime, checkpoint=str(tmp_path))
    assert not {"start", "refine", "check"} & {getattr(event, "stage", "") for event in heard}
    assert resumed.lower_bounds == calm.lower_bounds
    assert np.array_equal(resumed.model.column_labels, calm.model.column_labels)


@pytest.mark.parametrize("is_sharded", [False, True])
def test_a_tied_result_loads_as_a_tied_model(tmp_path, shard, monkeypatch, is_sharded):
    cells, _ = planted("communities", 300, degree=40)
    cells[:, :10] = 0
    senders, receivers = cells.nonzero()
    log = pd.DataFrame({"row": senders, "column": receivers})
    options = {"tie_labels": True, "n_row_clusters": 3, "report": False}
    if is_sharded:
        shard()
    result = dask_dclbm.fit(log, tmp_path / "new", **options)
    cut = dask_dclbm.cut(result, tmp_path / "cut", 2, report=False)
    warm = dask_dclbm.fit(log, tmp_path / "warm", warm_start=result, **options)
    assert warm.summary["changes"]["rows"]["moved_share"] < 0.01
    # Earlier releases wrote the same files without this array.
    to_arrays = model_file.to_arrays
    monkeypatch.setattr(
        model_file, "to_arrays", lambda m: {k: v for k, v in to_arrays(m).items() if k != "linked"}
    )
    old = dask_dclbm.fit(log, tmp_path / "old", **options)
    for each in (result, cut, old):
        assert each.model.tied
        assert each.model.gain == pytest.approx(each.summary["gain"])
        np.testing.assert_array_equal(each.model.column_labels, each.columns()["cluster"])
        # No link to a node that only sends was seen, so a new one says nothing.
        new_links = np.eye(len(each.column_ids))[each.model.column_degrees == 0]
        assert set(dask_dclbm.DCLBM.from_result(each).predict(new_links)) == {-1}
