"""Every form of the half-step follows one formula, with a log prior for each member."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import entr, softmax

from dask_dclbm.chunks import Chunk
from dask_dclbm.model.posteriors import DensePosterior, PackedPosterior, protocol
from dask_dclbm.model.priors import LogPrior, label_features
from dask_dclbm.model.steps.compact import CompactStep
from dask_dclbm.model.steps.dense import DenseStep
from dask_dclbm.model.steps.drawing import Draw
from dask_dclbm.model.steps.half_step import HalfStep
from dask_dclbm.model.steps.mixing import Mixer
from dask_dclbm.model.steps.packed import PackedStep


def counted(step, others, chunk):
    events = chunk.to_scipy() @ (others.toarray() * others.known[:, None])
    values, sums = step.update(events.astype(np.float32), chunk.row_degrees(), chunk.features)
    return values, sums[0], sums[2, 0]


def dense(step, others, chunk):
    values, sums = DenseStep.of(step, others, np.ones(len(others))).update(chunk)
    return values, sums[0], sums[2, 0]


def compact(step, others, chunk):
    values, sums = CompactStep.of(step, others).update(chunk)
    return values.toarray(), sums[0], sums[2, 0]


def packed(step, others, chunk):
    background = np.full(step.n_clusters, 1 / step.n_clusters)
    prepared = PackedStep.of(step, PackedPosterior.of(others), background)
    posterior, sums = prepared.update(chunk)
    return posterior.toarray() * posterior.known[:, None], *prepared.totals(sums)[1:]


FORMS = pytest.mark.parametrize("form", [counted, dense, compact, packed])
cases = given(
    seed=st.integers(0, 2**32),
    n_own=st.sampled_from([1, 2, 3, 33, 70]),
    n_others=st.sampled_from([1, 2, 40]),
    has_features=st.booleans(),
)


def example(seed, n_own, n_others, has_features):
    """Return a step, the other side and a chunk, with the scores that the formula gives."""
    random = np.random.default_rng(seed)
    cells = random.poisson(random.gamma(0.3, 1, (30, 1)), (30, 25))
    # Two clusters for each of the other side's members are what every form holds without loss.
    values, shares = np.zeros((25, n_others), np.float32), random.uniform(0.1, 0.9, 25)
    for share in (shares, 1 - shares):
        values[range(25), random.integers(n_others, size=25)] += share
    others = DensePosterior.filling(values, random.random(25) < 0.9, np.ones(n_others))
    table, by_feature = (random.normal(0, 1, (n, n_own)).astype("f4") for n in (n_others, 5))
    prior = LogPrior(np.log(random.dirichlet([3] * n_own)), by_feature)
    features = random.poisson(0.4 * has_features, (30, 5)).astype(np.float32)
    chunk = Chunk.of(sp.csr_matrix(cells))
    chunk = replace(chunk, features=Chunk.of(sp.csr_matrix(features)) if has_features else None)
    scores = cells @ (values * others.known[:, None]) @ table + prior.shared + features @ by_feature
    return HalfStep(table, prior), others, chunk, scores


@FORMS
@cases
def test_the_posterior_is_that_of_the_formula_and_the_sums_are_its_own(
    form, seed, n_own, n_others, has_features
):
    step, others, chunk, scores = example(seed, n_own, n_others, has_features)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(protocol, "_VALUES_AT_ONCE", 7 * n_own)
        values, sizes, entropy = form(step, others, chunk)
    values, active = values[:, :n_own].astype(np.float64), np.diff(chunk.indptr) > 0
    assert not values[~active].any()
    np.testing.assert_allclose(values[active].sum(1), 1, atol=1e-4)
    np.testing.assert_allclose(sizes[:n_own], values.sum(0), atol=1e-3)
    assert entropy == pytest.approx(entr(values).sum(), abs=2e-3)
    chosen = scores[np.arange(30), values.argmax(1)]
    np.testing.assert_allclose(chosen[active], scores.max(1)[active], atol=2e-3)
    if form in (counted, dense) or n_own <= 2:
        atol = 4e-3 if form is compact else 5e-4
        np.testing.assert_allclose(values[active], softmax(scores, 1)[active], atol=atol)


@cases
def test_the_exact_scores_are_the_same_from_either_posterior(seed, n_own, n_others, has_features):
    step, others, chunk, scores = example(seed, n_own, n_others, has_features)
    for prepared in (
        DenseStep.of(step, others, np.ones(25)),
        PackedStep.of(step, PackedPosterior.of(others), np.full(n_own, 1 / n_own)),
    ):
        np.testing.assert_allclose(prepared.scores(chunk)[:, :n_own], scores, atol=5e-3)


def pinned_example(n_clusters):
    step, others, chunk, _ = example(0, n_clusters, 2, False)
    pins = np.where(np.arange(30) % 2, np.arange(30) * 7 % n_clusters, -1)
    chunk = replace(chunk, features=label_features(pins, n_clusters))
    held = (pins >= 0) & (np.diff(chunk.indptr) > 0)
    return replace(step, prior=LogPrior.of_labels(n_clusters)), others, chunk, pins, held


@FORMS
@pytest.mark.parametrize("n_clusters", [3, 70])
def test_a_prior_of_labels_holds_members_whatever_their_events(form, n_clusters):
    step, others, chunk, pins, held = pinned_example(n_clusters)
    values = form(step, others, chunk)[0]
    assert held.sum() > 5
    np.testing.assert_allclose(values[held, pins[held]], 1, atol=1e-4)


def test_draws_and_memberships_take_the_same_prior(monkeypatch):
    monkeypatch.setattr(protocol, "_VALUES_AT_ONCE", 20)
    step, _, chunk, pins, held = pinned_example(3)
    columns = (np.arange(25) % 2).astype(np.uint16)
    draw = replace(Draw.of(np.ones((3, 2)), np.ones(3), columns, 0.5, True), prior=step.prior)
    np.testing.assert_array_equal(draw.labels(chunk, None, 1, 1.0)[0][held], pins[held])
    np.testing.assert_array_equal(draw.posterior(chunk).argmax(1)[held], pins[held])
    shares = Mixer(columns, step, np.full((2, 3), 0.5), np.full(3, 1 / 3), 1e3)(chunk)
    np.testing.assert_array_equal(shares.toarray().argmax(1)[held], pins[held])


def test_features_stay_with_their_rows():
    _, _, chunk, _ = example(0, 2, 2, True)
    rows, features = np.array([20, 3, 4]), chunk.features.to_scipy().toarray()
    parts = chunk.rows(5, 9), chunk.take(rows), chunk.keeping(chunk.indices > 3)
    expected = np.vstack([features[5:9], features[rows], features])
    np.testing.assert_array_equal(Chunk.stacked(parts).features.to_scipy().toarray(), expected)


@pytest.mark.parametrize("equals", [(1, 33), (1, 2), (0, 32, 64), tuple(range(30, 70))])
def test_the_compact_step_treats_equally_likely_clusters_alike(equals):
    table = np.where(np.isin(np.arange(70), equals), 0, -9).astype(np.float32)[None]
    others = DensePosterior(np.ones((1, 1), np.float32), np.ones(1, bool), np.ones(1))
    chunk = Chunk.of(sp.csr_matrix([[3.0]]))
    (values,), _, _ = compact(HalfStep(table, LogPrior(np.zeros(70))), others, chunk)
    kept = list(equals[:32])  # A row keeps at most 32.
    np.testing.assert_allclose(values[kept], 1 / len(kept), rtol=1e-6)
