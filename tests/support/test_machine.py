"""A container's limits, as the files of both versions of control groups give them."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import gpu_hoc as hoc
from gpu_hoc.engine.settings import Settings
from gpu_hoc.support import machine
from grids import TWO

SECOND = ("0::/pod/job", "/ {}/top rw - cgroup2 cgroup2 rw")
FIRST = ("4:cpu,cpuacct:/docker/1\n3:memory:/docker/1", "/docker/1 {}/top rw - cgroup cgroup rw,cpu,cpuacct,memory")


@pytest.fixture
def container(tmp_path, monkeypatch):
    def enter(version, files):
        files = {f"top/{name}": text for name, text in files.items()}
        for name, text in (
            files | {"cgroup": version[0], "mountinfo": "1 2 0:3 " + version[1].format(tmp_path)}
        ).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        machine._limits.cache_clear()

    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda pid: range(64))
    monkeypatch.delenv("GPU_HOC_THREADS", raising=False)
    yield enter
    machine._limits.cache_clear()


@pytest.mark.parametrize(
    ("version", "files", "threads"),
    [
        (SECOND, {"pod/job/cpu.max": "max 100000", "pod/cpu.max": "250000 100000", "pod/memory.max": "20000000"}, 3),
        (SECOND, {"pod/job/cpu.max": "max 100000", "pod/memory.max": "max", "memory.max": "20000000"}, 64),
        (FIRST, {"cpu.cfs_quota_us": "50000", "cpu.cfs_period_us": "100000", "memory.limit_in_bytes": "20000000"}, 1),
        (FIRST, {"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "100000", "memory.limit_in_bytes": "20000000"}, 64),
    ],
)
def test_limits_are_respected(container, version, files, threads):
    container(version, files)
    assert Settings().thread_count() == threads and machine.memory() == 20_000_000
    with pytest.raises(hoc.InputError, match="memory"):
        TWO.price(points=1001, steps=1, backend="numpy")


def test_threads_take_turns_where_their_grids_would_not_fit():
    gate, inside, most, lock = machine.MemoryGate(), [], [], threading.Lock()

    def work(size):
        with gate.holding(size, capacity=10):
            with lock:
                inside.append(size)
                most.append(sum(inside))
            time.sleep(0.01)
            with lock:
                inside.remove(size)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, [4, 4, 4, 6, 4, 10, 4, 4]))
    assert len(most) == 8 and max(most) <= 10
