import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import softmax

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.steps.drawing import Draw, count_blocks

SMOOTHING, SCALE = 0.5, 2.0**20


def example(K, L, density):
    rng = np.random.default_rng(K)
    A = rng.poisson(density, (6 * K + 20, 5 * L + 20)) * rng.choice([0.5, 1, 3], 5 * L + 20)
    A[:, 0] += 1
    z, w = (
        (np.arange(size) % count).astype(np.uint16)
        for size, count in zip(A.shape, (K, L), strict=True)
    )
    blocks = np.eye(K)[z].T @ A @ np.eye(L)[w]
    return A, z, w, blocks


def scores_without_own_events(A, z, w, blocks, corrected):
    sizes, scores = np.bincount(z), []
    for row, own in zip(A @ np.eye(blocks.shape[1])[w], z, strict=True):
        counts = blocks + SMOOTHING
        rates = counts.sum(1) / sizes
        counts[own] -= row
        score = np.log(counts / counts.sum(1, keepdims=True)) @ row + np.log(sizes)
        scores.append(score if corrected else score + row.sum() * np.log(rates) - rates)
    return np.array(scores)


@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.parametrize("density", [0.05, 2])
@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (33, 70), (100, 5)])
def test_the_likeliest_label_leaves_the_rows_own_events_out(shape, density, corrected):
    A, z, w, blocks = example(*shape, density)
    draw = Draw.of(blocks, np.bincount(z), w, SMOOTHING, corrected)
    labels, counted = draw.labels(Chunk.of(sp.csr_matrix(A)), z, None, SCALE)
    scores = scores_without_own_events(A, z, w, blocks, corrected)
    np.testing.assert_allclose(scores[np.arange(len(A)), labels], scores.max(1), atol=2e-3)
    expected = np.eye(shape[0])[labels].T @ A @ np.eye(shape[1])[w]
    np.testing.assert_array_equal(counted / SCALE, expected)


@pytest.mark.parametrize("shape", [(3, 2), (70, 4)])
def test_labels_are_drawn_as_often_as_their_posterior_says(shape):
    A, z, w, blocks = example(*shape, 0.1)
    draw, count = Draw.of(blocks, np.bincount(z), w, SMOOTHING, True), 100_000
    copies = Chunk.of(sp.csr_matrix(A[:1])[np.zeros(count, int)])
    labels, _ = draw.labels(copies, np.full(count, z[0]), 7, SCALE)
    posterior = softmax(scores_without_own_events(A, z, w, blocks, True)[0])
    np.testing.assert_allclose(np.bincount(labels) / count, posterior, atol=0.012)


def test_any_cut_of_the_rows_gives_the_same_labels_and_blocks():
    A, z, w, blocks = example(40, 6, 0.2)
    chunk, draw = Chunk.of(sp.csr_matrix(A * 0.1)), Draw.of(blocks, np.bincount(z), w, 0.5, True)
    labels, counted = draw.labels(chunk, z, 5, SCALE)
    parts = [draw.labels(chunk.rows(a, b), z[a:b], 5 + a, SCALE) for a, b in ((0, 17), (17, 260))]
    np.testing.assert_array_equal(np.concatenate([part[0] for part in parts]), labels)
    np.testing.assert_array_equal(parts[0][1] + parts[1][1], counted)
    assert (labels != draw.labels(chunk, z, 999, SCALE)[0]).any()


def test_rows_of_any_length_are_counted_exactly_across_batches():
    rng, (K, L) = np.random.default_rng(0), (5, 67)
    A = rng.poisson(rng.choice([0, 0.003, 0.1, 3], (3_000, 1)), (3_000, 300))
    z, w = rng.integers(K, size=len(A), dtype=np.uint16), (np.arange(300) % L).astype(np.uint16)
    blocks = np.eye(K)[z].T @ A @ np.eye(L)[w]
    draw = Draw.of(blocks, np.bincount(z), w, SMOOTHING, True)
    labels, counted = draw.labels(Chunk.of(sp.csr_matrix(A)), z, 3, SCALE)
    np.testing.assert_array_equal(counted / SCALE, np.eye(K)[labels].T @ A @ np.eye(L)[w])
    assert not draw.labels(Chunk.of(sp.csr_matrix((4, 300))), None, 3, SCALE)[1].any()


def test_a_cluster_with_no_members_gets_none():
    A, _, w, blocks = example(4, 3, 0.1)
    draw = Draw.of(blocks, np.array([5, 0, 5, 5]), w, SMOOTHING, True)
    assert set(draw.labels(Chunk.of(sp.csr_matrix(A)), None, 1, SCALE)[0]) == {0, 2, 3}


def test_blocks_are_counted_exactly():
    A, z, w, blocks = example(5, 7, 0.5)
    counted = count_blocks(Chunk.of(sp.csr_matrix(A)), (z, w), (5, 7), SCALE)
    np.testing.assert_array_equal(counted / SCALE, blocks)
