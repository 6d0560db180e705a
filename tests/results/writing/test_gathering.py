from functools import reduce
from itertools import pairwise
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import poisson

from dask_dclbm.baselines.methods import fit_from_labels
from dask_dclbm.chunks import from_scipy
from dask_dclbm.options.settings import FitSettings
from dask_dclbm.results.format import members as kept
from dask_dclbm.results.format.labels import label_table
from dask_dclbm.results.format.profile import LOWEST_OCTAVE, OCTAVES, SIDES
from dask_dclbm.results.writing.publishing import write_result


def indicators(result, side):
    labels = getattr(result, side)()["cluster"].to_numpy()
    return np.equal.outer(labels, getattr(result.numbering, side)).astype(float)


@settings(max_examples=8)
@given(st.integers(2, 300), st.integers(2, 200), st.integers(50, 5000), st.integers(0, 99))
def test_the_profile_is_that_of_the_labels(runtime, tmp_path_factory, m, n, chunk_nnz, seed):
    random = np.random.default_rng(seed)
    dense = (random.random((m, n)) < 0.05) * 10 ** random.uniform(-6, 9, (m, n))
    dense[[0, 1], [0, 1]] = 1
    matrix = from_scipy(sp.csr_matrix(dense), chunk_nnz=chunk_nnz)
    fit = fit_from_labels(matrix, np.arange(m) % 2, np.arange(n) % 2, FitSettings(2, 2), runtime)
    result = write_result(fit, tmp_path_factory.mktemp("out"), runtime)
    profile, (z, w) = result.profile, (indicators(result, side) for side in SIDES)
    np.testing.assert_allclose(profile.blocks, z.T @ dense @ w)
    down, across = (
        np.eye(min(size, 128))[np.arange(size) * min(size, 128) // size] for size in (m, n)
    )
    np.testing.assert_allclose(profile.before, down.T @ dense @ across)
    edges = 2.0 ** (np.arange(OCTAVES + 1) + LOWEST_OCTAVE)
    for side, members, degrees in (("rows", z, dense.sum(1)), ("columns", w, dense.sum(0))):
        counts = profile.side(side)
        expected = [np.histogram(degrees, edges, weights=own)[0] for own in members.T]
        np.testing.assert_array_equal(counts.degrees, expected)
        binned = np.add.reduceat(counts.after_sizes, counts.first_bins[:-1])
        np.testing.assert_array_equal(binned, members.sum(0))


@pytest.mark.parametrize("degree_corrected", [True, False])
def test_evidence_is_the_log_likelihood_ratio(fit_with, runtime, dense, tmp_path, degree_corrected):
    result = write_result(fit_with(degree_corrected=degree_corrected), tmp_path, runtime)
    z, w = (indicators(result, side) for side in SIDES)
    counts, model = dense[:-1, :-1], result.model
    null = np.outer(counts.sum(1), counts.sum(0)) / counts.sum()
    null = null if degree_corrected else np.full(counts.shape, counts.mean())
    rate = null * (z @ model.lift @ w.T)[:-1, :-1]
    ratio = poisson.logpmf(counts, rate) - poisson.logpmf(counts, null)
    for side, axis in (("rows", 1), ("columns", 0)):
        table = getattr(result, side)().iloc[:-1].assign(evidence=ratio.sum(axis))
        best = table.sort_values(["cluster", "evidence"], ascending=[True, False])
        # The expected counts cancel exactly under the posteriors, and nearly under the labels.
        np.testing.assert_allclose(
            result.top_members(side, n=5)["evidence"],
            best.groupby("cluster").head(5)["evidence"],
            rtol=0.05,
            atol=0.5,
        )


def test_the_most_popular_column_is_not_the_most_characteristic(runtime, tmp_path):
    rates = np.kron([[2.0, 0.2], [0.2, 2.0]], np.ones((50, 10)))
    rates[:, 0] = 20
    dense = np.random.default_rng(0).poisson(rates)
    labels = np.arange(100) // 50, np.arange(20) // 10
    fit = fit_from_labels(from_scipy(sp.csr_matrix(dense)), *labels, FitSettings(2, 2), runtime)
    result = write_result(fit, tmp_path, runtime)
    members = result.top_members("columns", result.columns()["cluster"][0])
    assert members["degree"].idxmax() == len(members) - 1


def test_cluster_table_is_that_of_the_labels(result):
    for side in SIDES:
        labels = getattr(result, side)().query("cluster >= 0")
        expected = labels.groupby("cluster").agg(
            size=("id", "size"), weight=("degree", "sum"), mean_probability=("probability", "mean")
        )
        found = result.clusters(side).drop(columns="weight_share")
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_index_type=False)
        certainty = np.histogram(labels["probability"].astype(float), 20, (0, 1))[0]
        np.testing.assert_array_equal(result.profile.side(side).certainty.sum(0), certainty)


@given(st.integers(1, 80), st.integers(0, 999))
def test_the_best_and_the_busiest_members_are_kept_however_the_rows_are_cut(m, seed):
    random = np.random.default_rng(seed)
    clusters, (evidence, degrees) = random.integers(-1, 3, m), random.integers(1, 5, (2, m)) * 1.0
    labels = label_table(pa.array(range(m)), clusters, np.ones(m), degrees, (40_000, 0, 7))
    edges = [0, *np.sort(random.integers(0, m, 3)), m]
    with patch.multiple(kept, KEPT_MEMBERS=3, KEPT_BUSIEST=12):
        parts = [
            kept.strongest_members(labels[a:b], clusters[a:b], evidence[a:b], a)
            for a, b in pairwise(edges)
        ]
        merged, backwards = (reduce(kept.merge_members, some) for some in (parts, parts[::-1]))
    table = labels.to_pandas().assign(evidence=evidence).query("cluster >= 0")
    ranked = table.sort_values(["cluster", "evidence", "degree"], ascending=[True, False, False])
    best = ranked.groupby("cluster").head(3).index
    busiest = table.sort_values("degree", ascending=False, kind="stable").index[:12]
    assert merged["position"].to_pylist() == [*best, *sorted(busiest.difference(best))]
    assert merged == backwards
