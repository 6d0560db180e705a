"""A result's two trees: tree.json, the suggested levels, and the sizes that a user may ask for."""

import json
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from dask_dclbm.errors import InputError
from dask_dclbm.model.parameters import Model
from dask_dclbm.model.repeats.repeat import Repeats
from dask_dclbm.model.trees.building import Ancestry, build_trees
from dask_dclbm.model.trees.tree import Level, Tree
from dask_dclbm.results.format.model_file import Numbering
from dask_dclbm.results.format.profile import SIDES, Side

Trees = tuple[Tree, Tree]


@dataclass(frozen=True)
class WantedSizes:
    """The cuts that need lasting numbers: the `published` levels, and each side's `named` sizes."""

    published: Sequence[Sequence[int]] = ()
    named: tuple[Collection[int], Collection[int]] = ((), ())

    def applied_to(self, trees: Trees) -> Trees:
        """Return the trees with these cuts among their levels."""
        rows, columns = (
            tree.with_sizes([level[at] for level in self.published], self.named[at])
            for at, tree in enumerate(trees)
        )
        return rows, columns


def numbered_trees(
    model: Model,
    numbering: Numbering,
    ancestries: Sequence[Ancestry | None] = (None, None),
    repeats: Repeats | None = None,
) -> Trees:
    """Build the trees of a model whose clusters have these numbers."""
    from dask_dclbm.runtime.pools import one_thread  # Loads Dask, which readers do not need.

    stabilities = [side.of_cut for side in repeats.agreements] if repeats else (None, None)
    with one_thread():
        rows, columns = build_trees(model, ancestries, stabilities)
    if any(side and side.vocabulary.pins for side in model.features):
        rows, columns = (
            replace(tree, names={tree.n_leaves: side.names} if side else {})
            for tree, side in zip((rows, columns), model.features, strict=True)
        )
    return (
        rows.with_level(Level(numbering.rows, numbering.next_row)),
        columns.with_level(Level(numbering.columns, numbering.next_column)),
    )


def numbering_of(trees: Trees) -> Numbering:
    """Return the numbers of the trees' leaves."""
    rows, columns = (tree.level(tree.n_leaves) for tree in trees)
    return Numbering(rows.numbers, columns.numbers, rows.next_number, columns.next_number)


def suggested_levels(trees: Trees) -> tuple[tuple[int, int], ...]:
    """Pair both sides' suggested sizes, coarsest first."""
    return paired_sizes(sorted(trees[0].levels), sorted(trees[1].levels))


def paired_sizes(rows: Sequence[int], columns: Sequence[int]) -> tuple[tuple[int, int], ...]:
    """Pair two rising lists of sizes. The shorter repeats its last."""
    count = max(len(rows), len(columns))
    return tuple(
        (rows[min(at, len(rows) - 1)], columns[min(at, len(columns) - 1)]) for at in range(count)
    )


def checked_size(tree: Tree, side: Side, size: Any) -> int:
    """Return the size of a cut that was asked for. None means the finest."""
    if size is None:
        return tree.n_leaves
    if isinstance(size, bool) or not (
        isinstance(size, Integral) and 1 <= int(size) <= tree.n_leaves
    ):
        suggested = ", ".join(map(str, sorted(tree.levels)))
        raise InputError(
            f"The {side} cannot be cut into {size!r} clusters: the fit has {tree.n_leaves}. Give a "
            f"whole number from 1 to that. The suggested ones are {suggested}."
        )
    return int(size)


def encode_trees(trees: Trees) -> bytes:
    """Return the content of tree.json."""
    record = {
        side: {
            "merges": tree.merges.tolist(),
            "losses": tree.losses.tolist(),
            "weights": tree.weights.tolist(),
            "levels": [asdict(tree.levels[size]) for size in sorted(tree.levels)],
        }
        | ({} if tree.names is None else {"names": tree.names})
        for side, tree in zip(SIDES, trees, strict=True)
    }
    return json.dumps(record).encode()


def decode_trees(content: bytes) -> Trees:
    """Read the content of tree.json."""
    record = json.loads(content)
    return _tree(record["rows"]), _tree(record["columns"])


def _tree(record: dict[str, Any]) -> Tree:
    levels = [Level(tuple(level["numbers"]), level["next_number"]) for level in record["levels"]]
    return Tree(
        np.array(record["merges"], np.int64).reshape(-1, 2),
        np.array(record["losses"], np.float64),
        np.array(record["weights"], np.float64),
        {len(level.numbers): level for level in levels},
        {int(size): tuple(own) for size, own in record["names"].items()}
        if "names" in record
        else None,
    )
