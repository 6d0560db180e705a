import io
from dataclasses import replace

import numpy as np
import pytest

from dask_dclbm.errors import InputError

Figure = pytest.importorskip("matplotlib.figure").Figure
plots = pytest.importorskip("dask_dclbm.plots")


@pytest.fixture
def ax():
    return Figure((3, 3), dpi=40).subplots()


@pytest.mark.parametrize("name", plots.__all__)
def test_each_plot_draws_on_the_axes_given_and_returns_them(result, ax, name):
    assert getattr(plots, name)(result, ax) is ax
    assert ax.has_data()
    ax.figure.savefig(io.BytesIO())


def test_blocks_are_the_lifts_of_the_labelled_clusters(result, ax):
    plots.plot_blocks(result, ax)
    rows, columns = (
        [numbers.index(int(label.get_text()[1:])) for label in labels]
        for numbers, labels in (
            (result.numbering.rows, ax.get_yticklabels()),
            (result.numbering.columns, ax.get_xticklabels()),
        )
    )
    lift = result.model.mu[np.ix_(rows, columns)]
    np.testing.assert_allclose(ax.collections[0].get_array(), lift, rtol=0.05)


@pytest.mark.parametrize(
    "name", ["plot_blocks", "plot_matrix", "plot_destinations", "plot_degrees"]
)
def test_a_level_can_be_drawn(deep, ax, name):
    getattr(plots, name)(deep, ax, level=(3, 5))
    assert {label.get_text() for label in ax.get_yticklabels()} == {"R0/3", "R1/3", "R2/3"}


@pytest.mark.parametrize("level", [8, (0, 1), (41, 60), (2.5, 2), ("8", "8"), (1, 2, 3)])
def test_a_level_that_does_not_exist_is_refused(deep, ax, level):
    with pytest.raises(InputError, match=r"from \(1, 1\) to \(40, 60\)"):
        plots.plot_blocks(deep, ax, level=level)


def test_without_axes_a_figure_is_made(result):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    ax = plots.plot_certainty(result, side="columns")
    assert ax.patches[0].get_data().values.sum() == result.summary["n_columns"]
    pyplot.close(ax.figure)


@pytest.mark.parametrize("name", ["plot_flows", "plot_history", "plot_sizes_tried"])
def test_a_plot_of_what_the_result_lacks_says_how_to_get_it(result, ax, name):
    bare = replace(result, summary={"sizes_tried": []})
    with pytest.raises(InputError, match=r"dclbm run|auto"):
        getattr(plots, name)(bare, ax)
