"""The files of a result that is being written, with their checksums."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import chain, filterfalse
from typing import IO, Any

import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.model.repeats.repeat import Repeats
from dask_dclbm.results.format import file_names, labels
from dask_dclbm.results.format.attribute_counts import AttributeCounts, encode_attribute_counts
from dask_dclbm.results.format.checksums import (
    HashingWriter,
    digest_of,
    digest_of_file,
    encode_listing,
)
from dask_dclbm.results.format.drafts import files_below
from dask_dclbm.results.format.levels import Trees, encode_trees
from dask_dclbm.results.format.model_file import SavedModel, encode_model
from dask_dclbm.results.format.profile import Side
from dask_dclbm.results.format.repeats import encode_agreements, encode_repeats
from dask_dclbm.results.format.summary import encode_summary
from dask_dclbm.tables import write_table


@dataclass(frozen=True)
class Draft:
    """A folder that is being written, and the digests of the files written through this object."""

    location: str
    digests: dict[str, str] = field(default_factory=dict)

    def write(self, name: str, content: bytes) -> None:
        files.write_atomically(files.join(self.location, name), content)
        self.digests[name] = digest_of(content)

    def write_part(self, table: str, position: int, part: pa.Table) -> None:
        """Write one part of a table that is a folder of Parquet files."""
        self.write(f"{table}/{file_names.part_name(position)}", labels.encode_parquet(part))

    def write_large_table(self, name: str, table: pa.Table) -> None:
        """Write a table as Parquet, without holding the file's content in memory."""

        def write(file: IO[bytes]) -> str:
            with HashingWriter(file) as hashing:
                labels.write_parquet(table, hashing)
                return hashing.digest

        self.digests[name] = files.write_with(files.join(self.location, name), write)

    def write_model(self, saved: SavedModel, trees: Trees) -> None:
        for name, content in encode_model(saved).items():
            self.write(f"{file_names.MODEL}/{name}", content)
        self.write(file_names.TREE, encode_trees(trees))

    def write_repeats(self, repeats: Repeats) -> None:
        self.write(file_names.REPEATS, encode_repeats(repeats.fits))
        self.write(file_names.AGREEMENT, encode_agreements(repeats.agreements))

    def write_attribute_counts(self, counts: Mapping[Side, AttributeCounts]) -> None:
        if counts:
            self.write(file_names.ATTRIBUTES, encode_attribute_counts(counts))

    def copy_tables_to_csv(self) -> None:
        """Write the tables of labels and of memberships once more, as CSV."""
        for table in (*file_names.LABELS.values(), *file_names.MEMBERSHIPS.values()):
            if names := file_names.files_of(table, self.digests):
                parts = labels.read_parts(files.join(self.location, name) for name in names)
                first, url = next(parts), files.join(self.location, file_names.csv_name(table))
                write_table(url, first.schema, chain([first], parts))

    def close(self, summary: dict[str, Any]) -> None:
        """Write the checksums of all files, and then the summary."""
        present = set(files_below(self.location))
        if lost := self.digests.keys() - present:
            raise FileNotFoundError(f"{min(lost)} vanished while the result was being written")
        for name in filterfalse(file_names.is_report, present - self.digests.keys()):
            self.digests[name] = digest_of_file(files.join(self.location, name))[0]
        self.write(file_names.CHECKSUMS, encode_listing(self.digests))
        self.write(file_names.SUMMARY, encode_summary(summary, self.digests[file_names.CHECKSUMS]))
