"""Appending to a store: read and shuffle, write the chunks, and publish the manifest last."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from dask_dclbm import files
from dask_dclbm.errors import InputError, printable
from dask_dclbm.readers.fields.conventions import ROLES, Conventions
from dask_dclbm.readers.options import ReadOptions
from dask_dclbm.store import chunking, folder
from dask_dclbm.store.building import Site, build_chunk
from dask_dclbm.store.columns import number_columns
from dask_dclbm.store.ingest_plan import plan_ingest
from dask_dclbm.store.locking import Hold, exclusive
from dask_dclbm.store.manifest import (
    FORMAT_VERSION,
    PREVIOUS,
    UNFINISHED,
    ChunkRecord,
    Manifest,
    decode_manifest,
    write_manifest,
)
from dask_dclbm.store.opening import Store
from dask_dclbm.store.present import present
from dask_dclbm.store.segments import MANIFEST
from dask_dclbm.store.shuffle import ShufflePlan, Spill, send_to_chunks, spill_pieces
from dask_dclbm.version import __version__

if TYPE_CHECKING:
    from dask_dclbm.readers.plan import ReadPlan, ReadReport
    from dask_dclbm.runtime import Runtime

_LEAST_TASK = 250_000  # Events.


@dataclass(frozen=True)
class Ingested:
    """The store after an append, what was read, and whether any event was added."""

    store: Store
    report: ReadReport
    changed: bool


@dataclass(frozen=True)
class _Found:
    """What a store's folder holds: the bytes of its manifest, and their meaning if sound."""

    is_store: bool
    stored: bytes | None
    manifest: Manifest | None


def append(
    sources: Any,
    path: files.PathLike,
    options: ReadOptions,
    runtime: Runtime,
    *,
    live: bool = False,
    rebuild: bool = False,
    guide: Conventions | None = None,
) -> Ingested:
    """Add what the store at `path` has not yet seen of `sources`, creating it if need be.

    With `live`, a last line that may still be being written waits for the next append. With
    `rebuild`, the store is replaced by one of `sources` alone. A failure leaves the old or the new.
    A new store looks for the fields of `guide`.
    """
    root = files.absolute(path)
    folder.check_claimable(root)
    existed = not files.is_local(root) or files.exists(root)
    with exclusive(root) as hold:
        found = _find(root, rebuild)
        empty = Manifest(conventions=guide or Conventions())
        old = empty if rebuild or found.manifest is None else found.manifest
        try:
            if not found.is_store:
                files.write_atomically(files.join(root, UNFINISHED), b"")
            if files.is_local(root):  # What a killed append left may be filling the disk.
                with suppress(OSError):
                    _clear_up(root, hold, found)
            new, report = _add_sources(sources, root, old, options, runtime, live)
            if new != found.manifest:
                new = replace(new, format_version=FORMAT_VERSION)
                _publish(root, new, found, hold)
        except BaseException:
            with suppress(OSError, InputError):
                _withdraw(root, hold, existed, runtime)
            raise
        with suppress(OSError, InputError):  # The next append clears away what this one cannot.
            folder.clear_scratch(root, hold, published=True)
            # Until the manifest changes, a writer whose lock was taken over could still publish.
            if new != found.manifest or not hold.taken_over:
                folder.clear_segments(root, hold, new)
    return Ingested(Store(root, new), report, new.n_appends > old.n_appends)


def _find(root: str, rebuild: bool) -> _Found:
    stored = files.read_if_present(files.join(root, MANIFEST))
    try:
        return _Found(True, stored, decode_manifest(root, stored))
    except InputError:
        is_store = folder.check_claimable(root)
        if is_store and not rebuild:
            raise
        return _Found(is_store, stored, None)


def _publish(root: str, manifest: Manifest, found: _Found, hold: Hold) -> None:
    if manifest.n_appends == 1:
        folder.write_groups(root)
    hold()
    if found.stored and found.manifest:
        files.write_atomically(files.join(root, PREVIOUS), found.stored)
    write_manifest(root, manifest, found.stored)
    if not found.is_store:
        files.remove_file(files.join(root, UNFINISHED))


def _clear_up(root: str, hold: Hold, found: _Found) -> None:
    """Delete what was never published. A store whose manifest is damaged keeps all its segments."""
    folder.clear_scratch(root, hold, published=found.manifest is not None)
    if found.manifest or not found.is_store:
        folder.clear_segments(root, hold, found.manifest or Manifest())


def _withdraw(root: str, hold: Hold, existed: bool, runtime: Runtime) -> None:
    """Delete what a failed append wrote, as far as it is sure never to be needed."""
    hold()
    # Read again, as the failure may have come just after the new manifest was in place.
    found = _find(root, rebuild=True)
    # A task on a cluster may yet write a segment, which must not lie there without the mark.
    keep_mark = found.is_store or (runtime.tasks_outlive_failure and folder.segment_names(root))
    if files.is_local(root):
        _clear_up(root, hold, found)
    else:  # A manifest whose upload timed out may still arrive, so its segments stay.
        folder.clear_scratch(root, hold, published=False)
    if not keep_mark:
        folder.abandon(root, keep_folder=existed)


