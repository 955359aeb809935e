"""The CUDA sources, and the shape in which a kernel is launched. Needs no CuPy."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..scheme.adi.program import Launch
from ..scheme.declarations import HEADER_NAME, EventKind, Stage, Task, header, kernel_folder
from ..support.checks import Array
from .tasks import (
    ADI_COST,
    ASSET_AXES_COST,
    SLOPES_COST,
    TRANSPOSED,
    Marches,
    adi_workspace,
    europeans_workspace,
    node_updates,
    workspace,
)

THREADS = 256  # the kernels' launch bound
OPTIONS = ("--std=c++17",)
# Fewer nodes than this for each thread do not pay for a barrier between blocks.
_NODES_PER_THREAD = 4
_UPDATES_A_LINE = 30
_RESIDENT_IN_ADI = 384  # threads, for which a processor has the registers
# A launch of Europeans takes no further contract after a turn of this many clock cycles, about a tenth of a second.
# No grid there has more lines or points than these, which keeps the last contract brief.
EUROPEAN_LIMITS = {"turn": 200_000_000, "most_lines": 100_000, "most_points": 769}

INSTANCES = [
    (d, task) for d in (1, 2, 3) for task in Task if task not in (Task.MARCH_ASSET_AXES, Task.LATTICE) or d == 2
]


def kernel_name(dimensions: int, task: Task) -> str:
    return f"run<{dimensions}, {task.value}>"


def source(name: str = "device.cu") -> str:
    """With its includes pasted in, so that CuPy's cache of compiled code sees every change."""
    text = header() if name == HEADER_NAME else (kernel_folder() / name).read_text(encoding="utf-8")
    return re.sub(r'^#include "(.+)"$', lambda match: source(match[1]), text, flags=re.MULTILINE)


def stencil_kernel() -> dict[str, str]:
    """The arguments of the ElementwiseKernel for the stencil's coefficients."""
    inputs = ("h", "correlation", "drift0", "drift1", "plane", "compact")
    return {
        "in_params": ", ".join(f"float64 {name}" for name in inputs) + ", int32 entry",
        "out_params": "float64 mass, float64 stiffness",
        "operation": f"stencil_entry({', '.join(inputs)}, entry % 3 - 1, entry / 3 - 1, mass, stiffness)",
        "name": "hoc_stencil",
        "preamble": source("macros_device.cuh") + source("stencil.cuh"),
    }


class Limits(NamedTuple):
    processors: int
    shared_bytes: int  # that one block may opt in to
    work_bytes: int  # for all the teams' workspaces together
    threads: int = THREADS
    # For one processor in one launch. The slowest cards do two multiply-adds in double precision a cycle on each,
    # which makes this about a fifth of a second.
    updates: int = 30_000_000


class Part(NamedTuple):
    group: int
    rows: slice


class Shape(NamedTuple):
    teams: int  # each takes one contract at a time
    blocks: int  # in a team; more than one needs a cooperative launch
    threads: int  # in a block
    shared_bytes: int  # the workspace, if it lives in shared memory
    work_size: int  # or else its doubles in global memory


