from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import is_valid_linkage
from scipy.special import xlogy
from sklearn.metrics import adjusted_rand_score

from dask_dclbm.model.parameters import Model
from dask_dclbm.model.partition import sum_by_group
from dask_dclbm.model.posteriors import PackedPosterior
from dask_dclbm.model.trees import building as tree_building
from dask_dclbm.model.trees.building import Ancestry, build_trees


def model_of(blocks, corrected=True, tied=False):
    sizes = [1.0 + np.arange(count) % 3 for count in blocks.shape]
    columns = PackedPosterior.of_labels(np.arange(blocks.shape[1]), sizes[1] / sizes[1].sum())
    return Model(blocks, *sizes, columns, blocks.sum(0), corrected, tied=tied)


@st.composite
def models(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    blocks = random.poisson(random.gamma(0.4, 20, draw(st.tuples(*[st.integers(1, 45)] * 2))))
    blocks[random.random(len(blocks)) < 0.1] = 0
    blocks[0, 0] += 1
    return model_of(blocks * draw(st.sampled_from([1e-6, 1.0, 1e9])), draw(st.booleans()))


def ratio(blocks):
    expected = np.outer(blocks.sum(1), blocks.sum(0)) / blocks.sum()
    return (xlogy(blocks, blocks) - xlogy(blocks, expected)).sum()


def cut_blocks(blocks, trees, size):
    rows, columns = (tree.groups(size) for tree in trees)
    return sum_by_group(sum_by_group(blocks, rows).T, columns).T


def tastes(seed, count=70):
    random = np.random.default_rng(seed)
    return 50 * random.gamma(0.3, 1, (count, 12)) @ random.gamma(0.3, 1, (12, count))


@given(models())
def test_cuts_have_their_size_and_nest_from_one_root_to_the_fit(model):
    for tree, count in zip(build_trees(model), model.shape, strict=True):
        cuts = [tree.groups(size) for size in range(1, count + 1)]
        assert [len(set(cut)) for cut in cuts] == list(range(1, count + 1))
        assert cuts[-1].tolist() == list(range(count))
        for coarser, finer in pairwise(cuts):
            assert len(set(zip(coarser, finer, strict=True))) == finer.max() + 1
        assert max(tree.levels) == count
        assert min(tree.levels) <= 12
        if count > 2:
            assert is_valid_linkage(np.column_stack([tree.merges, tree.losses, np.ones(count - 1)]))


@given(models(), st.data())
def test_the_tree_above_a_cut_has_the_same_coarser_cuts(model, data):
    tree = build_trees(model)[0]
    size = data.draw(st.integers(1, tree.n_leaves))
    for coarser in range(1, size + 1):
        again = tree.above(size).groups(coarser)[tree.groups(size)]
        assert adjusted_rand_score(again, tree.groups(coarser)) == 1


def test_the_losses_add_up_to_all_that_the_clusters_explain():
    blocks = tastes(0)
    for tree in build_trees(model_of(blocks)):
        assert tree.losses.sum() == pytest.approx(ratio(blocks))


def test_the_levels_of_a_true_hierarchy_are_found_and_suggested():
    random = np.random.default_rng(0)
    niches = random.permutation(120)
    themes, topics = niches // 20, niches // 4
    rates = 1 + sum(step * np.equal.outer(x, x) for step, x in ((8, themes), (30, topics)))
    weights = random.uniform(1, 4, 120)
    tree = build_trees(model_of(random.poisson(rates * np.outer(weights, weights)) * 1.0))[0]
    assert sorted(tree.levels)[:2] == [6, 30]
    assert adjusted_rand_score(tree.groups(6), themes) == 1
    assert adjusted_rand_score(tree.groups(30), topics) == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_coarse_cut_explains_more_than_merging_alone_does(seed, monkeypatch):
    blocks = tastes(seed)
    improved = build_trees(model_of(blocks))
    monkeypatch.setattr(tree_building, "improve", lambda *_: None)
    merged = build_trees(model_of(blocks))
    assert ratio(cut_blocks(blocks, improved, 8)) > ratio(cut_blocks(blocks, merged, 8))


def test_tied_sides_have_one_tree():
    rows, columns = build_trees(model_of(tastes(0), tied=True))
    assert np.array_equal(rows.merges, columns.merges)


def test_a_tree_keeps_its_levels_through_noise_and_a_reordering():
    random, blocks = np.random.default_rng(1), tastes(1)
    before, order = build_trees(model_of(blocks)), random.permutation(len(blocks))
    noisy = model_of((blocks * random.lognormal(0, 0.1, blocks.shape))[np.ix_(order, order)])
    after = build_trees(noisy, ancestries=[Ancestry(tree, order) for tree in before])
    for old, new in zip(before, after, strict=True):
        assert old.levels.keys() == new.levels.keys()
        for size in old.levels:
            assert adjusted_rand_score(old.groups(size)[order], new.groups(size)) == 1


def test_suggested_sizes_prefer_those_that_repeat():
    model = model_of(np.random.default_rng(0).gamma(1, 20, (20, 20)))
    for size in (7, 9):
        trees = build_trees(model, stabilities=[lambda groups, n=size: groups.max() == n - 1] * 2)
        assert [min(tree.levels) for tree in trees] == [size, size]
