"""What can be known of the GPU path without a GPU: the compiled code, the host's time, and the speeds they imply.

This is a model, not a measurement. It counts whole kernels on a few contracts, and takes a card that a large batch
keeps full, and whose caches hold all that is read. So a card will be slower.
"""

import contextlib
import functools
import math
import sys
import time
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np

import gpu_hoc as hoc
import nvrtc
from emulation import standin
from emulation.arrays import DeviceArray
from gpu_counts import counting
from gpu_hoc.backends import launch
from gpu_hoc.backends.cupy_backend import CupyBackend
from gpu_hoc.backends.lattice_launch import Group, in_groups
from gpu_hoc.backends.numpy_backend import NumpyBackend
from gpu_hoc.engine import choose_backend as choose
from gpu_hoc.engine.simulation.noise import Block, Noise
from gpu_notes import BATCHES, RISK, SIMULATED
from references import Terms
from workloads import best_time, duration, table


class Card(NamedTuple):
    name: str
    architecture: int
    processors: int
    gigahertz: float
    doubles: int  # double-precision instructions, of one thread each, that a processor takes in a cycle
    warps: int  # that a processor can hold
    shared_bytes: int


# From NVIDIA's data sheets, at the boost clock.
CARDS = (
    Card("A100", 80, 108, 1.41, 32, 64, 163 << 10),
    Card("H100 SXM", 90, 132, 1.98, 64, 64, 227 << 10),
    Card("RTX 4090", 89, 128, 2.52, 2, 48, 99 << 10),
)
# In warps a cycle on one processor: any instruction, and a load or store of eight bytes that hits its cache.
ISSUED, MOVED = 4, 0.5
# In cycles: what a warp that runs alone waits for each instruction, and for each load or store besides.
WAIT, WAIT_FOR_MEMORY = 4, 10
REGISTERS, MOST_BLOCKS = 65_536, 24  # of one processor
AN_ARRAY_OPERATION = 10e-6  # in seconds: what we take CuPy to need on the host, to launch one
SWEEPS = {"Europeans": ("european", 100_000), "Americans": ("american", 10_000)}
COUNTED = 4  # contracts of a batch
FILLING = 100  # notes, which should fill half of a card


def sweep(count, exercise="european", **settings):
    option, rhos = Terms(exercise=exercise).objects()[0], np.linspace(-0.9, 0.9, count)
    market = {"spot": 10, "vol": [0.25, 0.35], "rate": math.log(1.05), "correlation": rhos}
    return lambda: hoc.price(option, hoc.Market(**market), **settings)


@contextlib.contextmanager
def on_the_standin(processors):
    with contextlib.ExitStack() as stack:

        class Patch:
            setattr = staticmethod(lambda *arguments: stack.enter_context(mock.patch.object(*arguments)))
            setitem = staticmethod(lambda where, key, value: stack.enter_context(mock.patch.dict(where, {key: value})))

        machine = standin.install(Patch)
        machine.properties |= {"multiProcessorCount": processors, "totalGlobalMem": 40 << 30}
        machine.properties["sharedMemPerBlockOptin"] = min(card.shared_bytes for card in CARDS)
        # The stand-in fills new memory with NaN, which a device does not.
        Patch.setattr(sys.modules["cupy"], "empty", lambda size, dtype: DeviceArray(np.empty(size, dtype)))
        Patch.setattr(choose, "disagreement", lambda *arguments: 0)
        stack.callback(choose.forget)
        yield machine


@contextlib.contextmanager
def timing(owner, *names):
    """Yields a list, which the seconds and the arguments of each call of those methods join."""
    calls = []

    def timed(method):
        def call(*arguments):
            began, found = time.perf_counter(), method(*arguments)
            calls.append((time.perf_counter() - began, method.__name__, arguments[1:]))
            return found

        return call

    with mock.patch.multiple(owner, **{name: timed(getattr(owner, name)) for name in names}):
        yield calls


def host_time_of_a_sweep(exercise, count):
    """In the CuPy back end, with kernels that take no time. Marches replay what the CPU gave."""
    real, replies = CupyBackend.fused_together, {}

    def finish(arrays, numbers):
        arrays[-2][0] = numbers[0]
        if arrays[0] is arrays[1]:  # Europeans, whose first output marks those that converged
            arrays[-1].view(np.uint8)[: numbers[0]] = 1

    def replayed(backend, task, groups, *rest):
        real(backend, task, groups, *rest)
        key = tuple((len(contracts), stages[0]) for contracts, stages in groups)
        if key not in replies:
            replies[key] = NumpyBackend().fused_together(task, groups, *rest)
        return replies[key]

    with on_the_standin(CARDS[0].processors) as machine, mock.patch.object(CupyBackend, "fused_together", replayed):
        machine.instead = finish
        (call := sweep(count, exercise, backend="cupy"))()
        return best_time(call, repeats=10)[0] / count


def on_one_core(call):
    """Its seconds, and its calls of the ADI march and of the lattice."""
    with timing(NumpyBackend, "adi", "lattice") as kernels:
        return best_time(lambda: call(backend="numpy", threads=1), repeats=1)[0], kernels


def _besides(timed):
    """The seconds of a call on one core, less its kernels'."""
    whole, kernels = timed
    return whole - sum(seconds for seconds, *_ in kernels)


