"""The kernels as the package's build compiled them for the CPU."""

import ctypes
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_char_p, c_double, c_int, c_longlong, c_void_p
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ..scheme.adi.program import Launch
from ..scheme.arrays import ThreadBudget
from ..scheme.declarations import EuropeanCall, OneCall, Stage, Task, fingerprint
from ..scheme.lattice import Program
from ..support import machine
from ..support.checks import Array
from ..support.compiled import StaleLibraryError, load_library
from .calls import DeviceCall, HostCall, Unexpanded
from .interface import Europeans
from .tasks import (
    TRANSPOSED,
    adi_workspace,
    europeans_workspace,
    lattice_workspace,
    node_updates,
    output_shape,
    stage_table,
    workspace,
)

_SIGNATURES = {
    "hoc_vector_width": (c_int,),
    "hoc_perform": (None, *[c_int] * 2, *[c_void_p] * 5, *[c_int] * 4, c_longlong),
    "hoc_march_lattices": (c_int, *[c_void_p] * 6, *[c_int] * 5, c_longlong),
    "hoc_borrow_thread": (c_int, c_void_p),
    "hoc_give_thread_back": (None, c_void_p),
    "hoc_frames": (None, c_int, c_void_p, c_longlong),
    "hoc_kinks": (None, c_void_p, c_longlong),
    "hoc_price_one_european": (None, c_char_p, c_char_p, c_void_p),
    "hoc_price_europeans": (c_longlong, c_int, c_int, c_void_p, *[c_longlong] * 3, c_int),
}
# The calling thread prices Europeans too. It comes back after a turn of this many seconds, for Ctrl-C and the
# progress bar, and no grid that it takes has more lines or points than these, which keeps each contract brief.
_EUROPEAN_LIMITS = {"turn": 0.1, "most_lines": 300_000, "most_points": 2001}
# By the number of assets: the Europeans that repay starting a thread.
_WORTH_A_THREAD = (64, 16, 1)
_WORTH_A_HELPER = 300_000  # node updates
_WORTH_SHARING_A_MARCH = 2e7  # on the lattice
_MOST_FOR_A_MARCH = 3  # helpers; more would mostly wait for each other
_fingerprint = functools.cache(fingerprint)


def load(width: int) -> ctypes.CDLL | None:
    """The build for vectors of `width` doubles, if there is one. Raises StaleLibraryError."""
    return load_library(Path(__file__).with_name(f"_host{width}"), _SIGNATURES, _fingerprint())


@functools.cache
def widest() -> tuple[int, ctypes.CDLL] | None:
    """The widest build that this processor can run, and its width."""
    try:
        baseline = load(2)
        if baseline is None:
            return None
        for width in (8, 4):
            if width <= baseline.hoc_vector_width() and (library := load(width)):
                return width, library
    except StaleLibraryError as error:
        warnings.warn(f"using the slower csr solver: {error}", RuntimeWarning, stacklevel=2)
        return None
    return 2, baseline


def run(
    library: ctypes.CDLL,
    task: Task,
    contracts: Array,
    dimensions: int,
    stages: Sequence[Stage],
    keep: int,
    budget: ThreadBudget,
) -> Array:
    """ctypes releases the GIL for the length of the call."""
    contracts, table = np.ascontiguousarray(contracts), stage_table(stages)
    out = np.empty((len(contracts), *output_shape(task, dimensions, stages, keep)))
    size, grain = workspace(task, dimensions, stages, 1), _grain(task, dimensions, stages)
    return _perform(library, task, dimensions, contracts, table, out, len(stages), keep, grain, size, budget)


def run_adi(library: ctypes.CDLL, work: Launch, budget: ThreadBudget) -> Array:
    runs, out = np.ascontiguousarray(work.runs), np.empty(work.output_shape)
    size = int(adi_workspace(work.dimensions, work.columns).max())
    grain = 1 + int(_WORTH_A_HELPER / work.updates.max())
    return _perform(library, Task.ADI, work.dimensions, runs, work.table, out, 0, work.points, grain, size, budget)


