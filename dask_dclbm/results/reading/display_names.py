"""Display names for ids, from a table that may be too large to hold."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.options.reading import ReadOptions
from dask_dclbm.results.format.profile import Side

if TYPE_CHECKING:
    import pandas as pd

    from dask_dclbm.readers.events import Events

NameSource: TypeAlias = "Names | files.PathLike | pd.DataFrame | pd.Series | Mapping[Any, str]"

# A table of names is read as a log of (id, name) pairs, in any format and dialect of a log.
_BY_FIELD_NAME = ReadOptions(row="id", column="name", weight="none", layout="log")
# There is no need to detect a header: read as a pair, it only names an id that no member has.
_BY_POSITION = ReadOptions(row=1, column=2, weight="none", layout="log", header=False)
_NAME_FIELDS = ("name", "title", "description")


@dataclass(frozen=True, eq=False)
class Names:
    """A table of ids and their display names, known to be readable."""

    table: str | pd.DataFrame
    options: ReadOptions

    def of_side(
        self, ids: Sequence[str], side: Side, summary: Mapping[str, Any]
    ) -> list[str | None]:
        """Do what `of` does. If that names no id, try the table's field that the log has too.

        So an order log that describes its products can serve as the table of their names.
        Its lines may disagree, so the commonest name counts.
        """
        found, field = self.of(ids), summary.get("fields", {}).get(side[:-1])
        for name_field in _NAME_FIELDS if field else ():
            if not any(found):
                with suppress(InputError):
                    options = replace(_BY_FIELD_NAME, row=field, column=name_field)
                    found = replace(self, options=options).of(ids, commonest=True)
        return found

    def of(self, ids: Sequence[str], commonest: bool = False) -> list[str | None]:
        """Return the name of each id: the first or the `commonest` that the table has, or None."""
        from dask_dclbm.readers.plan import plan_reading

        wanted = pa.array(ids, pa.string())
        found: defaultdict[str, Counter[str]] = defaultdict(Counter)

        def keep(events: Events) -> None:
            keys = events.rows.cast(pa.string())
            pairs = pa.table({"id": keys, "name": events.columns}).filter(pc.is_in(keys, wanted))
            counted = pairs.group_by(["id", "name"], use_threads=False).aggregate(
                [([], "count_all")]
            )
            for line in counted.to_pylist():
                if commonest or line["id"] not in found:
                    found[line["id"]][str(line["name"])] += line["count_all"]

        plan = plan_reading([self.table], self.options)
        plan.finish([piece.read(keep) for piece in plan.pieces])
        return [found[key].most_common(1)[0][0] if key in found else None for key in ids]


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
