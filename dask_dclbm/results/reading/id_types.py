"""Give the ids of a table, which a result keeps as text, the type that they have in the log."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.errors import InputError, printable
from dask_dclbm.results.format.profile import Side

if TYPE_CHECKING:
    import pandas as pd


def resolve_id_type(
    id_type: Any, side: Side, summary: Mapping[str, Any], ids: Iterable[pa.Array]
) -> Any:
    """Return the dtype that `id_type` stands for, or None for text.

    "log" means integers if all the `ids` are plain integers, unless the log stored them as text.
    """
    if not (isinstance(id_type, str) and id_type == "log"):
        return id_type
    is_text = side in summary.get("ids_stored_as_text", ())
    return None if is_text or not all(map(_are_integers, ids)) else "int64"


def with_id_type(frame: pd.DataFrame, dtype: Any, field: str = "id") -> pd.DataFrame:
    """Return `frame` with one field of text converted to `dtype`, unless that is None."""
    try:
        return frame if dtype is None else frame.astype({field: dtype})
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"The ids cannot be given the type {printable(dtype, 40)}: {printable(error, 200)}. "
            "Give id_type='log', or a dtype that holds them all."
        ) from None


def _are_integers(ids: pa.Array) -> bool:
    """Tell whether the ids come back unchanged from int64, which 007 does not."""
    try:
        return bool(pc.all(pc.equal(ids.cast(pa.int64()).cast(ids.type), ids), min_count=0).as_py())
    except pa.ArrowInvalid:
        return False
