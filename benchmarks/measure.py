"""Clocks and memory gauges for the benchmarks."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psutil

MIB = 2**20


def timed(function: Callable[[], object], repeats: int = 1) -> float:
    """Return the least wall time, in seconds, of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


@contextmanager
def peak_memory(*pids: int) -> Iterator[dict[int, int]]:
    """Sample the resident memory of processes every 20 ms. Yields the peak bytes by process id."""
    processes = [psutil.Process(pid) for pid in pids]
    peaks = dict.fromkeys(pids, 0)
    stop = threading.Event()

    def watch() -> None:
        while not stop.wait(0.02):
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    peaks[process.pid] = max(peaks[process.pid], process.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peaks
    finally:
        stop.set()
        watcher.join()