def launch_shape(task: Task, dimensions: int, groups: Sequence[Marches], limits: Limits) -> Shape:
    """One block a contract while that fills the GPU; otherwise several blocks share each contract."""
    widest = max((stage for group in groups for stage in group.stages), key=lambda stage: stage.points)
    count, points = sum(len(group.contracts) for group in groups), widest.points
    # A European line is worth about as much as a thread's share of nodes.
    items = _NODES_PER_THREAD * points ** (dimensions - 1) if task in TRANSPOSED else points**dimensions
    threads = min(limits.threads, 128) if max(items // _NODES_PER_THREAD, points) <= 128 else limits.threads

    def needed(team: int) -> int:
        return max(workspace(task, dimensions, group.stages, team) for group in groups)

    size = needed(threads)
    in_shared = 8 * size <= limits.shared_bytes
    room = count if in_shared else max(limits.work_bytes // (8 * size), 1)
    teams = min(count, room, 8 * limits.processors)
    blocks = min(limits.processors // teams, items // (_NODES_PER_THREAD * threads))
    if blocks > 1:
        return Shape(teams, blocks, threads, 0, needed(blocks * threads))
    return Shape(teams, 1, threads, 8 * size, 0) if in_shared else Shape(teams, 1, threads, 0, size)


def europeans_shape(dimensions: int, greeks: bool, count: int, limits: Limits) -> tuple[Shape, int]:
    """Also each team's scratch. Two assets have about one warp's worth of quadrature lines."""
    threads = min(limits.threads, 32 if dimensions < 3 else 128)
    scratch, size = europeans_workspace(dimensions, EUROPEAN_LIMITS["most_points"], greeks, threads)
    teams = min(count, 512 // threads * limits.processors, max(limits.work_bytes // (8 * size), 1))
    return Shape(teams, 1, threads, 0, size), scratch


def adi_shape(work: Launch, limits: Limits, lasting: bool = False) -> Shape:
    """A thread solves whole lines, so a run can use as many threads as its grid has lines.

    Its workspace is in shared memory only if that keeps no other run off its processor, and if it need not be
    `lasting` from one launch to the next.
    """
    runs = work.columns
    size, lines = int(adi_workspace(work.dimensions, runs).max()), int((runs.points1 * runs.points2).max())
    threads = min(limits.threads, -(-lines // 32) * 32)
    side_by_side = min(-(-len(work.runs) // limits.processors), max(_RESIDENT_IN_ADI // threads, 1))
    in_shared = 8 * size * side_by_side <= limits.shared_bytes and not lasting
    room = len(work.runs) if in_shared else max(limits.work_bytes // (8 * size), 1)
    teams = min(len(work.runs), room, 16 * limits.processors)
    if (blocks := min(limits.processors // teams, lines // threads)) > 1:
        return Shape(teams, blocks, threads, 0, size)
    return Shape(teams, 1, threads, 8 * size, 0) if in_shared else Shape(teams, 1, threads, 0, size)


def adi_launches(work: Launch, limits: Limits) -> Iterator[tuple[Array, Shape, int]]:
    """Some runs, their shape, and the turns that they take. Each turn gives a processor about `limits.updates`.

    A run that is too long for one turn has a team to itself, and is cut between its steps.
    """
    costs = ADI_COST * work.updates / limits.updates
    short, long = np.flatnonzero(costs <= 1), np.flatnonzero(costs > 1)
    launch_of = costs[short].cumsum() // limits.processors
    for rows in np.split(short, 1 + np.flatnonzero(np.diff(launch_of))) if len(short) else ():
        yield rows, adi_shape(work.part(rows), limits), 1
    long = long[np.argsort(-costs[long], kind="stable")]
    while len(long):
        rows, long = np.split(long, [adi_shape(work.part(long), limits, lasting=True).teams])
        shape = adi_shape(work.part(rows), limits, lasting=True)
        yield rows, shape, math.ceil(max(costs[rows].max() / shape.blocks, costs[rows].sum() / limits.processors))


def work_of(task: Task, dimensions: int, group: Marches) -> int:
    """Of one contract, in plain node updates or what takes as long."""
    first = group.stages[0]
    per_cell = np.ceil(first.h / np.maximum(group.contracts["spacing"][..., : dimensions - 1], 1e-6))
    sampled = group.contracts["spacing"][..., 0] > 0
    lines = first.points ** (dimensions - 1) * int((per_cell.prod(axis=-1) * sampled).max())
    if task in TRANSPOSED:
        return _UPDATES_A_LINE * lines
    smoothing = 0 if first.resumes else lines * (_UPDATES_A_LINE + first.points * 6 ** (dimensions - 1) // 8)
    return smoothing + (task != Task.SMOOTH) * _step_cost(task) * node_updates(dimensions, group.stages)


def in_launches(task: Task, dimensions: int, groups: Sequence[Marches], limits: Limits) -> Iterator[list[Part]]:
    """Cuts the work, longest first, into launches that each give a processor at most `limits.updates`.

    A contract that is too long for one processor goes with few enough others that several can share it.
    """
    costs = [work_of(task, dimensions, group) for group in groups]
    parts: list[Part] = []
    room = least = 0
    for number in sorted(range(len(groups)), key=lambda number: -costs[number]):
        first, count = 0, len(groups[number].contracts)
        while first < count:
            if room < max(costs[number], least, 1):
                if parts:
                    yield parts
                parts, room = [], limits.updates * limits.processors
                # Every team of a launch is as large as its longest contract needs.
                blocks = -(-costs[number] // limits.updates)
                least = blocks * limits.updates if blocks > 1 else 1
            cost = max(costs[number], least)
            taken = min(max(room // cost, 1), count - first)
            parts.append(Part(number, slice(first, first + taken)))
            first, room = first + taken, room - taken * cost
    if parts:
        yield parts


def in_slices(task: Task, dimensions: int, stages: Sequence[Stage], limits: Limits) -> list[list[Stage]]:
    """Cuts one march into launches, each of which resumes from the last. An adjoint needs its whole tape in one."""
    if task == Task.MARCH_WITH_SLOPES:
        return [list(stages)]
    most = limits.updates * limits.processors // _step_cost(task)
    slices: list[list[Stage]] = [[]]
    room = most
    for stage in stages:
        nodes, done = node_updates(dimensions, [stage._replace(steps=1)]), 0
        while done < stage.steps or not stage.steps:
            if room < nodes and slices[-1]:
                last = slices[-1][-1]
                slices.append([last._replace(steps=0, event=EventKind.NONE, resumes=True, period=stages[0].period)])
                room = most
            steps = min(max(room // nodes, 1), stage.steps - done)
            event = stage.event if done + steps == stage.steps else EventKind.NONE
            slices[-1].append(stage._replace(steps=steps, start=stage.start - done * stage.dt, event=event))
            done, room = done + steps, room - steps * nodes
            if not stage.steps:
                break
    return slices


def _step_cost(task: Task) -> int:
    return {Task.MARCH_ASSET_AXES: ASSET_AXES_COST, Task.MARCH_WITH_SLOPES: SLOPES_COST}.get(task, 1)
