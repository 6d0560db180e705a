"""The files of a result that is being written, with their checksums."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pyarrow as pa

from dask_dclbm import files
from dask_dclbm.results.format import file_names, labels, memberships
from dask_dclbm.results.format.checksums import digest_of, digest_of_file, encode_listing
from dask_dclbm.results.format.drafts import files_below
from dask_dclbm.results.format.levels import Trees, encode_trees
from dask_dclbm.results.format.model_file import SavedModel, encode_model
from dask_dclbm.results.format.summary import encode_summary
from dask_dclbm.tables import write_table


@dataclass(frozen=True)
class Draft:
    """A folder from `drafting`, and the digests of its files so far."""

    location: str
    digests: dict[str, str] = field(default_factory=dict)

    def write(self, name: str, content: bytes) -> None:
        files.write_atomically(files.join(self.location, name), content)
        self.digests[name] = digest_of(content)

    def write_large_table(self, name: str, table: pa.Table) -> None:
        """Write a table as Parquet, without holding the file's content."""
        url = files.join(self.location, name)
        files.write_with(url, partial(labels.write_parquet, table))
        self.digests[name] = digest_of_file(url)[0]

    def write_model(self, saved: SavedModel, trees: Trees) -> None:
        for name, content in encode_model(saved).items():
            self.write(f"{file_names.MODEL}/{name}", content)
        self.write(file_names.TREE, encode_trees(trees))

    def copy_tables_to_csv(self) -> None:
        """Write the tables of labels and of memberships once more, as CSV."""
        for tables, schema in (
            (file_names.LABELS, labels.SCHEMA),
            (file_names.MEMBERSHIPS, memberships.SCHEMA),
        ):
            for table in tables.values():
                if names := sorted(name for name in self.digests if name.split("/")[0] == table):
                    parts = labels.read_parts(files.join(self.location, name) for name in names)
                    write_table(
                        files.join(self.location, file_names.csv_name(table)), schema, parts
                    )

    def close(self, summary: dict[str, Any]) -> None:
        """Write the checksums of all files, and then the summary."""
        present = set(files_below(self.location))
        if lost := self.digests.keys() - present:
            raise FileNotFoundError(f"{min(lost)} vanished while the result was being written")
        for name in present - self.digests.keys() - {file_names.REPORT}:
            self.digests[name] = digest_of_file(files.join(self.location, name))[0]
        self.write(file_names.CHECKSUMS, encode_listing(self.digests))
        self.write(file_names.SUMMARY, encode_summary(summary, self.digests[file_names.CHECKSUMS]))
