"""Display names for ids, from a table that may be too large to hold."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.options.reading import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

    from dask_dclbm.readers.events import Events

NameSource: TypeAlias = "Names | files.PathLike | pd.DataFrame | pd.Series | Mapping[Any, str]"

# A table of names is read as a log of (id, name) pairs, in any format and dialect of a log.
_BY_FIELD_NAME = ReadOptions(row="id", column="name", weight="none", layout="log")
# There is no need to detect a header: read as a pair, it only names an id that no member has.
_BY_POSITION = ReadOptions(row=1, column=2, weight="none", layout="log", header=False)


@dataclass(frozen=True, eq=False)
class Names:
    """A table of ids and their display names, known to be readable."""

    table: str | pd.DataFrame
    options: ReadOptions

    def of(self, ids: Sequence[str]) -> list[str | None]:
        """Return the name of each id: the first that the table gives, or None."""
        from dask_dclbm.readers.plan import plan_reading

        wanted = pa.array(ids, pa.string())
        found: dict[str, str] = {}

        def keep(events: Events) -> None:
            keys = events.rows.cast(pa.string())
            matches = pc.is_in(keys, wanted)
            names = events.columns.filter(matches).to_pylist()
            for key, name in zip(keys.filter(matches).to_pylist(), names, strict=True):
                found.setdefault(key, str(name))

        plan = plan_reading([self.table], self.options)
        plan.finish([piece.read(keep) for piece in plan.pieces])
        return [found.get(key) for key in ids]


def open_names(source: NameSource) -> Names:
    """Check a file, DataFrame, Series or mapping of ids and names, without keeping its content.

    The fields called `id` and `name` are used, or else the first two.
    """
    import pandas as pd

    if isinstance(source, Names):
        return source
    table: Any = pd.Series(source) if isinstance(source, Mapping) else source
    if isinstance(table, pd.Series):
        table = pd.DataFrame({"id": table.index, "name": table.to_numpy()})
    if isinstance(table, pd.DataFrame) and (table.shape[1] == 1 or table.index.name == "id"):
        table = table.reset_index()
    is_file = isinstance(table, str | os.PathLike)
    if is_file and (os.fspath(table) == "-" or Path(table).is_fifo()):
        raise InputError("The names are read more than once, so give a file, not a pipe.")
    for options in (_BY_FIELD_NAME, _BY_POSITION):
        try:
            names = Names(os.fspath(table) if is_file else table, options)
            names.of([])
        except InputError as error:
            fault = error
        else:
            return names
    where = f" in {files.shown(table)}" if is_file else ""
    raise InputError(f"The names{where} must be a table of id and name. {fault}")
