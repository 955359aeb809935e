"""What can be known of the GPU path without a GPU: the compiled code, the host's time, and the bounds they imply.

This is a model, not a measurement. It counts the hot loop alone, at full use of the card, so a card will be slower.
"""

import contextlib
import math
import sys
from collections import Counter
from typing import NamedTuple
from unittest import mock

import numpy as np

import gpu_hoc as hoc
import gpu_notes
import nvrtc
from emulation import standin
from emulation.arrays import DeviceArray
from gpu_hoc.backends import launch
from gpu_hoc.backends.cupy_backend import CupyBackend
from gpu_hoc.backends.numpy_backend import NumpyBackend
from gpu_hoc.backends.tasks import Marches, node_updates
from gpu_hoc.engine import choose_backend as choose
from gpu_hoc.engine import runner
from gpu_hoc.engine.solve import Engine
from gpu_hoc.scheme.declarations import MARGIN, Task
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
# In threads a cycle on one processor: any instruction, and a load or store of eight bytes that hits its cache.
ISSUED, MOVED = 128, 16
DOUBLE, MEMORY = {"DFMA", "DADD", "DMUL", "DSETP", "DMNMX"}, {"LD", "LDG", "LDS", "LDL", "ST", "STG", "STS", "STL"}
EUROPEANS, AMERICANS = 100_000, 10_000


def sweep(count, exercise="european", **settings):
    option, rhos = Terms(exercise=exercise).objects()[0], np.linspace(-0.9, 0.9, count)
    market = {"spot": 10, "vol": [0.25, 0.35], "rate": math.log(1.05), "correlation": rhos}
    return lambda: hoc.price(option, hoc.Market(**market), **settings)


@contextlib.contextmanager
def instant_gpu():
    """The CuPy back end on the stand-in, with kernels that take no time. Marches replay what the CPU gave."""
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

    with contextlib.ExitStack() as stack:

        class Patch:
            setattr = staticmethod(lambda *arguments: stack.enter_context(mock.patch.object(*arguments)))
            setitem = staticmethod(lambda where, key, value: stack.enter_context(mock.patch.dict(where, {key: value})))

        machine = standin.install(Patch)
        machine.instead = finish
        machine.properties |= {"multiProcessorCount": CARDS[0].processors, "totalGlobalMem": 40 << 30}
        # The stand-in fills new memory with NaN, which a device does not.
        Patch.setattr(sys.modules["cupy"], "empty", lambda size, dtype: DeviceArray(np.empty(size, dtype)))
        Patch.setattr(choose, "disagreement", lambda *arguments: 0)
        Patch.setattr(CupyBackend, "fused_together", replayed)
        stack.callback(choose.forget)
        yield machine


def host_times():
    """Seconds a contract, and the launches."""
    with instant_gpu() as machine:
        for count, exercise in ((EUROPEANS, "european"), (AMERICANS, "american")):
            (call := sweep(count, exercise, backend="cupy"))()
            machine.launches.clear()
            yield best_time(call, repeats=10)[0] / count, len(machine.launches) // 10


def marches_of(exercise):
    """Those that the sweep asks for, at 100 correlations."""
    seen, real = [], Engine.at_spots
    with (
        mock.patch.object(
            Engine, "at_spots", lambda self, groups, *rest: seen.extend(groups) or real(self, groups, *rest)
        ),
        mock.patch.object(runner, "price_compiled", lambda *arguments: 0),
    ):
        sweep(100, exercise, backend="numpy")()
    return seen


def lines_of(group):
    stage = group.stages[0]
    return (np.ceil(stage.h / group.contracts["spacing"][:, 0, 0]) * (stage.points + 2 * MARGIN - 1)).sum()


def hot_loop(binary, function):
    """The counts of all, of double-precision and of memory instructions in the least loop that does the work."""
    lines = next(lines for name, lines in nvrtc.functions(binary).items() if function in name)
    loops = [loop for loop in nvrtc.loops(lines) if sum(map(DOUBLE.__contains__, loop)) >= 20]
    # A line has no loop of its own, as its function is called for each.
    loop = Counter(min(loops, key=len) if "filter" in function else nvrtc.operations(lines))
    return loop.total(), sum(loop[name] for name in DOUBLE), sum(loop[name] for name in MEMORY)


def run():
    hosts = list(host_times())
    names = f"{EUROPEANS:,} Europeans", f"{AMERICANS:,} Americans"
    rows = ((name, duration(seconds), launches) for name, (seconds, launches) in zip(names, hosts, strict=True))
    table("The host's own time, on a sweep of the paper's put", ("Batch", "A contract", "Launches"), rows)

    gpu_notes.run(CARDS[0])

    american = marches_of("american")
    kernels = (
        ("European", Task.EUROPEANS, "monotone_lines", sum(map(lines_of, marches_of("european"))) / 100),
        (
            "American",
            Task.MARCH_PRINCIPAL_AXES,
            "filter_stepsILi2ELi0",
            sum(len(c) * node_updates(2, s) for c, s in american) / 100,
        ),
    )

    def models():
        for (name, task, function, items), (host, _) in zip(kernels, hosts, strict=True):
            for card in CARDS:
                log, binary = nvrtc.build(launch.kernel_name(2, task), card.architecture)
                limits = launch.Limits(card.processors, card.shared_bytes, 2 << 30)
                if task == Task.EUROPEANS:
                    shape = launch.europeans_shape(2, False, EUROPEANS, limits)[0]
                else:
                    shape = launch.launch_shape(
                        task, 2, [Marches(range(AMERICANS), g.stages) for g in american], limits
                    )
                per_block = -(-nvrtc.registers(log) // 8) * 8 * shape.threads
                blocks = min(
                    65_536 // per_block, card.shared_bytes // max(shape.shared_bytes, 1), shape.teams // card.processors
                )
                every, double, memory = hot_loop(binary, function)
                cycles = max(every / ISSUED, double / card.doubles, memory / MOVED)
                rate = card.processors * card.gigahertz * 1e9 / (cycles * items)
                yield (
                    name, card.name, nvrtc.registers(log), nvrtc.spilled(log), f"{shape.shared_bytes / 1024:.0f} KiB",
                    f"{blocks * shape.threads / 32 / card.warps:.0%}", f"{every}, {double}, {memory}", f"{items:,.0f}",
                    f"{rate:.1e}", f"{1 / (1 / rate + host):.1e}",
                )  # fmt: skip

    header = (
        "Kernel", "Card", "Registers", "Spilled", "Shared", "Occupancy", "Instructions: all, double, memory",
        "Lines or nodes a price", "Bound, prices a second", "With the host's time",
    )  # fmt: skip
    table("A model of the two-asset kernels, not a measurement", header, models())
