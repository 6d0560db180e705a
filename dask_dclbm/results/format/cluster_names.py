"""The user's names for clusters, and how they are put on a result's trees.

A name belongs to a cluster's number at one level. A level is given by its size, but the fit's own
size may change from run to run. So the summary's `names` records, for each side, the sizes that
have come to mean the fit's own clusters, and the names whose numbering has been lost.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dask_dclbm.errors import printable
from dask_dclbm.model.trees.tree import Tree
from dask_dclbm.results.format.levels import Trees
from dask_dclbm.results.format.profile import SIDES, Side


@dataclass(frozen=True)
class ClusterName:
    """A line of the table of names. Without `n_clusters`, it names a cluster of the fit itself."""

    side: Side
    n_clusters: int | None
    cluster: int
    name: str

    @property
    def key(self) -> list[Any]:
        """What a summary records of it."""
        return [self.n_clusters, self.cluster, self.name]


@dataclass(frozen=True)
class Naming:
    """Names, with what earlier runs tell of their levels.

    Attributes
    ----------
    finest : by side, the values of `n_clusters` that mean the fit's own clusters
    lapsed : by side, the keys of the names that no longer apply
    """

    names: Sequence[ClusterName]
    finest: Mapping[Side, list[int]]
    lapsed: Mapping[Side, list[list[Any]]]

    @classmethod
    def of(
        cls,
        names: Sequence[ClusterName],
        summary: Mapping[str, Any] | None = None,
        published: Sequence[Sequence[int]] = (),
    ) -> Naming:
        """Relate `names` to the result with this `summary`, which is named or is followed.

        The sizes in the `published` levels always mean a cut of that size.
        """
        finest, lapsed = dict[Side, list[int]](), dict[Side, list[list[Any]]]()
        for at, side in enumerate(SIDES):
            own = [name for name in names if name.side == side]
            known = (summary or {}).get("names", {}).get(side, {"finest": [], "lapsed": []})
            sizes = {*known["finest"], *([summary[f"n_{side[:-1]}_clusters"]] if summary else [])}
            sizes -= {level[at] for level in published}
            finest[side] = sorted(sizes & {name.n_clusters for name in own})
            lapsed[side] = [name.key for name in own if name.key in known["lapsed"]]
        return cls(names, finest, lapsed)

    def sizes(self, side: Side) -> set[int]:
        """Return the sizes of the cuts that have names."""
        return {size for name in self._applicable(side) if (size := self._size(name))}

    def following(self, previous: Trees, trees: Trees) -> Naming:
        """Let the names of a cut lapse if the new fit is too small to have that cut."""
        lapsed = {
            side: self.lapsed[side]
            + [
                name.key
                for name in self._applicable(side)
                if now.n_leaves <= (self._size(name) or 0) < before.n_leaves
            ]
            for side, before, now in zip(SIDES, previous, trees, strict=True)
        }
        return replace(self, lapsed=lapsed)

    def applied_to(self, trees: Trees) -> Trees:
        """Return the trees with the names, which replace any that their clusters have."""
        if not self.names:
            return trees
        return self._named("rows", trees[0]), self._named("columns", trees[1])

    def warnings(self, trees: Trees, ended: Sequence[tuple[Side, str]] = ()) -> list[str]:
        """Return a warning of the names that no cluster has, other than the `ended` ones."""
        unused = [
            f"“{printable(name.name, 60)}” ({side[:-1]} cluster {name.cluster} of "
            f"{name.n_clusters or tree.n_leaves})"
            for side, tree in zip(SIDES, trees, strict=True)
            for name in self.names
            if name.side == side and not self._place(name, tree) and (side, name.name) not in ended
        ]
        listed = ", ".join(unused[:8] + [f"and {len(unused) - 8:,} more"] * (len(unused) > 8))
        text = f"No cluster is there for these names: {listed}. Correct or remove their lines."
        return [text] * bool(unused)

    def describe(self) -> dict[str, Any]:
        """Return what a summary holds of the names."""
        record = {
            side: {"finest": self.finest[side], "lapsed": self.lapsed[side]} for side in SIDES
        }
        return {"names": record} if self.names else {}

    def _applicable(self, side: Side) -> list[ClusterName]:
        return [one for one in self.names if one.side == side and one.key not in self.lapsed[side]]

    def _size(self, name: ClusterName) -> int | None:
        return None if name.n_clusters in self.finest[name.side] else name.n_clusters

    def _place(self, name: ClusterName, tree: Tree) -> tuple[int, int] | None:
        """Return the size of the cut that has a name's cluster, and the cluster's position."""
        size = self._size(name) or tree.n_leaves
        if size > tree.n_leaves or name.key in self.lapsed[name.side]:
            return None
        numbers = tree.numbers(size)
        return (size, numbers.index(name.cluster)) if name.cluster in numbers else None

    def _named(self, side: Side, tree: Tree) -> Tree:
        names = {size: list(own) for size, own in (tree.names or {}).items()}
        for name in self._applicable(side):
            if place := self._place(name, tree):
                size, position = place
                names.setdefault(size, [None] * size)[position] = name.name
                tree = tree.with_level(tree.level(size))
        return replace(tree, names={size: tuple(own) for size, own in names.items()})
