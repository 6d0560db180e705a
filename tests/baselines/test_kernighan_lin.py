from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import xlogy

from dask_dclbm.baselines.kernighan_lin import KernighanLin, best_moves, move, sweep
from dask_dclbm.baselines.profile_likelihood import maximise_profile

KINDS = ("counts", "fractions", "binary")


def random_cells(kind, shape, random):
    if kind == "binary":
        return (random.random(shape) < 0.5).astype(float)
    return random.poisson(1.2, shape) * (random.random(shape) if kind == "fractions" else 1.0)


def likelihood(cells, rows, columns, bernoulli):
    """The log-likelihood cell by cell, at each block's own mean."""
    together_rows, together_columns = (
        (labels[:, None] == labels).astype(float) for labels in (rows, columns)
    )
    sizes = np.outer(together_rows.sum(1), together_columns.sum(1))
    means = together_rows @ cells @ together_columns / sizes
    return (xlogy(cells, means) + (xlogy(1 - cells, 1 - means) if bernoulli else -means)).sum()


def random_state(kind, seed):
    random = np.random.default_rng(seed)
    cells = random_cells(kind, (9, 7), random)
    search = KernighanLin(sp.csr_matrix(cells), (3, 4), kind == "binary")
    rows, columns = search.sides(random.integers(3, size=9), random.integers(4, size=7))

    def recomputed():
        return likelihood(cells, rows.labels, columns.labels, kind == "binary")

    return search, rows, columns, recomputed


@given(st.sampled_from(KINDS), st.integers(0, 10_000))
def test_each_move_changes_the_likelihood_by_what_it_reports(kind, seed):
    search, rows, columns, recomputed = random_state(kind, seed)
    random = np.random.default_rng(seed)
    for side, other in [(rows, columns), (columns, rows)] * 15:
        member, n_clusters = int(random.integers(len(side.labels))), len(side.sizes)
        target = (side.labels[member] + random.integers(1, n_clusters)) % n_clusters
        before = recomputed()
        change = move(side, other, search.family, member, target)
        assert change == pytest.approx(recomputed() - before, abs=1e-9)
        assert search.log_likelihood(rows, columns) == pytest.approx(recomputed(), abs=1e-9)


@given(st.sampled_from(KINDS), st.integers(0, 10_000))
def test_the_best_move_is_the_best_of_all_recomputed(kind, seed):
    search, rows, columns, recomputed = random_state(kind, seed)
    for side, other in (rows, columns), (columns, rows):
        targets, gains = np.empty_like(side.labels), np.empty(len(side.labels))
        best_moves(side, other, search.family, targets, gains, np.empty(len(side.sizes)))
        before = recomputed()
        for member, home in enumerate(side.labels.copy()):
            changes = []
            for cluster in range(len(side.sizes)):
                side.labels[member] = cluster
                changes.append(recomputed() - before)
            side.labels[member] = home
            assert gains[member] == pytest.approx(max(changes), abs=1e-9)
            assert changes[targets[member]] == pytest.approx(max(changes), abs=1e-9)


@given(st.sampled_from(KINDS), st.integers(0, 10_000))
def test_a_sweep_ends_at_the_gain_that_it_reports_and_never_lower(kind, seed):
    search, rows, columns, recomputed = random_state(kind, seed)
    before = recomputed()
    gain = sweep(rows, columns, search.family, 1e-9)
    assert gain >= 0
    assert recomputed() - before == pytest.approx(gain, abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("shape", "n_clusters"), [((6, 5), (2, 2)), ((4, 5), (2, 3))])
@pytest.mark.parametrize("seed", range(3))
def test_tiny_matrices_reach_the_exhaustive_optimum(kind, shape, n_clusters, seed):
    cells = random_cells(kind, shape, np.random.default_rng(seed))
    cells = cells[cells.any(1)][:, cells.any(0)]
    # The first member's cluster can be fixed: the names of clusters do not matter.
    rows, columns = (
        [np.array((0, *rest)) for rest in product(range(count), repeat=size - 1)]
        for size, count in zip(cells.shape, n_clusters, strict=True)
    )
    optimum = max(likelihood(cells, *pair, kind == "binary") for pair in product(rows, columns))
    family = "bernoulli" if kind == "binary" else "poisson"
    found = maximise_profile(sp.csr_matrix(cells), n_clusters, family, n_starts=60)
    assert found.log_likelihood == pytest.approx(optimum, abs=1e-9)
    reached = likelihood(cells, found.row_labels, found.column_labels, kind == "binary")
    assert reached == pytest.approx(optimum, abs=1e-9)
