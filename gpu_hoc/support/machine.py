"""The cores and the memory that this process may use, within a container's limits."""

import ctypes
import functools
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PROCESS = Path("/proc/self")


def cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(visible, _limits()[0] or visible)


def memory() -> int:
    """In bytes."""
    return min(_physical_memory(), _limits()[1] or _physical_memory())


class MemoryGate:
    """Makes threads take turns where their grids would not fit in memory together."""

    def __init__(self) -> None:
        self._change, self._held = threading.Condition(), 0

    @contextmanager
    def holding(self, size: int, capacity: int) -> Iterator[None]:
        with self._change:
            self._change.wait_for(lambda: not self._held or self._held + size <= capacity)
            self._held += size
        try:
            yield
        finally:
            with self._change:
                self._held -= size
                self._change.notify_all()


@functools.cache
def _physical_memory() -> int:
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        if ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
            return kilobytes.value << 10
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 8 << 30


@functools.cache
def _limits() -> tuple[int | None, int | None]:
    """The tightest limits on cores and bytes among this process's control groups, of either version."""
    quotas, sizes = [], []
    for folder in _control_groups():
        quota = _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2:
            quotas.append(math.ceil(quota[0] / quota[1]))
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            sizes += _numbers(folder, name)
    return min(quotas, default=None), min(sizes, default=None)


def _control_groups() -> Iterator[Path]:
    """The folder of each group that the process is in, and of those above it, whose limits hold too."""
    with suppress(OSError, ValueError, IndexError):
        groups = dict(line.split(":", 2)[1:] for line in (_PROCESS / "cgroup").read_text().splitlines())
        for line in (_PROCESS / "mountinfo").read_text().splitlines():
            mount, system = (part.split() for part in line.split(" - ", 1))
            for controllers, group in groups.items():
                in_first_version = system[0] == "cgroup" and controllers.split(",")[0] in system[-1].split(",")
                if in_first_version or (system[0] == "cgroup2" and not controllers):
                    # A container may see only its own part of the tree.
                    root, top = mount[3], Path(mount[4])
                    inside = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
                    yield from (top / part for part in (inside, *inside.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Empty where there is no limit, which these files spell as "max" or -1."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []
