"""The memory that each task of the kernels needs. Nothing else sizes a workspace, and arenas are held to it."""

from collections.abc import Sequence
from functools import reduce
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..scheme.declarations import ADI_SPARE_GRIDS, AXIS_TABLES, MARGIN, Run, Stage, Task
from ..scheme.lattice import Program
from ..support.checks import Array

TRANSPOSED = (Task.TRANSPOSED, Task.TRANSPOSED_DERIVATIVES)
EUROPEANS = (Task.EUROPEANS, Task.EUROPEANS_WITH_GREEKS)
# A team that prices Europeans keeps the weights of the grids that it has met, in the room of this many of the largest.
_KEPT_WEIGHTS = 2
# A node update in asset axes takes as long as this many in principal axes.
ASSET_AXES_COST = 15
SLOPES_COST = 3  # and one with its adjoint
ADI_COST = 25  # and one of the ADI march


class Marches(NamedTuple):
    """Contracts that share their stages."""

    contracts: Array
    stages: Sequence[Stage]


def results(dimensions: int, derivatives: bool) -> int:
    """The value and, with derivatives, its gradient and upper Hessian."""
    return (dimensions + 1) * (dimensions + 2) // 2 if derivatives else 1


def output_shape(task: Task, dimensions: int, stages: Sequence[Stage], keep: int) -> tuple[int, ...]:
    """For one contract: a window of nodes, the results at the spot, or a window and then slopes."""
    if task == Task.MARCH_WITH_SLOPES:
        return (keep**dimensions + dimensions**2 + 1,)
    if task in TRANSPOSED:
        return (results(dimensions, task == Task.TRANSPOSED_DERIVATIVES),)
    return (keep,) * dimensions


def stage_table(stages: Sequence[Stage]) -> Array:
    return np.fromiter(chain.from_iterable(stages), np.float64)


def workspace(task: Task, dimensions: int, stages: Sequence[Stage], threads: int) -> int:
    """Doubles that one team of `threads` takes from its arena, in whole cache lines."""
    points = max(stage.points for stage in stages)
    if task in TRANSPOSED:
        derivatives = task == Task.TRANSPOSED_DERIVATIVES
        return weights_size(points, derivatives) + transposed_scratch(dimensions, points, derivatives, threads)
    grids = 5 if task == Task.MARCH_ASSET_AXES else 2
    tables = dimensions**2 + 3 + dimensions
    size = (grids * points ** (dimensions - 1) + tables) * _pitch(points) + 32 + 24 + 8 * (dimensions + 1)
    if task == Task.MARCH_WITH_SLOPES:
        marks = sum(stage.steps * stage.points ** (dimensions - 1) * _round_up(stage.points) for stage in stages)
        size += _round_up(marks // 4) + 8 * (dimensions + 1) + _round_up((dimensions**2 + 1) * threads)
    return size


def adi_workspace(dimensions: int, run: Run) -> Any:
    """Of one run, or of each that its fields have."""
    grid = _round_up(run.points0) * run.points1 * run.points2 + 8
    lines = [_round_up(points) for points in (run.points0, run.points1, run.points2)[:dimensions]]
    return 8 + (run.slots + ADI_SPARE_GRIDS) * grid + AXIS_TABLES * sum(lines) + 8 * reduce(np.maximum, lines)


def europeans_workspace(dimensions: int, most_points: int, greeks: bool, threads: int) -> tuple[int, int]:
    """The scratch of a team that prices Europeans from their terms, and its whole workspace."""
    scratch = transposed_scratch(dimensions, most_points, greeks, threads)
    return scratch, 8 + scratch + _KEPT_WEIGHTS * (8 + weights_size(most_points, greeks))


def node_updates(dimensions: int, stages: Sequence[Stage]) -> int:
    return sum(stage.steps * stage.points**dimensions for stage in stages)


def weights_size(points: int, derivatives: bool) -> int:
    """The transposed march's weights on one grid."""
    return 5 * (3 if derivatives else 1) * _pitch(points)


def transposed_scratch(dimensions: int, points: int, derivatives: bool, threads: int) -> int:
    """What the transposed march takes besides its weights."""
    rows = dimensions + (3 if derivatives else 1) * (dimensions + 1)
    count = results(dimensions, derivatives)
    return rows * _pitch(points) + _round_up(count * threads) + _round_up(count)


def _pitch(points: int) -> int:
    return _round_up(points + 2 * MARGIN)


def _round_up(count: int) -> int:
    return -(-count // 8) * 8


def lattice_workspace(program: Program, scratch: bool = False) -> int:
    """Of one march: its grids, perhaps their scratch, and then its own table if it is one of several."""
    shape = program.shape
    parts = shape.grids + scratch * shape.scratch, len(program.table) * (program.marches > 1)
    return sum(-(-size // 8) * 8 for size in parts)
