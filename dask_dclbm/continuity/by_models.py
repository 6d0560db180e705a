"""Continue the cluster numbers of an earlier model whose rows are not known by id.

Clusters are matched as in numbers.py. All rows count as replaced, so row clusters are recognised by
their events.
"""

import numpy as np

from dask_dclbm.continuity.member_moves import count_flows
from dask_dclbm.continuity.numbers import (
    SUBSTANTIAL,
    Succession,
    match_by_members,
    match_by_profile,
    row_shares,
)
from dask_dclbm.model.parameters import Model, ranks
from dask_dclbm.results import Numbering

# A row cluster whose tastes have drifted continues if its lifts still correlate by this much.
_SAME_TASTES = 0.6


def continued_numbering(
    model: Model, earlier: Model, positions: np.ndarray, numbering: Numbering
) -> Numbering:
    """Number the clusters of `model`, given the `numbering` of the `earlier` one.

    `positions` (n,) are the places of the model's columns among the earlier model's, or −1.
    """
    earlier_labels, after = earlier.column_labels, model.column_labels
    before = np.where(positions >= 0, earlier_labels[positions], -1)
    gone = np.delete(earlier_labels, positions[positions >= 0])
    shape = earlier.shape[1] + 1, model.shape[1] + 1
    column_flows = count_flows(before, after, shape)
    column_flows += count_flows(gone, np.full(len(gone), -1), shape)
    row_flows = np.zeros((earlier.shape[0] + 1, model.shape[0] + 1))
    row_flows[:-1, -1], row_flows[-1, :-1] = earlier.row_sizes.round(), model.row_sizes.round()

    shared_events = np.zeros(shape)
    np.add.at(shared_events, (before, after), model.column_degrees)
    expected = _over_present_columns(earlier.blocks, shared_events[:-1, :-1])
    same_columns = {cluster: cluster for cluster in range(model.shape[1])}
    rows = match_by_profile(
        row_flows, match_by_members(row_flows), (expected, model.blocks), same_columns
    )
    rows = _match_by_lifts(rows, expected, model.blocks)
    columns = match_by_profile(
        column_flows, match_by_members(column_flows), (earlier.blocks.T, model.blocks.T), rows
    )
    of_rows = Succession.of(row_flows, rows, numbering.rows, numbering.next_row)
    of_columns = Succession.of(column_flows, columns, numbering.columns, numbering.next_column)
    return Numbering(of_rows.after, of_columns.after, of_rows.next_number, of_columns.next_number)


def in_order_of_numbers(model: Model, numbering: Numbering) -> tuple[Model, Numbering]:
    """Reorder the clusters so that their numbers rise, as scikit-learn's `classes_` do."""
    sides = numbering.rows, numbering.columns
    rows, columns = (tuple(sorted(numbers)) for numbers in sides)
    if (rows, columns) != sides:
        model = model.regrouped(*map(ranks, sides))
    return model, Numbering(rows, columns, numbering.next_row, numbering.next_column)


def _over_present_columns(blocks: np.ndarray, shared_events: np.ndarray) -> np.ndarray:
    """Return the earlier blocks as the present column clusters would have divided them.

    `shared_events` (earlier L, L) are the events in the columns that two clusters have in common.
    """
    carried = blocks @ row_shares(shared_events)
    # A cluster with nearly all its events in column clusters that have ended matches no other.
    return carried * (carried.sum(1) >= SUBSTANTIAL * blocks.sum(1))[:, None]


def _match_by_lifts(
    matches: dict[int, int], before: np.ndarray, after: np.ndarray
) -> dict[int, int]:
    """Extend `matches` by the pairs of clusters that resemble each other more than any third.

    Lifts, unlike shares of events, stay the same when columns become more or less popular.
    """
    correlation = _tastes(before) @ _tastes(after).T
    matches = dict(matches)
    for now, former in enumerate(correlation.argmax(0).tolist()):
        is_free = now not in matches and former not in matches.values()
        is_mutual = correlation[former].argmax() == now
        if is_free and is_mutual and correlation[former, now] >= _SAME_TASTES:
            matches[now] = former
    return matches


def _tastes(blocks: np.ndarray) -> np.ndarray:
    """Return how each row cluster departs from the columns' popularity, at unit length."""
    popularity = row_shares(blocks.sum(0, keepdims=True))
    excess = row_shares(blocks) - popularity * blocks.any(1, keepdims=True)
    excess /= np.sqrt(np.maximum(popularity, 1e-300))
    return excess / np.maximum(np.linalg.norm(excess, axis=1, keepdims=True), 1e-9)
