import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_dclbm.report.html import charts
from dask_dclbm.report.text.wording import amount, brief, percent, times
from dask_dclbm.report.views.colours import Scale
from dask_dclbm.report.views.flows import MOST_NODES, lay_out_flows
from dask_dclbm.report.views.ordering import display_order
from dask_dclbm.report.views.series import Series

# Linear RGB as it looks without red cones and without green cones (Viénot, Brettel and Mollon).
DICHROMATS = {
    "protanopia": [[0.112, 0.888, 0], [0.112, 0.888, 0], [0.004, -0.004, 1]],
    "deuteranopia": [[0.293, 0.707, 0], [0.293, 0.707, 0], [-0.022, 0.022, 1]],
}


@pytest.mark.parametrize("vision", DICHROMATS)
def test_colour_blind_readers_see_the_sign_and_the_strength_of_a_lift(vision):
    palette = Scale.for_lift(np.array([8.0])).palette
    seen = (palette / 255) ** 2.2 @ np.array(DICHROMATS[vision]).T
    lightness = seen @ [0.2126, 0.7152, 0.0722]
    blueness = seen.clip(0) ** (1 / 2.2) @ [-1, 0, 1]
    assert (np.diff(lightness[:65:4]) > 0).all()
    assert (np.diff(lightness[64::4]) < 0).all()
    assert (blueness[:48] > 0.1).all()
    assert (blueness[-48:] < -0.1).all()


def test_the_scale_is_symmetric_about_a_lift_of_one():
    lifts = np.array([0, 0.25, 0.5, 1, 2, 4, 99])
    assert Scale.for_lift(np.array([0.9, 3])).levels(lifts).tolist() == [0, 0, 32, 64, 96, 128, 128]


@given(st.permutations(range(6)), st.permutations(range(6)))
def test_strong_blocks_lie_along_the_diagonal_as_far_as_the_trees_allow(rows, columns):
    blocks = (1 + np.kron(np.eye(3), [[9, 5], [5, 9]]))[np.ix_(rows, columns)]
    merges = (
        np.array([*np.argsort(order).reshape(3, 2), [6, 7], [9, 8]]) for order in (rows, columns)
    )
    ordered = blocks[np.ix_(*display_order(blocks, *merges))]
    np.testing.assert_array_equal(ordered > 1, np.kron(np.eye(3), np.ones((2, 2))))


@given(st.lists(st.floats(-1e15, 1e15), min_size=1, max_size=30))
def test_any_series_fits_its_chart_with_distinct_ticks(values):
    chart = charts.chart_of([Series(np.arange(len(values)), np.array(values), "one")])
    assert all(charts.TOP <= y <= charts.BOTTOM for _, y in chart.lines[0].points)
    assert len({text for _, text in chart.y_ticks}) == len(chart.y_ticks) > 1


def test_flows_of_many_clusters_are_grouped_and_lose_nobody():
    flows = [{"from": at, "to": at + step, "count": at + 1} for at in range(40) for step in (0, 1)]
    drawn = lay_out_flows(flows, "R{}".format)
    assert len(drawn.before) == MOST_NODES + 1
    for parts in (drawn.before, drawn.after, drawn.ribbons):
        assert sum(part.count for part in parts) == sum(flow["count"] for flow in flows)
    assert drawn.after[-1].top + drawn.after[-1].height == pytest.approx(1)


@pytest.mark.parametrize(
    ("word", "values", "texts"),
    [
        (percent, [0, 1e-9, 0.034, 0.5, 0.996, 0.99999, 1], "0% <0.1% 3.4% 50% 99.6% >99.9% 100%"),
        (times, [0, 1e-4, 0.04, 1.03, 2.54, 1234], "0× <0.01× 0.04× 1.03× 2.5× 1,234×"),
        (amount, [0, 1e-6, 5.141, 1234567], "0 1e-06 5.14 1,234,567"),
        (brief, [0.25, 512, 1024, 16384, 2.5e9], "0.25 512 1,024 16.4k 2.5B"),
    ],
)
def test_numbers_are_short_and_never_rounded_to_all_or_nothing(word, values, texts):
    assert " ".join(map(word, values)) == texts
