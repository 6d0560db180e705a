"""Which field of a log is the row, the column, the weight and the time."""

from collections.abc import Sequence
from dataclasses import dataclass

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.fields import names as usual
from dask_dclbm.readers.fields.times import looks_like_time
from dask_dclbm.readers.options import ReadOptions
from dask_dclbm.readers.sources.content import InputFile

_LISTED = 20
_TELLING_VALUES = 30


@dataclass(frozen=True)
class FieldSample:
    """The fields of a table and their first values, as text."""

    names: list[str]  # Empty strings where there is no header.
    values: list[list[str]]  # For each field.
    has_header: bool = True


@dataclass(frozen=True)
class Precedent:
    """The fields of an earlier file of the same log. Names are empty if it had no header."""

    names: Sequence[str]
    row: str
    column: str

    def is_named_by(self, header: Sequence[str]) -> bool:
        """Tell whether `header` names the same row and column."""
        wanted = {usual.plain(self.row), usual.plain(self.column)}
        return all(wanted) and wanted <= set(map(usual.plain, header))


@dataclass(frozen=True)
class Request:
    """What a file is inspected with."""

    file: InputFile
    options: ReadOptions
    precedent: Precedent | None = None
    hold_last_line: bool = False  # A last line without an end may still be being written.


@dataclass(frozen=True)
class Fields:
    """The role of each field. Indices from `n_stored` on are keys of partition folders."""

    names: tuple[str, ...]
    n_stored: int
    row: int
    column: int
    weight: int | None = None
    time: int | None = None

    @property
    def roles(self) -> dict[str, int]:
        """The index of each field that is used, by its role."""
        roles = {"row": self.row, "column": self.column, "weight": self.weight, "time": self.time}
        return {role: index for role, index in roles.items() if index is not None}

    @property
    def stored(self) -> list[int]:
        """The fields to read from the file."""
        return sorted(index for index in self.roles.values() if index < self.n_stored)

    def describe(self) -> str:
        """Return which fields are used and which are not."""
        used = [f"{role} = {_title(self.names, index)}" for role, index in self.roles.items()]
        text = ", ".join(used) + ("; each line counts 1" if self.weight is None else "")
        unused = [i for i in range(len(self.names)) if i not in self.roles.values()]
        if unused:
            hint = " (--weight makes one the weight)" if self.weight is None else ""
            text += f". Not used: {_listing(self.names, unused)}{hint}"
        return text


def choose_fields(sample: FieldSample, request: Request) -> Fields:
    """Return the role of each field, or raise an error that lists the fields and the flags."""
    keys = {key: value for key, value in request.file.partition if key not in sample.names}
    names = [*sample.names, *keys]
    values = [*sample.values, *([value] for value in keys.values())]
    roles = _flagged(names, request)
    if request.options.weight is None:
        weights = [i for i, n in enumerate(names) if usual.is_weight(n) and i not in roles.values()]
        if len(weights) > 1:
            raise _unclear(names, request, "is the weight", "--weight")
        roles.update(("weight", index) for index in weights)
    free = [
        index
        for index, name in enumerate(names)
        if index not in roles.values() and _may_be_id(name, values[index], sample.has_header)
    ]
    for role in ("row", "column"):
        name = getattr(request.precedent, role, "")
        same = [i for i in free if name and usual.plain(names[i]) == usual.plain(name)]
        if role not in roles and len(same) == 1:
            roles[role] = same[0]
            free.remove(same[0])
    missing = [role for role in ("row", "column") if role not in roles]
    chosen = _choose_ids(missing, free, names, sample)
    if chosen is None:
        flags = " and ".join(f"--{role}" for role in missing)
        raise _unclear(names, request, "is the " + " and which the ".join(missing), flags)
    return Fields(tuple(names), len(sample.names), **roles, **chosen)


def find_field(names: Sequence[str], wanted: str | int) -> list[int]:
    """Return the fields that a flag could mean: by exact name, by position, or by a loose name."""
    text = str(wanted).strip()
    exact = [] if isinstance(wanted, int) else [i for i, n in enumerate(names) if n == text]
    if exact or (text.isascii() and text.isdigit()):
        return exact or [index for index in [int(text) - 1] if 0 <= index < len(names)]
    return [i for i, name in enumerate(names) if usual.plain(name) == usual.plain(text) != ""]


def _flagged(names: list[str], request: Request) -> dict[str, int]:
    roles: dict[str, int] = {}
    for role in ("row", "column", "weight", "time"):
        wanted = getattr(request.options, role)
        if wanted is None or (role == "weight" and wanted == "none"):
            continue
        found = find_field(names, wanted)
        flag = f"--{role} '{printable(wanted, 60)}'"
        if len(found) != 1:
            raise InputError(
                f"{request.file.label} has {'more than one' if found else 'no'} field for {flag}. "
                f"Its fields are {_listing(names, range(len(names)))}. "
                "Give one of them, by name or by position from 1."
            )
        for other, index in roles.items():
            if index == found[0]:
                raise InputError(f"{flag} is the same field as --{other}. Give two different ones.")
        roles[role] = found[0]
    return roles


def _may_be_id(name: str, values: list[str], has_header: bool) -> bool:
    filled = [value for value in values if value][:_TELLING_VALUES]
    if filled and sum(map(looks_like_time, filled)) > 0.8 * len(filled):
        return False
    if usual.is_time(name) and all(value[0].isdigit() for value in filled):
        return False
    is_index = name.startswith(("__index_level_", "__null_dask_index", "Unnamed: "))
    return not (is_index or usual.is_weight(name) or (has_header and not name))


def _choose_ids(
    missing: list[str], free: list[int], names: list[str], sample: FieldSample
) -> dict[str, int] | None:
    stored = [index for index in free if index < len(sample.names)]
    in_order = len(stored) == len(missing) or (len(stored) > len(missing) and not sample.has_header)
    by_name = {role: _usual_field(role, free, names) for role in missing}
    # A partition key has lost its place among the fields, so only its name can give it a role.
    keyed = any(index not in (None, *stored) for index in by_name.values())
    if None not in by_name.values() and (keyed or not in_order):
        return {role: index for role, index in by_name.items() if index is not None}
    if in_order or len(free) == len(missing) == 1:
        return dict(zip(missing, stored or free, strict=False))
    return None


def _usual_field(role: str, free: list[int], names: list[str]) -> int | None:
    vocabulary = usual.ROW_NAMES if role == "row" else usual.COLUMN_NAMES
    found = [index for index in free if usual.stem(names[index]) in vocabulary]
    found = [index for index in found if usual.stem(names[index]) not in usual.WEAK_NAMES] or found
    if len({usual.stem(names[index]) for index in found}) == 1:  # user_id beside user_name.
        found = [index for index in found if usual.plain(names[index]).endswith("id")] or found
    return found[0] if len(found) == 1 else None


def _unclear(names: list[str], request: Request, question: str, flags: str) -> InputError:
    return InputError(
        f"{request.file.label}: cannot tell which field {question}. Its fields are "
        f"{_listing(names, range(len(names)))}; one of dates or times is not taken as an id. "
        f"Give {flags}, by name or by position from 1, or --layout wide if this is a matrix "
        "with a name for each row and column."
    )


def _title(names: Sequence[str], index: int) -> str:
    return f"'{printable(names[index], 60)}'" if names[index] else f"field {index + 1}"


def _listing(names: Sequence[str], indices: Sequence[int]) -> str:
    more = f" and {len(indices) - _LISTED:,} more" if len(indices) > _LISTED else ""
    return ", ".join(_title(names, index) for index in indices[:_LISTED]) + more
