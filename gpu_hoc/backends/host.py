"""The kernels as the package's build compiled them for the CPU."""

import ctypes
import functools
import struct
from collections.abc import Iterable, Sequence
from ctypes import c_double, c_int, c_longlong, c_void_p
from pathlib import Path

import numpy as np

from .. import machine
from ..checks import Array
from ..compiled import load_library
from ..scheme.records import Stage
from .interface import Crew
from .tasks import Task, output_shape, workspace

_SIGNATURES = {
    "hoc_perform": (None, *[c_int] * 2, *[c_void_p] * 5, *[c_int] * 4, c_longlong),
    "hoc_frames": (None, c_int, c_void_p, c_longlong, c_int, c_int, c_double),
    "hoc_direct": (c_longlong, c_int, c_int, c_void_p, c_void_p, c_longlong, c_longlong, c_int, c_double),
}


def load(width: int) -> ctypes.CDLL | None:
    """The build for vectors of `width` doubles, if there is one."""
    return load_library(Path(__file__).with_name(f"_host{width}"), _SIGNATURES)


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


class Strided:
    """Arrays as a row of the kernels' Strided records. Pass it to a kernel; it keeps any copies alive."""

    def __init__(self, inputs: Iterable[Array], outputs: Iterable[Array]) -> None:
        self._arrays = [a if a.dtype == np.float64 and a.flags.aligned else a.astype(np.float64) for a in inputs]
        self._arrays += outputs
        fields = [field for array in self._arrays for field in (array.ctypes.data, *array.strides, 0, 0)[:4]]
        self._as_parameter_ = struct.pack(f"{len(fields)}q", *fields)


def run(
    library: ctypes.CDLL,
    task: Task,
    contracts: Array,
    dimensions: int,
    stages: Sequence[Stage],
    keep: int,
    crew: Crew,
) -> Array:
    """ctypes releases the GIL for the length of the call."""
    contracts, table = np.ascontiguousarray(contracts), np.array(stages, dtype=np.float64)
    out = np.empty((len(contracts), *output_shape(task, dimensions, keep)))
    size = workspace(task, dimensions, stages, 1)
    work = np.empty(size + 8)
    aligned = -(-work.ctypes.data // 64) * 64
    pointers = contracts.ctypes.data, table.ctypes.data, aligned, ctypes.byref(crew), out.ctypes.data
    # Helpers would each take a workspace of their own, beyond what the caller has counted on.
    grain = (
        _grain(task, dimensions, stages) if 8 * size <= machine.memory() // (4 * machine.cores()) else len(contracts)
    )
    library.hoc_perform(dimensions, task, *pointers, len(contracts), len(stages), keep, grain, size)
    crew.check()
    return out


def _grain(task: Task, dimensions: int, stages: Sequence[Stage]) -> int:
    """How many contracts a thread takes at a time: enough to repay starting it, and a European's weights."""
    if task >= Task.EUROPEAN:
        return 4 if dimensions == 3 else 128
    return 1 + 300_000 // sum(stage.steps * stage.points**dimensions for stage in stages)
