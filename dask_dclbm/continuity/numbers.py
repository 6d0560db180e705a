"""Decide which clusters of one side continue those of the previous result, and tell what changed.

A table of flows has shape (previous clusters + 1, clusters + 1) and counts members. Its last row
holds the members that are new and its last column those that are gone, so the label −1 indexes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# A flow of at least this share of a cluster is more than the usual drift between clusters.
SUBSTANTIAL = 0.25
# With fewer continuing members than this share, a cluster is recognised by its events instead.
TURNED_OVER = 0.1
# A profile is a cluster's shares of events over the other side's clusters. Two profiles match if
# they overlap by at least this much.
SAME_PROFILE = 0.8


def match_by_members(flows: np.ndarray) -> dict[int, int]:
    """Map each cluster that continues to its previous cluster, keeping most members in place."""
    kept = flows[:-1, :-1]
    of_previous = kept / np.maximum(kept.sum(axis=1, keepdims=True), 1)
    of_continuing = kept / np.maximum(kept.sum(axis=0), 1)
    of_present = kept / np.maximum(flows[:, :-1].sum(axis=0), 1)
    # A few stragglers must not hand the number of an ended cluster to an unrelated new one.
    related = (np.maximum(of_previous, of_present) >= 0.5) | (
        np.minimum(of_previous, of_continuing) >= SUBSTANTIAL
    )
    lasting = ~(_turned_over(flows)[:, None] & _turned_over(flows.T))
    matches = _best_pairs(kept * (related & lasting))
    was_empty, is_empty = (
        np.flatnonzero(table[:-1].sum(axis=1) == 0) for table in (flows, flows.T)
    )
    return matches | dict(zip(is_empty.tolist(), was_empty.tolist(), strict=False))


def match_by_profile(
    flows: np.ndarray,
    matches: dict[int, int],
    blocks: tuple[np.ndarray, np.ndarray],
    other_matches: dict[int, int],
) -> dict[int, int]:
    """Extend `matches` to clusters whose members were replaced, as sessions or articles are.

    `blocks` holds the previous and the present events of each block, with this side as rows.
    """
    before, after = map(row_shares, blocks)
    before, after = before[:, list(other_matches.values())], after[:, list(other_matches)]
    overlap = np.array([np.minimum(profile, after).sum(axis=1) for profile in before])
    free_before, free_after = _turned_over(flows), _turned_over(flows.T)
    free_before[list(matches.values())] = free_after[list(matches)] = False
    candidates = free_before[:, None] & free_after & (overlap >= SAME_PROFILE)
    return matches | _best_pairs(overlap * candidates)


def row_shares(table: np.ndarray) -> np.ndarray:
    """Scale each row of a table to add up to 1. A row of zeros stays as it is."""
    return table / np.maximum(table.sum(1, keepdims=True), 1e-300)


def _turned_over(flows: np.ndarray) -> np.ndarray:
    return np.asarray(flows[:-1, :-1].sum(axis=1) < TURNED_OVER * flows[:-1].sum(axis=1))


def _best_pairs(scores: np.ndarray) -> dict[int, int]:
    rows = np.flatnonzero(scores.any(1))
    columns = scores[rows].argmax(1)
    if len(set(columns)) < len(rows):  # Otherwise each has its best, and SciPy's slow import waits.
        from scipy.optimize import linear_sum_assignment

        rows, columns = linear_sum_assignment(scores, maximize=True)
    pairs = zip(rows, columns, strict=True)
    return {int(now): int(before) for before, now in pairs if scores[before, now] > 0}


@dataclass(frozen=True)
class Succession:
    """One side's flows, with the public numbers of its clusters before and after."""

    flows: np.ndarray
    before: tuple[int, ...]
    after: tuple[int, ...]
    next_number: int

    @classmethod
    def of(
        cls, flows: np.ndarray, matches: dict[int, int], before: Sequence[int], next_number: int
    ) -> "Succession":
        """Keep the numbers of matched clusters, and give the others unused ones."""
        after = []
        for cluster in range(flows.shape[1] - 1):
            after.append(before[matches[cluster]] if cluster in matches else next_number)
            next_number += cluster not in matches
        return cls(flows, tuple(before), tuple(after), next_number)

    def describe(self) -> dict[str, Any]:
        """Return what changed, in the form that summary.json holds."""
        kept = self.flows[:-1, :-1]
        moved = int(kept[np.not_equal.outer(self.before, self.after)].sum())
        sources, targets = [*self.before, None], [*self.after, None]
        splits = _descendants(self.flows, self.before, self.after)
        merges = _descendants(self.flows.T, self.after, self.before)
        return {
            "new": int(self.flows[-1].sum()),
            "gone": int(self.flows[:, -1].sum()),
            "moved": moved,
            "continuing": int(kept.sum()),
            "moved_share": moved / max(int(kept.sum()), 1),
            "flows": [
                {"from": sources[i], "to": targets[j], "count": int(self.flows[i, j])}
                for i, j in np.argwhere(self.flows)
            ],
            "born": sorted(set(self.after) - set(self.before)),
            "ended": sorted(set(self.before) - set(self.after)),
            "split": [{"from": one, "into": many} for one, many in splits.items()],
            "merged": [{"from": many, "into": one} for one, many in merges.items()],
        }


def _descendants(
    flows: np.ndarray, parents: Sequence[int], children: Sequence[int]
) -> dict[int, list[int]]:
    """Find parents that gave a differently numbered child most of its members: splits.

    With time reversed, these are the merges.
    """
    mostly_from = 2 * flows[:-1, :-1] > flows[:, :-1].sum(axis=0)
    found = {}
    for parent, is_child in zip(parents, mostly_from, strict=True):
        successors = {children[j] for j in np.flatnonzero(is_child).tolist()} - set(parents)
        successors |= {parent} & set(children)
        if len(successors) > 1:
            found[parent] = sorted(successors)
    return found
