"""Find known text logs inside a file that concatenates them, so that their lines are skipped."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from dask_dclbm.readers.content.digests import Digest, Fingerprint
from dask_dclbm.readers.content.input_files import Content
from dask_dclbm.readers.sources.logs.ledger import Entry, Ledger, Match

_LINE_END = re.compile(rb"\0*\r?\0*\n?\0*")


@dataclass(frozen=True)
class Joined:
    """A known log that was found inside another file, where it ends at `stop`.

    `lengths` are all the entries of that name that were found there: its earlier, shorter versions
    too.
    """

    entry: Entry
    stop: int
    lengths: Sequence[Entry] = ()


def find_joined(ledger: Ledger, content: Content, body: int, match: Match | None) -> list[Joined]:
    """Return the known logs that begin a file or follow `match` in it, one right after another.

    Each may have kept its header or lost it. The file's own header ends at `body`.
    """
    others = (entry for entry in ledger.entries if not (match and entry is match.entry))
    if not any(entry.is_text for entry in others):
        return []
    found: list[Joined] = []
    position, header = match.length if match else 0, content.read(0, body)
    while joined := _longest_at(ledger, content, header, position, found):
        found.append(joined)
        position = joined.stop
    is_own = match is None or ledger.at_path.get(content.file.name) is match.entry
    # One short log could match by chance. A long one, several, or one that has just gone could not.
    is_sure = len(found) + (not is_own) > 1 or any(
        joined.entry.is_long or ledger.is_lost(joined.entry) for joined in found
    )
    return found if is_sure else []


def _longest_at(
    ledger: Ledger, content: Content, header: bytes, position: int, earlier: list[Joined]
) -> Joined | None:
    if content.end is not None and position >= content.end:
        return None
    ahead = content.read(position, position + ledger.longest_opening + 8)
    # A log without a last line end was given one when it was joined.
    gap = _LINE_END.match(ahead) if position else None
    skipped = gap.end() if gap and b"\n" in gap[0] else 0
    start, used = position + skipped, {ledger.taken(joined.entry) for joined in earlier}
    found = [
        Joined(entry, start + ledger.taken(entry).length - len(lost))
        for lost in ({b"", header} if position else {b""})
        for entry in ledger.logs_beginning(lost + ahead[skipped:], content.file.scope)
        if (taken := ledger.taken(entry)) not in used
        and not (position and content.starts_with(taken))  # A log may well repeat itself.
        and _holds(content, start, lost, taken)
    ]
    if not found:
        return None
    longest = max(found, key=lambda joined: joined.stop)
    lengths = [joined.entry for joined in found if joined.entry.name == longest.entry.name]
    return replace(longest, lengths=lengths)


def _holds(content: Content, start: int, header: bytes, known: Fingerprint) -> bool:
    """Tell whether `header` followed by the lines from `start` matches the fingerprint `known`."""
    stop = start + known.length - len(header)
    if stop <= start or (content.end is not None and stop > content.end):
        return False
    digest = Digest()
    for block in _blocks(content, header, start, stop):
        digest.update(block)
    return digest.fingerprint() == known and (
        known.ends_line or content.read(stop, stop + 4).lstrip(b"\0")[:1] in b"\r\n"
    )


def _blocks(content: Content, header: bytes, start: int, stop: int) -> Iterator[bytes]:
    yield header
    if stop <= len(content.head):
        yield content.head[start:stop]
    else:
        yield from content.file.blocks(start, stop)
