"""Decoded chunks, kept in a worker's memory as far as the budget allows."""

import threading
from dataclasses import dataclass

from dask_dclbm.chunks import Chunk, ChunkSource, HeldChunk


@dataclass(frozen=True)
class Visit:
    """One pass over a matrix: its unique name, and the bytes that each worker may cache in it."""

    name: str
    room: int


class ChunkCache:
    """Keeps the first chunks that fit, and evicts those that the last two passes did not use.

    Passes are cyclic, so evicting the least recently used chunk would always evict the one
    that is needed next.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._chunks: dict[str, Chunk] = {}
        self._used: set[str] = set()
        self._used_before: set[str] = set()
        self._visit = ""
        self._size = 0

    def load(self, source: ChunkSource, visit: Visit) -> Chunk:
        """Return the chunk of `source`, from memory if it is there."""
        if isinstance(source, HeldChunk):
            return source.chunk
        token = source.token
        with self._lock:
            if visit.name != self._visit:
                self._begin(visit)
            self._used.add(token)
            if token in self._chunks:
                return self._chunks[token]
        chunk = source.load()
        with self._lock:
            if token not in self._chunks and self._size + chunk.nbytes <= visit.room:
                self._chunks[token] = chunk
                self._size += chunk.nbytes
        return chunk

    def clear(self) -> None:
        """Forget every chunk."""
        with self._lock:
            self._chunks, self._size = {}, 0

    def _begin(self, visit: Visit) -> None:
        # Two passes, because a sharded fit alternates between row chunks and column shards.
        wanted = self._used | self._used_before
        for token in reversed(list(self._chunks)):
            if token not in wanted or self._size > visit.room:
                self._size -= self._chunks.pop(token).nbytes
        self._visit, self._used, self._used_before = visit.name, set(), self._used
