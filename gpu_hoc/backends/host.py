"""The kernels as the package's build compiled them for the CPU."""

import ctypes
import functools
from collections.abc import Sequence
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import numpy as np

from ..checks import Array
from ..scheme.records import Stage
from .interface import Cancel
from .tasks import Task, output_shape, workspace


def load(width: int) -> ctypes.CDLL | None:
    """The build for vectors of `width` doubles, if there is one."""
    for suffix in EXTENSION_SUFFIXES:
        path = Path(__file__).with_name(f"_host{width}{suffix}")
        if path.exists():
            try:
                library = ctypes.CDLL(str(path))
            except OSError:
                return None
            library.hoc_run.argtypes = [ctypes.c_int] * 2 + [ctypes.c_void_p] * 5 + [ctypes.c_int] * 3
            library.hoc_run.restype = None
            return library
    return None


@functools.cache
def widest() -> tuple[int, ctypes.CDLL] | None:
    """The widest build that this processor can run, and its width."""
    baseline = load(2)
    if baseline is None:
        return None
    for width in (8, 4):
        if width <= baseline.hoc_vector_width() and (library := load(width)):
            return width, library
    return 2, baseline


def run(
    library: ctypes.CDLL,
    task: Task,
    contracts: Array,
    dimensions: int,
    stages: Sequence[Stage],
    keep: int,
    cancel: Cancel,
) -> Array:
    """ctypes releases the GIL for the length of the call."""
    contracts, table = np.ascontiguousarray(contracts), np.array(stages, dtype=np.float64)
    out = np.empty((len(contracts), *output_shape(task, dimensions, keep)))
    work = np.empty(workspace(task, dimensions, stages, 1) + 8)
    aligned = -(-work.ctypes.data // 64) * 64
    pointers = contracts.ctypes.data, table.ctypes.data, aligned, ctypes.byref(cancel.flag), out.ctypes.data
    library.hoc_run(dimensions, task, *pointers, len(contracts), len(stages), keep)
    cancel.check()
    return out
