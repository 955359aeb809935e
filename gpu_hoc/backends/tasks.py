"""What the kernels can be asked to do, and the memory that each task needs."""

from collections.abc import Sequence
from enum import IntEnum

from ..scheme.records import MARGIN, Stage


class Task(IntEnum):
    """kernels/tasks.cuh has the same numbers."""

    SMOOTH = 0
    MARCH_PRODUCT = 1
    MARCH_COUPLED = 2
    EUROPEAN = 3
    EUROPEAN_DERIVATIVES = 4


def output_shape(task: Task, dimensions: int, keep: int) -> tuple[int, ...]:
    """For one contract: a window of nodes, or the value, gradient and upper Hessian at the spot."""
    if task == Task.EUROPEAN_DERIVATIVES:
        return ((dimensions + 1) * (dimensions + 2) // 2,)
    return (1,) if task == Task.EUROPEAN else (keep,) * dimensions


def workspace(task: Task, dimensions: int, stages: Sequence[Stage], threads: int) -> int:
    """Doubles that one team of `threads` takes from its arena, in whole cache lines."""
    points = max(stage.points for stage in stages)
    pitch = _round_up(points + 2 * MARGIN)
    if task >= Task.EUROPEAN:
        degrees = 1 if task == Task.EUROPEAN else 3
        tables = 5 * degrees + dimensions + degrees * (dimensions + 1)
        return tables * pitch + _round_up(output_shape(task, dimensions, 0)[0] * threads)
    grids = 5 if task == Task.MARCH_COUPLED else 2
    tables = dimensions**2 + 3 + dimensions
    return (grids * points ** (dimensions - 1) + tables) * pitch + 32 + 24 + 8 * (dimensions + 1)


def _round_up(count: int) -> int:
    return -(-count // 8) * 8
