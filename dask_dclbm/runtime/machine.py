"""The cores and the memory that this process may use.

Containers, systemd and SLURM set their limits on a control group: the process's own, or one
above it. Dask reads only some of these, so all of them are read here.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil
from dask.system import cpu_count

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def machine_memory() -> int:
    """Return the bytes that this machine has, or the limit of this process if that is less."""
    limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(group / name)
    return min(limit for limit in limits if limit > 0)


def machine_cores() -> int:
    """Return the cores that this process may keep busy, by its affinity and its CPU quota."""
    counts = [cpu_count()]
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            match [number for name in names for number in _numbers(group / name)]:
                case [quota, period] if quota > 0:
                    counts.append(math.ceil(quota / period))
    return min(counts)


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of those above it, in cgroup v2 and v1."""
    paths: dict[str, str] = {}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            paths |= dict.fromkeys(controllers.split(","), path)
    for hierarchy in ("", controller):
        own = PurePosixPath(paths.get(hierarchy, "").lstrip("/"))
        yield from (_GROUPS / hierarchy / group for group in (own, *own.parents))


def _numbers(setting: Path) -> list[int]:
    """Return the numbers of a setting, or none if it is absent or says that there is no limit."""
    try:
        return [int(word) for word in setting.read_text().split()]
    except (OSError, ValueError):
        return []


CPU_COUNT = machine_cores()
