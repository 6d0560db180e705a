"""repeats.npz has each repeat's model, and agreement.npz has all that a report needs of them."""

import io
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from dask_dclbm.model.repeats.agreement import Agreement
from dask_dclbm.model.repeats.repeat import Repeat
from dask_dclbm.model.serialising import from_arrays, to_arrays
from dask_dclbm.model.trees.tree import Tree
from dask_dclbm.results.format.profile import SIDES

_Arrays = Mapping[str, np.ndarray]


def encode_repeats(repeats: Sequence[Repeat]) -> bytes:
    """Return the content of repeats.npz."""
    return _encode(
        to_arrays(one.clusters) | {"column_labels": one.column_labels} for one in repeats
    )


def decode_repeats(content: bytes) -> tuple[Repeat, ...]:
    return tuple(Repeat(from_arrays(own), own["column_labels"]) for own in _decode(content))


def encode_agreements(agreements: Sequence[Agreement]) -> bytes:
    """Return the content of agreement.npz."""
    records: list[dict[str, np.ndarray]] = [{} for _ in agreements[0].counts]
    for side, agreement in zip(SIDES, agreements, strict=True):
        flags = np.array([agreement.of_consensus, agreement.is_arbitrary, agreement.is_cut])
        for record, counts, tree in zip(records, agreement.counts, agreement.trees, strict=True):
            arrays = {"merges": tree.merges, "losses": tree.losses, "weights": tree.weights}
            arrays |= {"counts": counts, "flags": flags}
            record |= {f"{side}_{name}": array for name, array in arrays.items()}
    return _encode(records)


def decode_agreements(content: bytes) -> tuple[Agreement, Agreement]:
    records = _decode(content)

    def of_side(side: str) -> Agreement:
        counts = tuple(record[f"{side}_counts"] for record in records)
        trees = tuple(
            Tree(own[f"{side}_merges"], own[f"{side}_losses"], own[f"{side}_weights"], {})
            for own in records
        )
        return Agreement(counts, trees, *records[0][f"{side}_flags"].tolist())

    return of_side("rows"), of_side("columns")


def _encode(records: Iterable[_Arrays]) -> bytes:
    """Save the arrays of each repeat, with its number before their names."""
    arrays = {f"{at}/{name}": own[name] for at, own in enumerate(records) for name in own}
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _decode(content: bytes) -> list[_Arrays]:
    records: dict[str, dict[str, np.ndarray]] = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        for key in arrays:
            number, name = key.split("/")
            records.setdefault(number, {})[name] = arrays[key]
    return list(records.values())