def launching(kernels):
    """The seconds that the CuPy back end takes over those calls, with kernels that take no time."""
    with on_the_standin(CARDS[0].processors) as machine:
        machine.instead, backend = lambda arrays, numbers: None, CupyBackend(0)
        return best_time(lambda: [getattr(backend, name)(*given) for _, name, given in kernels], repeats=3)[0]


def warp_slots(make):
    """The share of the first card's that the lattice's launch takes, with the first three grids of a few contracts."""
    card = CARDS[0]
    limits = launch.Limits(card.processors, card.shared_bytes, 2 << 30)
    with mock.patch.object(NumpyBackend, "breadth", CupyBackend.breadth):
        rounds = on_one_core(make(FILLING))[1]
    (programs,) = in_groups(rounds[0][2][0], limits)
    return Group(programs, limits).resident * limits.threads / 32 / (card.processors * card.warps)


@functools.cache
def registers(kernel, card):
    return nvrtc.registers(nvrtc.build(kernel, card.architecture)[0])


def resident_blocks(counted, card):
    by_registers = REGISTERS // (-(-registers(counted.kernel, card) // 8) * 8 * counted.threads)
    by_memory = card.shared_bytes // max(counted.shared_bytes, 1)
    return min(by_registers, by_memory, 32 * card.warps // counted.threads, MOST_BLOCKS)


def seconds_on(card, launches, is_full=True):
    """A processor is held by what it can issue, or else by its blocks' busiest warps.

    A card that is not full takes as long as the longest block of each launch.
    """
    cycles = 0
    for counted in launches:
        every, double, memory = counted.instructions.sum(axis=1).T
        issuing = np.max([every / ISSUED, double * 32 / card.doubles, memory / MOVED], axis=0)
        waiting = (counted.instructions @ [WAIT, 0, WAIT_FOR_MEMORY]).max(axis=1)
        if is_full:
            cycles += max(issuing.sum(), waiting.sum() / resident_blocks(counted, card)) / card.processors
        else:
            cycles += np.maximum(issuing, waiting).max()
    return cycles / (card.gigahertz * 1e9)


def launches_of(call):
    with on_the_standin(processors=1), counting() as launches:
        call(backend="cupy")
    return launches


def simulation_on_a_card(call):
    """The host draws the random numbers, and launches each array operation. Those are too short to count besides."""
    steps = Block.steps
    with (
        on_the_standin(processors=1),
        mock.patch.object(Block, "steps", lambda *given: iter(list(steps(*given)))),
        timing(Noise, "__init__", "next_block") as points,
        timing(Block, "steps") as between,
        timing(DeviceArray, "__init__") as made,
    ):
        call(backend="cupy")
    return sum(seconds for seconds, *_ in points + between) + len(made) * AN_ARRAY_OPERATION


def modelled():
    """Each batch's name, seconds a contract on one core, on the host and in launching; its launches; and warp slots."""
    for name, (exercise, count) in SWEEPS.items():
        core = best_time(sweep(count // 10, exercise, backend="numpy", threads=1), repeats=3)[0] / (count // 10)
        launches = launches_of(lambda exercise=exercise, **how: sweep(COUNTED, exercise, **how)())
        yield f"{count:,} {name}", core, host_time_of_a_sweep(exercise, count), 0, launches, COUNTED, None
    for name, (make, count) in BATCHES.items():
        on_one_core(make(1))
        (whole, kernels), few = min((on_one_core(make(count)) for _ in range(2)), key=_besides), min(count, COUNTED)
        if name == SIMULATED:
            yield name, whole / count, simulation_on_a_card(make(count)) / count, 0, [], few, None
            continue
        planning, in_launches = _besides((whole, kernels)), launching(kernels)
        times = np.array([whole, planning + in_launches, in_launches]) / count
        slots = warp_slots(make) if kernels[0][1] == "lattice" and name != RISK else None
        yield f"{name}, {count:,}".removesuffix(", 1"), *times, launches_of(make(few)), few, slots


def run():
    warnings.simplefilter("ignore")
    speeds, kernels = [], []
    for name, core, host, in_launches, launches, count, slots in modelled():
        on_cards = [seconds_on(card, launches, is_full=name != RISK) / count for card in CARDS]
        gains = (
            f"{core / (host + own):.2g}" if core < 10 * (host + own) else f"{core / (host + own):.0f}"
            for own in on_cards
        )
        times = (duration(each) if each else "" for each in (core, host, in_launches, on_cards[0]))
        speeds.append((name, *times, *gains))
        if launches and name != RISK:
            busiest, card = max(launches, key=lambda each: each.instructions.sum()), CARDS[0]
            totals = sum(each.instructions.sum(axis=(0, 1)) for each in launches) / count
            occupancy = resident_blocks(busiest, card) * busiest.threads / 32 / card.warps
            shape = (
                registers(busiest.kernel, card),
                f"{busiest.shared_bytes / 1024:.0f} KiB",
                f"{slots or occupancy:.0%}",
            )
            kernels.append((name, *shape, *(f"{each:.2g}" for each in totals)))
    header = (
        "Batch",
        "One core, a contract",
        "The host's own time",
        "Of which launching",
        "Kernels on an A100",
        *(f"Gain, {c.name}" for c in CARDS),
    )
    table("A model of a card beside one core, not a measurement", header, speeds)
    header = (
        "Batch",
        "Registers",
        "Shared memory",
        "Warp slots",
        "Warp instructions a contract",
        "In double",
        "Loads and stores",
    )
    table("Its kernels on an A100", header, kernels)
