"""Continue the cluster numbers of an earlier model whose rows are not known by id.

The rule is that of `numbers`. All rows count as replaced, so row clusters are matched by profile.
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
from dask_dclbm.model.parameters import Model
from dask_dclbm.results import Numbering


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
    rows = match_by_members(row_flows)
    for blocks in _comparable_blocks(earlier.blocks, model.blocks, shared_events[:-1, :-1]):
        same_columns = {cluster: cluster for cluster in range(blocks[0].shape[1])}
        rows = match_by_profile(row_flows, rows, blocks, same_columns)
    columns = match_by_profile(
        column_flows, match_by_members(column_flows), (earlier.blocks.T, model.blocks.T), rows
    )
    of_rows = Succession.of(row_flows, rows, numbering.rows, numbering.next_row)
    of_columns = Succession.of(column_flows, columns, numbering.columns, numbering.next_column)
    return Numbering(of_rows.after, of_columns.after, of_rows.next_number, of_columns.next_number)


def _comparable_blocks(
    before: np.ndarray, after: np.ndarray, shared_events: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return both models' blocks over the same column clusters, in a strict and a lenient form.

    The strict form is over the present column clusters. The lenient one is over the earlier ones,
    and hides any difference that is due to their splitting or merging. `shared_events`
    (earlier L, L) are the events in the columns that two clusters have in common.
    """
    forward, back = row_shares(shared_events), row_shares(shared_events.T)

    def carry(blocks: np.ndarray, shares: np.ndarray) -> np.ndarray:
        carried = blocks @ shares
        # A cluster with nearly all its events in new or ended column clusters matches no other.
        return carried * (carried.sum(1) >= SUBSTANTIAL * blocks.sum(1))[:, None]

    expected = carry(before, forward)
    return [(expected, after), (expected @ back, carry(after, back))]
