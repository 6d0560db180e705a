"""The data files of a result, each checked against its checksum as it is read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_dclbm import files
from dask_dclbm.errors import InputError
from dask_dclbm.model.repeats.agreement import Agreement
from dask_dclbm.model.repeats.repeat import Repeats
from dask_dclbm.results.format import file_names
from dask_dclbm.results.format.attribute_counts import AttributeCounts, decode_attribute_counts
from dask_dclbm.results.format.checksums import read_checked
from dask_dclbm.results.format.labels import decode_parquet
from dask_dclbm.results.format.model_file import SavedModel, decode_model
from dask_dclbm.results.format.profile import Side, check_side
from dask_dclbm.results.format.reach import Favourites, Reach
from dask_dclbm.results.format.repeats import decode_agreements, decode_repeats
from dask_dclbm.results.reading.parts import Part


@dataclass(frozen=True, eq=False)
class Contents:
    """A result's folder, and the digest of each data file by its path relative to that folder.

    An `entry` is a name at the top of the folder: one file, or a folder such as rows.parquet.
    """

    folder: str
    digests: Mapping[str, str]

    def read(self, name: str) -> bytes:
        """Return the content of one file."""
        return read_checked(self.folder, name, self.digests.get(name))

    def names(self, entry: str) -> list[str]:
        """Return the relative paths of an entry's files, in order."""
        return file_names.files_of(entry, self.digests)

    def locations(self) -> list[str]:
        """Return the location of every data file."""
        return [files.join(self.folder, name) for name in self.digests]

    def read_folder(self, entry: str) -> Iterator[tuple[str, bytes]]:
        """Yield each file of an entry: its path within the entry, and its content."""
        return ((name.partition("/")[2], self.read(name)) for name in self.names(entry))

    def model(self, entry: str) -> SavedModel:
        """Read the model that is saved in an entry."""
        return decode_model(dict(self.read_folder(entry)))

    def tables(self, entry: str, fields: list[str] | None = None) -> Iterator[pa.Table]:
        """Yield the parts of a Parquet table, or some of its `fields`, one part at a time."""
        return (decode_parquet(self.read(name), fields) for name in self.names(entry))

    def parts(self, *entries: str, convert: Callable[..., pa.Table] | None = None) -> list[Part]:
        """Return the parts of a table, which `convert` may make from those of several entries."""
        aligned = zip(*map(self.names, entries), strict=True)
        checked = (tuple((name, self.digests[name]) for name in names) for names in aligned)
        return [Part(self.folder, own, convert) for own in checked]

    @cached_property
    def agreements(self) -> tuple[Agreement, Agreement] | None:
        """How the repeats divide the clusters of the rows and of the columns, if there are any."""
        if file_names.AGREEMENT not in self.digests:
            return None
        return decode_agreements(self.read(file_names.AGREEMENT))

    @cached_property
    def attribute_counts(self) -> dict[Side, AttributeCounts]:
        """The counts of the attributes' values, for each side that has attributes."""
        if file_names.ATTRIBUTES not in self.digests:
            return {}
        return decode_attribute_counts(self.read(file_names.ATTRIBUTES))

    @cached_property
    def reach(self) -> Reach | None:
        """The reach of columns in the clusters that were fitted. Earlier releases counted none."""
        if file_names.REACH not in self.digests:
            return None
        return Reach.decode(self.read(file_names.REACH))

    def favourites(self, summary: Mapping[str, Any]) -> Favourites | None:
        """Return the favourite columns of this result's own row clusters, be it a fit or a cut."""
        if self.reach and "cut" in summary:
            return Favourites(self.reach.regrouped(np.array(summary["cut"]["row_groups"])))
        return Favourites(self.reach) if self.reach else None

    def repeats(self, summary: Mapping[str, Any]) -> Repeats | None:
        """Read the repeats, if there are any."""
        if not self.agreements:
            return None
        fits, record = decode_repeats(self.read(file_names.REPEATS)), summary["stability"]
        return Repeats(fits, self.agreements, record["searched"], record["changed_share"])

    def label_field(self, side: Side, field: str = "cluster") -> np.ndarray:
        """Return one field of a side's label table, without decoding its ids."""
        return pa.concat_tables(self.tables(file_names.LABELS[side], [field]))[field].to_numpy()

    def members(self, side: Side) -> pa.Table:
        """Return each cluster's most characteristic members, best first, and then the busiest."""
        return self._members.filter(pc.field("side") == side).drop_columns("side")

    def memberships_entry(self, side: Side) -> str:
        """Return the name of a side's table of mixed memberships, or refuse if there is none."""
        check_side(side)
        if not self.names(file_names.MEMBERSHIPS[side]):
            raise InputError(
                f"The result at {files.shown(self.folder)} has no mixed memberships. Fit with "
                "`memberships=True`, or give that to `predict` for some rows."
            )
        return file_names.MEMBERSHIPS[side]

    @cached_property
    def _members(self) -> pa.Table:
        return decode_parquet(self.read(file_names.MEMBERS))
