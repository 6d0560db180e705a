"""Read and check a table of names for clusters."""

from __future__ import annotations

import os
import re
from typing import Any

import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.results.format.cluster_names import ClusterName
from dask_dclbm.results.format.profile import Side
from dask_dclbm.tables import unguarded

_FIELDS = ("side", "n_clusters", "cluster", "name")
_SIDES: dict[str, Side] = {"row": "rows", "rows": "rows", "column": "columns", "columns": "columns"}


def read_cluster_names(source: Any) -> tuple[ClusterName, ...]:
    """Return the names in a file or a table of side, n_clusters, cluster and name.

    Lines with an empty name are passed over, so a table may list clusters that are yet to be named.
    """
    if source is None:
        return ()
    is_file = isinstance(source, str | os.PathLike)
    try:
        found: dict[tuple[Side, int | None, int], ClusterName] = {}
        for line in _lines(os.fspath(source) if is_file else source):
            if line["name"]:
                new = _checked(line)
                old = found.setdefault((new.side, new.n_clusters, new.cluster), new)
                if old != new:
                    raise InputError(
                        f"{new.side[:-1]} cluster {new.cluster} is named both "
                        f"'{printable(old.name, 60)}' and '{printable(new.name, 60)}'. Keep one."
                    )
    except InputError as error:
        where = f" in {files.shown(source)}" if is_file else ""
        error.args = (f"Cannot use the names of --cluster-names{where}: {error}",)
        raise
    return tuple(found.values())


def _lines(source: Any) -> list[dict[str, str]]:
    from dask_dclbm.readers.events import Events
    from dask_dclbm.readers.fields.names import plain
    from dask_dclbm.readers.fields.records import RecordOptions, Records
    from dask_dclbm.readers.plan import plan_reading

    lines: list[dict[str, str]] = []

    def take(records: Events) -> None:
        given = records.fields if isinstance(records, Records) else {}
        fields = {plain(name): texts for name, texts in given.items()}
        if missing := [name for name in _FIELDS if plain(name) not in fields]:
            raise InputError(
                f"it has no field '{missing[0]}'. Give a table of {', '.join(_FIELDS)}."
            )
        table = {name: fields[plain(name)] for name in _FIELDS}
        if isinstance(source, str):  # The report saves names so that a spreadsheet runs none.
            table["name"] = unguarded(table["name"])
        lines.extend(pa.table(table).to_pylist())

    plan = plan_reading([source], RecordOptions(has_ids=False), may_have_no_events=True)
    plan.finish([piece.read(take) for piece in plan.pieces])
    return lines


def _checked(line: dict[str, str]) -> ClusterName:
    def number(field: str, least: int) -> int:
        if not re.fullmatch(r"\d{1,9}(\.0*)?", line[field], re.ASCII) or float(line[field]) < least:
            raise refusal(field, f"a whole number from {least}")
        return int(float(line[field]))

    def refusal(field: str, wanted: str) -> InputError:
        found, name = printable(line[field], 40), printable(line["name"], 60)
        return InputError(f"the {field} of '{name}' is '{found}'. Give {wanted}.")

    if (side := _SIDES.get(line["side"].lower())) is None:
        raise refusal("side", "rows or columns")
    size = number("n_clusters", 1) if line["n_clusters"] else None
    return ClusterName(side, size, number("cluster", 0), line["name"])
