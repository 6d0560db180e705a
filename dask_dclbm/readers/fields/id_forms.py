"""Text ids that are written in two ways, such as 1 and 1.0. They stay two ids, with a warning.

A store keeps only which forms it has met, never an id.
"""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm.errors import printable
from dask_dclbm.readers import arrays
from dask_dclbm.readers.events import Tally
from dask_dclbm.readers.fields.conventions import Conventions

# Stores keep these names, so they cannot change.
_INTEGER, _WITH_POINT = "whole numbers", "whole numbers with a point"
_COMPOSED, _DECOMPOSED = "composed Unicode (NFC)", "decomposed Unicode (NFD)"
_TYPED_TEXT = "stored as text"
_CONFLICTS = {
    (_INTEGER, _WITH_POINT): "1 and 1.0 are two ids. Write them alike; pandas adds the point to "
    "integers with gaps",
    (_COMPOSED, _DECOMPOSED): "two spellings that look the same are two ids. Normalise them alike",
}
# Only this many ids of a batch are searched, unless its bytes hint at an unusual form.
_SAMPLED_IDS = 4096
_COMBINING_ACCENT_BYTE = 0xCC  # The first of the usual combining accents, in UTF-8.


def note_integers(ids: pa.Array, side: str, tally: Tally) -> None:
    """Keep an example of the ids of an integer field."""
    _note_first(ids[:_SAMPLED_IDS].drop_null(), f"{side}: {_INTEGER}", tally)


def note_typed_text(side: str, tally: Tally) -> None:
    """Record that a format with types holds a side's ids as text, even if they are digits."""
    tally.id_forms[f"{side}: {_TYPED_TEXT}"] = ""


def sides_stored_as_text(known: Conventions) -> list[str]:
    """Return "rows" and "columns", as far as `note_typed_text` was called for them."""
    return [f"{side}s" for side in ("row", "column") if f"{side}: {_TYPED_TEXT}" in known.id_forms]


def note_numbers(text: pa.Array, may_have_points: bool, side: str, tally: Tally) -> None:
    """Keep an example of an id such as 1.0, and of one such as 1."""
    plain, with_point = f"{side}: {_INTEGER}", f"{side}: {_WITH_POINT}"
    if (
        may_have_points
        and with_point not in tally.id_forms
        and len(content := arrays.characters(text))
    ):
        ends = arrays.ends(text)
        likely = np.flatnonzero(content.take(ends - 1, mode="clip") == ord("0"))
        likely = likely[np.isin(content.take(ends[likely] - 2, mode="clip"), list(b".0"))]
        ids = text.take(arrays.from_numpy(likely))
        _note_first(ids.filter(pc.match_substring_regex(ids, r"^\d+\.0+$")), with_point, tally)
    if plain not in tally.id_forms:
        ids = text if with_point in tally.id_forms else text[:_SAMPLED_IDS]
        _note_first(ids.filter(pc.ascii_is_decimal(ids)), plain, tally)


def note_normal_forms(text: pa.Array, side: str, tally: Tally) -> None:
    """Keep an example of an id with decomposed characters, and of one with composed ones."""
    composed, decomposed = f"{side}: {_COMPOSED}", f"{side}: {_DECOMPOSED}"
    if decomposed not in tally.id_forms:
        has_accents = (arrays.characters(text) == _COMBINING_ACCENT_BYTE).any()
        _note_other_than("NFC", text if has_accents else text[:_SAMPLED_IDS], decomposed, tally)
    if composed not in tally.id_forms:
        ids = text if decomposed in tally.id_forms else text[:_SAMPLED_IDS]
        _note_other_than("NFD", ids, composed, tally)


def mixed_id_forms(
    known: Conventions, tallies: Sequence[tuple[str, Tally]]
) -> tuple[Conventions, list[str]]:
    """Add the forms in each file's tally to those `known`, and warn where two conflict."""
    found: dict[str, str] = {}
    for label, tally in tallies:
        for form, example in tally.id_forms.items():
            found.setdefault(form, f"'{printable(example, 40)}' in {label}")
    met, warnings = {*known.id_forms, *found}, []
    for side in ("row", "column"):
        for conflict, remedy in _CONFLICTS.items():
            forms = {f"{side}: {name}": name for name in conflict}
            if forms.keys() <= met and forms.keys() & found.keys():
                first, second = (
                    f"{name} ({found.get(form, 'read before')})" for form, name in forms.items()
                )
                warnings.append(
                    f"Among the {side} ids are both {first} and {second}. Text ids stay as "
                    f"written, so {remedy}."
                )
    return replace(known, id_forms=tuple(sorted(met))), warnings


def _note_first(found: pa.Array, form: str, tally: Tally) -> None:
    if len(found):
        tally.id_forms.setdefault(form, arrays.value_at(found, 0))


def _note_other_than(normal: Literal["NFC", "NFD"], ids: pa.Array, form: str, tally: Tally) -> None:
    if not unicodedata.is_normalized(normal, arrays.to_text(arrays.characters(ids).tobytes())):
        for start in range(0, len(ids), _SAMPLED_IDS):
            for text in filter(None, ids[start : start + _SAMPLED_IDS].to_pylist()):
                if not unicodedata.is_normalized(normal, text):
                    tally.id_forms[form] = text
                    return
