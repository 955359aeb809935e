"""The CUDA sources, and the shape in which a kernel is launched. Needs no CuPy."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..declarations import HEADER_NAME, Stage, Task, header, kernel_folder
from .tasks import TRANSPOSED, workspace

THREADS = 256  # the kernels' launch bound
OPTIONS = ("--std=c++17",)
# Fewer nodes than this for each thread do not pay for a barrier between blocks.
_NODES_PER_THREAD = 4

INSTANCES = [(d, task) for d in (1, 2, 3) for task in Task if task != Task.MARCH_ASSET_AXES or d == 2]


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


class Shape(NamedTuple):
    teams: int  # each takes one contract at a time
    blocks: int  # in a team; more than one needs a cooperative launch
    threads: int  # in a block
    shared_bytes: int  # the workspace, if it lives in shared memory
    work_size: int  # or else its doubles in global memory


def launch_shape(task: Task, dimensions: int, stages: Sequence[Stage], count: int, limits: Limits) -> Shape:
    """One block a contract while that fills the GPU; otherwise several blocks share each contract."""
    points = max(stage.points for stage in stages)
    # A European line is worth about as much as a thread's share of nodes.
    items = _NODES_PER_THREAD * points ** (dimensions - 1) if task in TRANSPOSED else points**dimensions
    threads = min(limits.threads, 128) if max(items // _NODES_PER_THREAD, points) <= 128 else limits.threads
    size = workspace(task, dimensions, stages, threads)
    in_shared = 8 * size <= limits.shared_bytes
    room = count if in_shared else max(limits.work_bytes // (8 * size), 1)
    teams = min(count, room, 8 * limits.processors)
    blocks = min(limits.processors // teams, items // (_NODES_PER_THREAD * threads))
    if blocks > 1:
        return Shape(teams, blocks, threads, 0, workspace(task, dimensions, stages, blocks * threads))
    return Shape(teams, 1, threads, 8 * size, 0) if in_shared else Shape(teams, 1, threads, 0, size)
