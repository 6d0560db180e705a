"""What to call the rows, the columns and the events: "customers" for a field `customer_id`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dask_dclbm.model.weighting import Weighting

# Words that say how a member is identified, and not what it is.
_KEY_WORDS = {"id", "ids", "idx", "index", "key", "uuid", "guid", "hash", "no", "nr", "num", "fk"}
# Other words that end in "id", such as grid, are not split.
_RUN_TOGETHER = re.compile(r"(\w{2,}[eo]r|item|movie|product|book|song|track|doc|page|session)id$")
_ENDS = {"from": "source", "src": "source", "to": "target", "dst": "target", "dest": "target"}
_SHORT_FORMS = {"col": "column", "cust": "customer", "doc": "document", "prod": "product"}
_PLURALS = {"person": "people", "child": "children"}
_WITHOUT_PLURAL = {
    "anime",
    "news",
    "series",
    "species",
    "content",
    "data",
    "media",
    "music",
    "people",
    "staff",
}
_LONGEST = 24
_COUNTS = re.compile(r"n|cnt|counts?|freq|frequency|(n_|num_)?events|event_count", re.IGNORECASE)


@dataclass(frozen=True)
class Noun:
    """A word in the singular and the plural. As text, it is the plural."""

    one: str
    many: str

    @classmethod
    def of_plural(cls, many: str) -> Noun:
        return cls(many.removesuffix("s"), many)

    def __str__(self) -> str:
        return self.many


def nouns_of(summary: Mapping[str, Any]) -> dict[str, Noun]:
    """Return the nouns for "rows", "columns" and "events".

    Those that the summary states come first, then those of the log's fields, then the defaults.
    """
    fields = summary.get("fields") or {}
    found = {f"{role}s": noun_of_field(fields.get(role) or "") for role in ("row", "column")}
    if found["rows"] == found["columns"]:
        found = {}
    found["events"] = _unit_of_weights(summary)
    found |= {key: Noun.of_plural(many) for key, many in summary.get("nouns", {}).items()}
    return {key: found.get(key) or Noun.of_plural(key) for key in ("rows", "columns", "events")}


def _unit_of_weights(summary: Mapping[str, Any]) -> Noun | None:
    """Return "units of Quantity" for weights from such a field, or None if they count events."""
    fields, transform = summary.get("fields") or {}, Weighting.of_summary(summary).transform
    field = fields.get("weight") or ("" if fields.get("names") else "weight")
    if not field or transform not in ("auto", "none") or _COUNTS.fullmatch(field):
        return None
    if field.lower() in ("weight", "value") and transform == "none":
        return None
    field = field if re.fullmatch(rf"\w[\w .()/-]{{0,{_LONGEST}}}", field) else "weight"
    return Noun(f"unit of {field}", f"units of {field}")


def noun_of_field(field: str) -> Noun | None:
    """Return what a field's name calls its members, or None unless it is made of plain words."""
    # In "event.user.id:token" the noun is the last part that is more than a key.
    for part in reversed(field.split(":")[0].split(".")):
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", part).lower()
        words = [word for word in re.split(r"[\s_#-]+", spaced) if word and word not in _KEY_WORDS]
        if words:
            break
    else:
        return None
    words[-1] = _RUN_TOGETHER.sub(r"\1", words[-1])
    words = [(_ENDS | _SHORT_FORMS).get(word, word) for word in words]
    text = " ".join(words)
    is_plain = re.fullmatch(r"([a-z]{2,} )*[a-z]{3,}", text) and len(text) <= _LONGEST
    if not is_plain or text in ("uid", "iid", "pid", "cid", "sid", "unnamed"):
        return None
    if re.search(r"[^isu]s$", text) and words[-1] not in _WITHOUT_PLURAL:
        one = re.sub(r"(?<=ss|ch|sh)es$|s$", "", re.sub(r"(?<!mov)ies$", "y", text))
        return Noun(one, text)
    return Noun(text, " ".join([*words[:-1], _plural(words[-1])]))


def _plural(word: str) -> str:
    if word in _PLURALS or word in _WITHOUT_PLURAL:
        return _PLURALS.get(word, word)
    if re.search(r"[^aeiou]y$", word):
        return f"{word[:-1]}ies"
    return f"{word}es" if word.endswith(("s", "x", "z", "ch", "sh")) else f"{word}s"
