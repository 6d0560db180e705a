"""How a log's first files were read, so that later ones match. Stores and results keep this."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dask_dclbm.readers.fields import names as naming

ROLES = ("row", "column", "weight", "time")
# Ends a warning about a value that a store of a later format would read differently.
AS_IN_FORMAT_1 = "as the release that began the store read it (--rebuild reads all the logs anew)"


@dataclass(frozen=True)
class Precedent:
    """The fields of an earlier file of the same log. The names are empty if it had no header.

    Stores keep these attributes by name.
    """

    names: Sequence[str]
    row: str
    column: str
    weight: str | None = None  # None in the records of release 0.1.0, which did not note it.
    time: str = ""
    places: Mapping[str, int] = field(default_factory=dict)  # Each role's index among `names`.
    n_spare: int = 0  # See `FieldSample.n_spare`.
    layout: str = "log"
    origin: str = ""  # The label of the file.

    def name_of(self, role: str) -> str:
        """Return the name of the field with this role, or an empty string."""
        if role == "weight" and self.weight is None:
            others = (name for name in self.names if name not in (self.row, self.column))
            return next((n for n in others if n.strip().casefold() in naming.WEIGHT_NAMES), "")
        return str(getattr(self, role))

    def is_named_by(self, header: Sequence[str]) -> bool:
        """Tell whether `header` names the same row and column."""
        wanted = {naming.plain(self.row), naming.plain(self.column)}
        return all(wanted) and wanted <= set(map(naming.plain, header))


@dataclass(frozen=True)
class Conventions:
    """How a log has been read so far.

    Attributes:
        precedent: The first file that named its fields, or else the first file.
        binding: A file with other fields is an error. A result's fields are not binding, since
            it may well be applied to another log.
        first_rules: The store was created in format 1, whose release read a few values differently.
            Such values are still read in the old way, or else refused, so that ids stay the same.
        id_forms: The ways of writing ids that have been met, on each side.
    """

    precedent: Precedent | None = None
    binding: bool = True
    first_rules: bool = False
    id_forms: Sequence[str] = ()

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Conventions":
        """Return the conventions that a manifest holds as `record`."""
        precedent = record["precedent"] and Precedent(**record["precedent"])
        return cls(**{**record, "precedent": precedent, "id_forms": tuple(record["id_forms"])})

    @classmethod
    def of_first_store(
        cls, seen: Sequence[Mapping[str, Any]], flags: Mapping[str, str]
    ) -> "Conventions":
        """Derive the conventions of a store of format 1 from its bookmarks and saved flags."""
        known = cls(first_rules=True)
        for record in seen:
            known = known.after(record.get("precedent") and Precedent(**record["precedent"]))
        if known.precedent is None:
            return known
        names = known.precedent.names
        named: dict[str, Any] = {}
        for role in flags.keys() & {"weight", "time"}:
            found = [] if flags[role] == "none" else naming.find_field(names, flags[role])
            named[role] = names[found[0]] if found else ""
        return replace(known, precedent=replace(known.precedent, **named))

    @classmethod
    def of_result(cls, summary: Mapping[str, Any]) -> "Conventions":
        """Return the fields that a result was fitted on, as a guide to the files given to it."""
        fields = summary.get("fields", {"names": []})  # Older results do not say.
        if fields["names"] is None:
            return cls()
        named: dict[str, Any] = {role: fields.get(role) or "" for role in ROLES}
        places = fields.get("places") or {}
        return cls(Precedent(fields["names"], **named, places=places), binding=False)

    def describe(self) -> dict[str, Any]:
        """Return the `fields` of a result's summary."""
        earlier = self.precedent
        if earlier is None:
            return dict.fromkeys([*ROLES, "names", "places"])
        named = {role: naming.untyped(earlier.name_of(role)) or None for role in ROLES}
        return named | {"names": list(earlier.names), "places": dict(earlier.places)}

    def after(self, precedent: Precedent | None) -> "Conventions":
        """Return the conventions once a file with these fields has been read."""
        own = self.precedent if self.binding else None
        if precedent is None or (own and (own.row or not precedent.row)):
            return self
        return replace(self, precedent=precedent, binding=True)
