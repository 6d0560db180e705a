"""What the names of fields usually mean."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

_ROW = """user customer client visitor member account person player listener viewer reader buyer
    shopper subscriber reviewer patient student author session basket order cookie device
    document doc message row source src from sender u uid cust"""
_COLUMN = """item product movie film article song track artist album book game app page url video
    show sku asin isbn ad tag word term token feature gene business venue content category
    column col target dst dest destination to receiver recipient i iid pid"""
# These names are chosen for the row or the column only if no other usual name is present.
_WEAK = """session basket order cookie device source src from message author category tag page url
    content target to dest destination account"""
_TIME = "time timestamp date datetime ts epoch when at created updated day"
_OTHER = """id key name title type event action value rating score price amount quantity qty plays
    clicks views index node who what label"""

WEIGHT_NAMES = ("count", "weight")
ROW_NAMES = frozenset(_ROW.split())
COLUMN_NAMES = frozenset(_COLUMN.split())
WEAK_NAMES = frozenset(_WEAK.split())
_TIME_NAMES = frozenset(_TIME.split())
_HEADER_WORDS = {*WEIGHT_NAMES, *ROW_NAMES, *COLUMN_NAMES, *_TIME_NAMES, *_OTHER.split()}
_ID_WORDS = ("id", "idx", "index", "key", "name", "no", "number", "code", "uuid")
_SUFFIXES = (*_ID_WORDS, "s", "ids", "sid", "list")
# As RecBole, Neo4j and others write the type of a field after its name.
_TYPE = re.compile(
    r"(?<=\S) *: *(?:token|u?int|integer|(?:big|small)int|long|short|float|double|decimal|number"
    r"|numeric|str|string|text|chararray|varchar|bool|boolean|date|datetime|timestamp)"
    r"\d*(?:_seq|\([\d, ]*\))?\s*$",
    re.IGNORECASE,
)


def untyped(name: str) -> str:
    """Return `user_id` for `user_id:token`."""
    return _TYPE.sub("", name)


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """Return the lower-case words of a name such as `userId`, `User ID` or `user_id`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", untyped(name)))
    return tuple(re.findall(r"[^\W_]+", spaced.casefold()))


def plain(name: str) -> str:
    """Return `name` in lower case, without spaces or punctuation."""
    return "".join(words(name))


def stem(name: str) -> str:
    """Return the thing that a field names: `user` for `userId` and for `user_name`."""
    whole = plain(name)
    stems = [whole, *(whole.removesuffix(end) for end in _SUFFIXES), whole.removeprefix("id")]
    return next((word for word in stems if word in _HEADER_WORDS), whole)


def is_weight(name: str) -> bool:
    """Tell whether a field is the weight unless a flag says otherwise."""
    return untyped(name).strip().casefold() in WEIGHT_NAMES


def is_time(name: str) -> bool:
    """Tell whether `name` is one like `timestamp`, `event_time` or `createdAt`."""
    parts = words(name)
    return bool(parts) and (parts[-1] in _TIME_NAMES or "timestamp" in "".join(parts))


def is_id(name: str) -> bool:
    """Tell whether a name such as `item` or `part_no` marks ids, whatever the values look like."""
    parts = words(name)
    if stem(name) in (ROW_NAMES | COLUMN_NAMES) - WEAK_NAMES:
        return True
    return len(parts) > 0 and parts[-1] in _ID_WORDS and _TIME_NAMES.isdisjoint(parts)


def is_usual(name: str) -> bool:
    """Tell whether `name` is a word that headers often hold."""
    return stem(name) in _HEADER_WORDS or (is_time(name) and not re.search(r"\d", name))


def name_both_sides(names: list[str]) -> bool:
    """Tell whether `names` hold a usual name for the rows and one for the columns."""
    stems = set(map(stem, names))
    return bool(stems & ROW_NAMES and stems & COLUMN_NAMES)


def find_field(names: Sequence[str], wanted: str | int) -> list[int]:
    """Return the fields that a flag could mean: by exact name, by position, or by a loose name."""
    text = str(wanted).strip()
    exact = [] if isinstance(wanted, int) else [i for i, n in enumerate(names) if n == text]
    if exact or (text.isascii() and text.isdigit()):
        return exact or [index for index in [int(text) - 1] if 0 <= index < len(names)]
    return find_named(names, text)


def find_named(names: Sequence[str], wanted: str) -> list[int]:
    """Return the fields of exactly this name, or else those that differ in case or punctuation."""
    exact = [index for index, name in enumerate(names) if name == wanted != ""]
    return exact or [i for i, name in enumerate(names) if plain(name) == plain(wanted) != ""]
