"""What the names of fields usually mean."""

import re
import unicodedata
from functools import lru_cache

_ROW = """user customer client visitor member account person player listener viewer reader buyer
    shopper subscriber reviewer patient student author session basket order cookie device
    document doc message row source src from sender u uid cust"""
_COLUMN = """item product movie film article song track artist album book game app page url video
    show sku asin isbn ad tag word term token feature gene business venue content category
    column col target dst dest destination to receiver recipient i iid pid"""
# Not the row or the column when a plainer name stands beside them.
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
_SUFFIXES = ("id", "idx", "index", "key", "name", "no", "number", "code", "uuid", "s")


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """Return the lower-case words of a name such as `userId`, `User ID` or `user_id`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return tuple(re.findall(r"[^\W_]+", spaced.casefold()))


def plain(name: str) -> str:
    """Return `name` without its case, spaces and punctuation."""
    return "".join(words(name))


def stem(name: str) -> str:
    """Return the thing that a field names: `user` for `userId` and for `user_name`."""
    whole = plain(name)
    stems = [whole, *(whole.removesuffix(end) for end in _SUFFIXES), whole.removeprefix("id")]
    return next((word for word in stems if word in _HEADER_WORDS), whole)


def is_weight(name: str) -> bool:
    """Tell whether a field is the weight unless a flag says otherwise."""
    return name.strip().casefold() in WEIGHT_NAMES


def is_time(name: str) -> bool:
    """Tell whether `name` is one like `timestamp`, `event_time` or `createdAt`."""
    parts = words(name)
    return bool(parts) and (parts[-1] in _TIME_NAMES or "timestamp" in "".join(parts))


def is_usual(name: str) -> bool:
    """Tell whether `name` is a word that headers often hold."""
    return stem(name) in _HEADER_WORDS or (is_time(name) and not re.search(r"\d", name))


def name_both_sides(names: list[str]) -> bool:
    """Tell whether `names` hold a usual name for the rows and one for the columns."""
    stems = set(map(stem, names))
    return bool(stems & ROW_NAMES and stems & COLUMN_NAMES)