def _add_sources(
    sources: Any, root: str, old: Manifest, options: ReadOptions, runtime: Runtime, live: bool
) -> tuple[Manifest, ReadReport]:
    from dask_dclbm.readers.fields.future import describe_future
    from dask_dclbm.readers.plan import plan_reading

    options, fields, notes = _settle_fields(root, old, options, live)
    scratch = folder.new_scratch(root)
    plan = plan_reading(
        sources, options, seen=old.seen, conventions=old.conventions, live=live, scratch=scratch
    )
    old = old.without_events() if plan.starts_over else old
    site = Site(root, plan_ingest(old, plan.estimated_events, runtime))
    report, spills = _read(root, plan, ShufflePlan(scratch, site.plan.chunk_size), runtime)
    new = replace(old, seen=tuple(report.seen), conventions=report.conventions)
    if spills:
        new = replace(_add_spills(site, new, spills, scratch, runtime), fields=fields)
    elif plan.starts_over:
        new = replace(new, n_appends=old.n_appends + 1)
    elif not old.n_appends:
        raise InputError("The input has no events yet, so there is nothing to make a store of.")
    held = present(root, old)
    if held != old.newest_event:
        notes.append(describe_future("The store", "events", old.newest_event or 0))
    new = replace(new, newest_event=present(root, new, [held, report.newest_event]))
    return new, replace(report, notes=report.notes + notes, warnings=report.warnings + notes)


def _settle_fields(
    root: str, old: Manifest, options: ReadOptions, live: bool
) -> tuple[ReadOptions, dict[str, str], list[str]]:
    """Return the options with the fields that the store remembers, those to remember, and notes."""
    given = {name: str(value) for name in ROLES if (value := getattr(options, name)) is not None}
    if not old.n_appends:
        return options, given, []
    if "time" in given and old.chunks and old.newest_event is None:
        raise _mixed_times(root)
    notes = []
    for name, value in given.items():
        if value == old.fields.get(name):
            continue
        was = f"'{printable(old.fields[name])}'" if name in old.fields else "chosen automatically"
        change = f"The {name} field is now '{printable(value)}', but was {was} for the store"
        if live and name in old.fields:
            raise InputError(
                f"{change} {printable(files.redact(root))}. Change it back, or read all the logs "
                "again with --rebuild."
            )
        notes.append(f"{change}. Its events stay as they were read; --rebuild reads them again.")
    remembered: dict[str, Any] = {
        name: value for name, value in old.fields.items() if name not in given
    }
    if given.get("weight") == "none":  # It excuses one file, and must not drop later weights.
        del given["weight"]
    return replace(options, **remembered), given | dict(old.fields), notes


def _mixed_times(root: str) -> InputError:
    return InputError(
        f"The store {printable(files.redact(root))} would hold events both with and without "
        "times. Give --time for all of its logs or for none; --rebuild reads them all again."
    )


def _read(
    root: str, plan: ReadPlan, shuffle: ShufflePlan, runtime: Runtime
) -> tuple[ReadReport, list[Spill]]:
    if not plan.pieces:
        return plan.finish([]), []
    for url in (root, *plan.urls[:1]):
        runtime.require_visible(url)
    sizes = [piece.estimated_events for piece in plan.pieces]
    # A task fills a spill, unless that would leave a modest log to one core.
    size = min(shuffle.spill_size, max(sum(sizes) // 4, _LEAST_TASK))
    tasks = list(chunking.grouped(plan.pieces, sizes, size))
    results = runtime.map("read", spill_pieces, tasks, shuffle)
    report = plan.finish([report for reports, _ in results for report in reports])
    return report, [spill for _, spills in results for spill in spills]


def _add_spills(
    site: Site, old: Manifest, spills: Sequence[Spill], scratch: str, runtime: Runtime
) -> Manifest:
    root, chunk_size = site.root, site.plan.chunk_size
    times = [spill.newest_event for spill in spills] + ([old.newest_event] if old.chunks else [])
    known_times = [time for time in times if time is not None]
    if 0 < len(known_times) < len(times):
        raise _mixed_times(root)
    tables = [spill.columns for spill in spills]
    columns = number_columns(root, old.columns, tables, scratch, chunk_size, runtime)
    orders = chunking.orders_to_add(old.chunks, spills, chunk_size)
    first_slots = [order.slots.start for order in orders]
    events = send_to_chunks(spills, columns.answers, first_slots, scratch, runtime)
    chunks = _carry_out("store", chunking.with_events(orders, events), old.chunks, site, runtime)
    chunks = _carry_out(
        "compact", chunking.orders_to_join(chunks, chunk_size), chunks, site, runtime
    )
    new = replace(
        old,
        chunks=chunks,
        columns=columns.pages,
        n_events=old.n_events + sum(spill.n_events for spill in spills),
        n_appends=old.n_appends + 1,
        newest_event=max(known_times, default=None),
        written_by=f"dask-dclbm {__version__}",
    )
    if not math.isfinite(new.total_weight):
        raise InputError("The weights add up to more than 1e308. Scale them down.")
    return new


def _carry_out(
    stage: str,
    orders: Sequence[chunking.ChunkOrder],
    chunks: Sequence[ChunkRecord],
    site: Site,
    runtime: Runtime,
) -> tuple[ChunkRecord, ...]:
    """Return `chunks` with those that `orders` replace replaced."""
    replaced = {old.start for order in orders for old in order.old}
    kept = [chunk for chunk in chunks if chunk.start not in replaced]
    built = runtime.map(stage, build_chunk, orders, site) if orders else []
    return tuple(sorted([*kept, *built], key=lambda chunk: chunk.start))