def run_lattices(library: ctypes.CDLL, programs: Sequence[Program], budget: ThreadBudget) -> list[Array]:
    """The longest first. An idle thread takes whole marches while there are any, as sharing one gains less."""
    updates = [program.marches * program.nodes.sum() for program in programs]
    left, results = iter(np.argsort(updates)[::-1].tolist()), dict[int, Array]()

    is_worth_it = sum(updates) > _WORTH_SHARING_A_MARCH and _has_room(max(each.bytes_needed for each in programs))
    borrowed = sum(library.hoc_borrow_thread(ctypes.byref(budget)) for _ in range(1, len(programs) * is_worth_it))
    ended = count()

    def work() -> None:
        try:
            for number in left:
                results[number] = run_lattice(library, programs[number], budget)
        finally:
            # Whichever ends last stands for the calling thread. The others' places go to the marches that are left.
            if next(ended) < borrowed:
                library.hoc_give_thread_back(ctypes.byref(budget))

    with ThreadPoolExecutor(borrowed or 1, thread_name_prefix="gpu-hoc") as pool:
        helpers = [pool.submit(work) for _ in range(borrowed)]
        work()
    for helper in helpers:
        helper.result()
    return [results[number] for number in range(len(programs))]


def run_lattice(library: ctypes.CDLL, program: Program, budget: ThreadBudget) -> Array:
    size, updates, count = lattice_workspace(program), program.nodes.sum(), program.marches
    work, out = np.zeros(size + 8), np.zeros((count, program.outputs))
    grain = 1 + int(_WORTH_A_HELPER / updates) if _has_room(8 * size) else count
    helpers = _MOST_FOR_A_MARCH * int(updates > _WORTH_SHARING_A_MARCH)
    inputs = (each.ctypes.data for each in (program.code, program.table, program.variation))
    pointers = *inputs, _aligned(work), out.ctypes.data, ctypes.byref(budget)
    if not library.hoc_march_lattices(*pointers, count, len(program.table), program.outputs, grain, helpers, size):
        raise MemoryError
    budget.check()
    return out


def _has_room(needed: int) -> bool:
    """For helpers, which each take a workspace of so many bytes, beyond what the caller has counted on."""
    return needed <= machine.memory() // (4 * machine.cores())


def _aligned(work: Array) -> int:
    """The address of its first whole cache line."""
    return -(-work.ctypes.data // 64) * 64


def _perform(
    library: ctypes.CDLL,
    task: Task,
    dimensions: int,
    contracts: Array,
    table: Array,
    out: Array,
    stage_count: int,
    keep: int,
    grain: int,
    size: int,
    budget: ThreadBudget,
) -> Array:
    work = np.empty(size + 8)
    pointers = contracts.ctypes.data, table.ctypes.data, _aligned(work), ctypes.byref(budget), out.ctypes.data
    if not _has_room(8 * size):
        grain = len(contracts)
    library.hoc_perform(dimensions, task, *pointers, len(contracts), stage_count, keep, grain, size)
    budget.check()
    return out


def price_europeans(library: ctypes.CDLL, work: Europeans, threads: int, advance: Callable[[int], object]) -> None:
    converged, first = work.columns["converged"], 0
    scratch, size = europeans_workspace(work.assets, int(_EUROPEAN_LIMITS["most_points"]), work.greeks, 1)
    call = HostCall(EuropeanCall, work.inputs, work.columns, {**work.numbers, **_EUROPEAN_LIMITS, "scratch": scratch})
    while first < len(converged):
        useful = min(threads, (len(converged) - first) // _WORTH_A_THREAD[work.assets - 1])
        end = library.hoc_price_europeans(work.assets, work.greeks, call, first, len(converged), size, useful)
        advance(int(np.count_nonzero(converged[first:end])))
        first = end


def one_european(
    library: ctypes.CDLL,
    inputs: Mapping[str, Array],
    last: int,
    columns: Mapping[str, Array],
    numbers: Mapping[str, float],
) -> tuple[Callable[[bytes], Array], dict[str, Any]]:
    """A function that prices one contract from the `last` bytes of its inputs; and where its result has each column."""
    assets, greeks = inputs["spot"].shape[1], "delta" in columns
    scratch, size = europeans_workspace(assets, int(_EUROPEAN_LIMITS["most_points"]), greeks, 1)
    unexpanded = {name: Unexpanded(values) for name, values in inputs.items()}
    call = DeviceCall(EuropeanCall, unexpanded, columns, {**numbers, **_EUROPEAN_LIMITS, "scratch": scratch})
    shared = call.upload.tobytes()[:-last]
    shared = bytes(OneCall(assets, greeks, len(shared), last, size)) + shared
    room, kernel = c_double * call.output_size, library.hoc_price_one_european

    def run(terms: bytes) -> Array:
        found: Any = room()
        kernel(shared, terms, found)
        return np.frombuffer(found)

    return run, call.places()


def _grain(task: Task, dimensions: int, stages: Sequence[Stage]) -> int:
    """How many contracts a thread takes at a time: enough to repay starting it, and a European's weights."""
    if task in TRANSPOSED:
        return 4 if dimensions == 3 else 128
    return 1 + _WORTH_A_HELPER // node_updates(dimensions, stages)
