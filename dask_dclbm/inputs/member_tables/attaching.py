"""Give a matrix the features of its members, and add those members that only a table has."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from dask_dclbm.buffers import as_text
from dask_dclbm.chunks import (
    Chunk,
    ChunkedMatrix,
    ChunkSource,
    DerivedChunk,
    derive,
    ids_between,
    token_of,
)
from dask_dclbm.errors import InputError, printable
from dask_dclbm.inputs.member_tables.joining import Joined, JoinOptions, Members, join_side
from dask_dclbm.inputs.member_tables.reading import MemberTable
from dask_dclbm.model.partition import with_side
from dask_dclbm.options.groups import MemberOptions
from dask_dclbm.progress import Note, Progress
from dask_dclbm.results.format.profile import SIDES
from dask_dclbm.runtime import Runtime, SerialRuntime
from dask_dclbm.runtime.lazy import root_of
from dask_dclbm.runtime.scratch_chunks import ScratchChunk
from dask_dclbm.store.format.blocklist import Blocklist
from dask_dclbm.vocabulary import Vocabulary

# The summary's `attributes` and `pins`, each by side.
Record = dict[str, dict[str, dict[str, Any]]]


def attach_tables(
    matrix: ChunkedMatrix,
    tables: MemberOptions,
    options: JoinOptions,
    runtime: Runtime,
    fitted: Sequence[Vocabulary | None] | None = None,
    in_memory: bool = False,
) -> tuple[ChunkedMatrix, Record]:
    """Return the matrix with features, and the record of what matched.

    To assign new members, give the vocabularies that were `fitted`. Unless the features are to be
    `in_memory`, the matrix needs the scratch files.
    """
    record: Record = {}
    for number, side in reversed(list(enumerate(SIDES))):
        given = {flag: table for flag, table in tables.given().items() if side[:-1] in flag}
        if not given:
            continue
        vocabulary = fitted[number] if fitted else None
        if fitted and not (vocabulary and vocabulary.attributes):
            raise InputError(
                f"The fit used no attributes of its {side}, so leave out {min(given)}."
            )
        opened = [
            MemberTable.open(flag, side, table, options.folder) for flag, table in given.items()
        ]
        members: list[Members] = [(matrix.n_columns, matrix.column_ids)]
        if side == "rows":
            members = [(source.n_rows, root_of(source).row_ids) for source in matrix.sources]
        joined = join_side(members, opened, vocabulary, options, runtime)
        for flag in () if fitted else given:
            record.setdefault(flag.rpartition("-")[2], {})[side] = _checked(
                flag, joined, members, runtime.progress
            )
        if joined.vocabulary.size:
            matrix = (
                _with_rows(matrix, joined, in_memory)
                if side == "rows"
                else _with_columns(matrix, joined)
            )
            vocabularies = with_side(matrix.features.vocabularies, number, joined.vocabulary)
            matrix = replace(matrix, features=replace(matrix.features, vocabularies=vocabularies))
    return matrix, record


def attach_in_memory(
    matrix: ChunkedMatrix,
    tables: MemberOptions,
    progress: Progress,
    adds_members: bool,
    fitted: Sequence[Vocabulary | None] | None = None,
) -> tuple[ChunkedMatrix, Record]:
    """Do what `attach_tables` does in this process, and keep no scratch files."""
    if not tables.given():
        return matrix, {}
    runtime = SerialRuntime()
    runtime.progress = progress
    with tempfile.TemporaryDirectory(prefix="dclbm-") as folder:
        options = JoinOptions(
            folder, Blocklist(), frozenset(tables.given() if adds_members else ())
        )
        return attach_tables(matrix, tables, options, runtime, fitted, in_memory=True)


def _checked(
    flag: str, joined: Joined, members: list[Members], progress: Progress
) -> dict[str, Any]:
    """Refuse a table that matches nothing. Otherwise report on it, and return its record."""
    counts, vocabulary = joined.counts[flag], joined.vocabulary
    if not counts["n_matched"]:
        example = printable(members[0][1]()[0].as_py(), 40)
        raise InputError(
            f"None of the {counts['n_lines']:,} ids in the table of {flag} is in the log, "
            f"whose ids on that side are like '{example}'. The id must be the table's first field."
        )
    text = (
        f"{flag}: {counts['n_matched']:,} of the table's {counts['n_lines']:,} ids are in the log."
    )
    if counts["n_added"]:
        text += f" {counts['n_added']:,} others are added, with no events."
    if flag.endswith("pins"):
        progress(Note(text))
        return counts | {"names": vocabulary.pins}
    for name, reason in joined.left_out.items():
        text += f" The field '{printable(name, 60)}' is left out: {reason}."
    progress(Note(text, warning=not vocabulary.attributes))
    return counts | {
        "fields": [one.name for one in vocabulary.attributes],
        "left_out": joined.left_out,
    }


def _with_columns(matrix: ChunkedMatrix, joined: Joined) -> ChunkedMatrix:
    features = Chunk.stacked([part.load() for part in joined.features])
    if joined.added:
        ids = [matrix.column_ids(), *(bucket.table()["id"] for bucket in joined.added)]
        count = features.n_rows
        matrix = derive(matrix, partial(replace, n_columns=count), f"{count}-columns")
        column_ids = ids_between(pa.concat_arrays(list(map(as_text, ids))), 0, count)
        matrix = replace(matrix, n_columns=count, column_ids=column_ids)
    token = token_of(matrix.token, joined.token)
    return replace(matrix, token=token, features=replace(matrix.features, columns=features))


def _with_rows(matrix: ChunkedMatrix, joined: Joined, in_memory: bool) -> ChunkedMatrix:
    sources: list[ChunkSource] = [
        DerivedChunk(
            source, partial(_with_features, part.load() if in_memory else part), joined.token
        )
        for source, part in zip(matrix.sources, joined.features, strict=False)
    ]
    for part, ids in zip(joined.features[len(sources) :], joined.added, strict=True):
        token = token_of(matrix.token, joined.token, len(sources))
        sources.append(ScratchChunk(part.indptr, None, matrix.n_columns, token, part, ids))
    n_pinned = joined.counts.get("--row-pins", {}).get("n_matched", 0)
    row_nnz = sum(part.nnz for part in joined.features)
    features = replace(matrix.features, row_nnz=row_nnz, n_pinned_rows=n_pinned)
    return replace(
        matrix,
        sources=tuple(sources),
        token=token_of(matrix.token, joined.token),
        features=features,
    )


def _with_features(features: Chunk | ScratchChunk, chunk: Chunk) -> Chunk:
    return replace(chunk, features=features if isinstance(features, Chunk) else features.load())
