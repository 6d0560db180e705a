"""Which field of a log is the row, the column, the weight and the time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.fields import names as naming
from dask_dclbm.readers.fields.conventions import ROLES, Precedent
from dask_dclbm.readers.fields.request import FieldSample, Request
from dask_dclbm.readers.fields.times import looks_like_time

_SIDES = ("row", "column")
_MAX_LISTED = 20
_SAMPLED_VALUES = 30


class UnclearIdsError(InputError):
    """Nothing shows which fields are the row and the column. The table may be no log at all."""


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
        return sorted(index for index in self.roles.values() if 0 <= index < self.n_stored)

    def describe(self) -> str:
        """Return which fields are used and which are not."""
        used = [f"{role} = {_title(self.names, index)}" for role, index in self.roles.items()]
        text = ", ".join(used) + ("; each line counts 1" if self.weight is None else "")
        unused = [i for i in range(len(self.names)) if i not in self.roles.values()]
        if unused:
            hint = " (--weight makes one the weight)" if self.weight is None else ""
            text += f". Not used: {_listing(self.names, unused)}{hint}"
        return text


def choose_fields(sample: FieldSample, request: Request) -> tuple[Fields, list[str]]:
    """Return the role of each field, and warnings about the choice.

    Flags decide first, then the log's other files, then usual names, and last the position.
    """
    choice = _RoleAssignment(sample, request)
    choice.follow_flags()
    if request.precedent:
        choice.follow_precedent(request.precedent)
    choice.guess_weight()
    choice.guess_ids()
    return Fields(tuple(choice.names), len(sample.names), **choice.roles), choice.warnings


class _RoleAssignment:
    """The roles assigned so far. Each step assigns only roles that are still open."""

    def __init__(self, sample: FieldSample, request: Request) -> None:
        keys = {key: value for key, value in request.file.partition if key not in sample.names}
        self.names = [*sample.names, *keys]
        self.roles: dict[str, int] = {}
        self.warnings: list[str] = []
        self._values = [*sample.values, *([value] for value in keys.values())]
        self._sample, self._request = sample, request
        self._others = "the log's other files" if request.conventions.binding else "the fit"

    def follow_flags(self) -> None:
        for role in ROLES:
            wanted = getattr(self._request.options, role)
            if wanted is None or (role == "weight" and wanted == "none"):
                continue
            found = naming.find_field(self.names, wanted)
            flag = f"--{role} '{printable(wanted, 60)}'"
            if len(found) != 1:
                raise InputError(
                    f"{self._request.file.label} has {'more than one' if found else 'no'} field "
                    f"for {flag}. {self._all_fields}. Give one of them, by name or by position "
                    "from 1."
                )
            for other, index in self.roles.items():
                if index == found[0]:
                    raise InputError(
                        f"{flag} is the same field as --{other}. Give two different ones."
                    )
            self.roles[role] = found[0]

    def follow_precedent(self, earlier: Precedent) -> None:
        """Give each field the role that it has in the log's other files."""
        self._check_flags_against(earlier)
        options, lacking = self._request.options, []
        for role in [role for role in (*_SIDES, "weight") if getattr(options, role) is None]:
            found = self._find(earlier, role)
            if found is not None and not found:
                lacking.append(role)
            elif found and len(found) == 1 and found[0] not in self.roles.values():
                self.roles[role] = found[0]
        if lacking:
            self._handle_missing(lacking, earlier)

    def guess_weight(self) -> None:
        if self._request.options.weight is not None or "weight" in self.roles:
            return
        # A field that earlier files had and did not use as the weight is not the weight here.
        unused = self._request.precedent.names if self._request.precedent else []
        weights = [
            index
            for index in self._free
            if naming.is_weight(self.names[index]) and self.names[index] not in unused
        ]
        if len(weights) > 1:
            raise InputError(self._unclear("is the weight", "--weight"))
        self.roles.update(("weight", index) for index in weights)

    def guess_ids(self) -> None:
        missing = [role for role in _SIDES if role not in self.roles]
        if not missing:
            return
        free = self._without_lists([i for i in self._free if self._may_be_id(i)], len(missing))
        dated = [index for index in free if self._looks_dated(index)]
        if len(free) == len(missing):  # No other field could take the place of a doubtful one.
            dated = [index for index in dated if self._has_years(index)]
        free = [index for index in free if index not in dated]
        stored = [index for index in free if index < len(self._sample.names)]
        spare = len(stored) - len(missing)
        in_order = spare == 0 or (spare > 0 and not self._sample.has_header)
        by_position = dict(zip(missing, stored or free, strict=False))
        named = {role: _usual_field(role, free, self.names) for role in missing}
        by_name = {role: index for role, index in named.items() if index is not None}
        if len(by_name) == len(missing):
            swapped = spare == 0 and by_name != by_position and set(stored) == {*by_name.values()}
            self.roles |= by_position if swapped and self._must_keep_order() else by_name
        elif in_order or len(free) == len(missing) == 1:
            self.roles |= by_position
            self._check_position(dated, by_name)
        else:
            raise self._unclear_ids(missing)

    @property
    def _free(self) -> list[int]:
        return [index for index in range(len(self.names)) if index not in self.roles.values()]

    @property
    def _all_fields(self) -> str:
        return f"Its fields are {_listing(self.names, range(len(self.names)))}"

    def _find(self, earlier: Precedent, role: str) -> list[int] | None:
        """Return the fields that match a role of an earlier file, or None if it gives no hint."""
        if name := earlier.name_of(role):
            return naming.find_named(self.names, name)
        has_clear_names = naming.name_both_sides(self.names) or not earlier.places
        if earlier.row or (self._sample.has_header and has_clear_names):
            return None
        n_fields, place = len(self._sample.names), earlier.places.get(role)
        widths = range(len(earlier.names), len(earlier.names) + earlier.n_spare + 1)
        if earlier.layout == "lists" or (
            earlier.places and {*widths}.isdisjoint(self._sample.widths)
        ):
            return None if role == "weight" and place is None else []
        return [place] if place is not None and place < n_fields else None

    def _handle_missing(self, lacking: list[str], earlier: Precedent) -> None:
        """Refuse a file that lacks expected fields. Only warn if it is another log for a result."""
        source = earlier.origin or self._others
        flags = " and ".join(f"--{role}" for role in lacking)
        if earlier.layout == "lists":
            lack, flags = f"is not read with --layout lists, as {source} was", "--layout log"
        elif earlier.row:
            wanted = (f"the {role} '{printable(earlier.name_of(role), 60)}'" for role in lacking)
            lack = f"lacks {' and '.join(wanted)} of {source}"
        else:
            lack = f"does not have the {len(earlier.names)} fields of {source}"
        if earlier.layout == "lists" and self._request.options.layout:
            return
        sides = [role for role in _SIDES if role in lacking]
        renamed = len(sides) != 1 or _usual_field(sides[0], self._free, self.names) is not None
        if self._request.conventions.binding or not renamed:
            none = " (--weight none counts each line once)" * ("weight" in lacking)
            raise InputError(
                f"{self._request.file.label} {lack}. {self._all_fields}. If it is no part of the "
                f"log, leave it out of the sources. If it is, read it on its own with {flags}"
                f"{none}."
            )
        self.warnings.append(f"It {lack}, so it is read by its own fields (see {flags}).")

    def _check_flags_against(self, earlier: Precedent) -> None:
        """Warn if a position given by a flag now means the other side, as after a reordering."""
        for role, other in (_SIDES, _SIDES[::-1]):
            by_position = str(getattr(self._request.options, role)).isdigit()
            if by_position and self.roles[role] in naming.find_named(
                self.names, earlier.name_of(other)
            ):
                self.warnings.append(
                    f"--{role} {self.roles[role] + 1} is {_title(self.names, self.roles[role])}, "
                    f"which is the {other} in {self._others}. Give the fields by name."
                )

    def _must_keep_order(self) -> bool:
        """Tell whether two fields stay in their order although their names say otherwise."""
        earlier = self._request.precedent
        if earlier is None or earlier.row:
            return False
        if earlier.places.get("row", 0) > earlier.places.get("column", 1):
            return False
        doubt = f"its header names the column before the row, and {self._others} went by position"
        if self._request.conventions.binding:
            raise InputError(
                f"{self._request.file.label}: {doubt}. {self._all_fields}. Give --row and --column."
            )
        self.warnings.append(f"Read in order, though {doubt} (see --row and --column).")
        return True

    def _check_position(self, dated: list[int], by_name: dict[str, int]) -> None:
        """Warn or refuse if the ids were chosen by position and other evidence disagrees."""
        last = max(self.roles[side] for side in _SIDES)
        for index in dated:
            leading = index == 0 or self._looks_dated(index - 1)
            if index > last and not self._sample.has_header:
                continue
            if not (leading or self._has_years(index)):
                raise self._unclear_ids(_SIDES)
            if not (self._has_years(index) and (leading or ":" in self._filled(index)[0])):
                self.warnings.append(
                    f"The values of {_title(self.names, index)} look like dates or times, so it "
                    "is not taken as an id (see --row and --column)."
                )
        for role, index in by_name.items():
            name = naming.stem(self.names[index])
            opposite = self.roles[_SIDES[role == "row"]] == index
            alone = naming.stem(self.names[self.roles[role]]) not in naming.WEAK_NAMES
            if opposite and alone and len(name) > 1 and name not in naming.WEAK_NAMES:
                self.warnings.append(
                    f"The fields are taken in order, though {_title(self.names, index)} is "
                    f"usually the {role} (see --row and --column)."
                )

    def _without_lists(self, free: list[int], n_wanted: int) -> list[int]:
        """Drop the fields of lists, such as tags, unless they are needed or named as the ids."""
        single = [index for index in free if index not in self._sample.lists]
        if len(single) < n_wanted:
            return free
        plain = [name for name in (self.names[i] for i in single) if naming.is_id(name)]
        if naming.name_both_sides(plain):
            return single
        sides = naming.ROW_NAMES | naming.COLUMN_NAMES
        outer = {index: naming.stem(self.names[index].partition(".")[0]) for index in free}
        named = (index for index in free if outer[index] in sides - naming.WEAK_NAMES)
        return sorted({*single, *named})

    def _filled(self, index: int) -> list[str]:
        return [value for value in self._values[index] if value][:_SAMPLED_VALUES]

    def _may_be_id(self, index: int) -> bool:
        name = self.names[index]
        numbers = all(value[0].isdigit() for value in self._filled(index))
        if naming.is_time(name) and (numbers or self._looks_dated(index)):
            return False
        is_index = name.startswith(("__index_level_", "__null_dask_index", "Unnamed: "))
        return not (is_index or naming.is_weight(name) or (self._sample.has_header and not name))

    def _looks_dated(self, index: int) -> bool:
        filled = self._filled(index)
        dated = sum(map(looks_like_time, filled)) > 0.8 * len(filled)
        return dated and not naming.is_id(self.names[index])

    def _has_years(self, index: int) -> bool:
        """Tell dates with a four-digit year from values such as 10-11-12, which may be ids."""
        return any(re.search(r"(?<!\d)(19|20)\d\d", value) for value in self._filled(index))

    def _unclear_ids(self, missing: Sequence[str]) -> InputError:
        flags = " and ".join(f"--{role}" for role in missing)
        return UnclearIdsError(self._unclear("is the " + " and which the ".join(missing), flags))

    def _unclear(self, question: str, flags: str) -> str:
        return (
            f"{self._request.file.label}: cannot tell which field {question}. {self._all_fields}; "
            f"one of dates or times is not taken as an id. Give {flags}, by name or by position "
            "from 1."
        )


def _usual_field(role: str, free: list[int], names: list[str]) -> int | None:
    """Return the one free field with a usual name for `role`, or None if there is not just one."""
    vocabulary = naming.ROW_NAMES if role == "row" else naming.COLUMN_NAMES
    found = [index for index in free if naming.stem(names[index]) in vocabulary]
    found = [
        index for index in found if naming.stem(names[index]) not in naming.WEAK_NAMES
    ] or found
    if len({naming.stem(names[index]) for index in found}) == 1:  # user_id beside user_name.
        found = [index for index in found if naming.plain(names[index]).endswith("id")] or found
    return found[0] if len(found) == 1 else None


def _title(names: Sequence[str], index: int) -> str:
    return f"'{printable(names[index], 60)}'" if names[index] else f"field {index + 1}"


def _listing(names: Sequence[str], indices: Sequence[int]) -> str:
    more = f" and {len(indices) - _MAX_LISTED:,} more" if len(indices) > _MAX_LISTED else ""
    return ", ".join(_title(names, index) for index in indices[:_MAX_LISTED]) + more
