"""One solve on one grid, by either solver, cut to fit memory."""

import functools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ..backends.interface import Backend
from ..backends.tasks import ASSET_AXES_COST, SLOPES_COST, TRANSPOSED, Marches, node_updates, output_shape, workspace
from ..scheme.arrays import ThreadBudget
from ..scheme.csr_march import march
from ..scheme.declarations import Stage, Task
from ..scheme.matrices import StalledError
from ..support.checks import Array
from ..support.errors import BackendError
from ..support.machine import MemoryGate

MAX_NODES = 1 << 26
# Refinement stops short of a grid that needs more than this, in bytes and in fused node updates.
_MOST_MEMORY = 1_700_000_000
_MOST_WORK = 6e10
_MOST_TAPE = 256 << 20
MEMORY_GATE = MemoryGate()

# Weights of five nodes for the value and two derivatives. Three nodes do not ring at an exercise boundary.
_FIVE_POINT = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
_THREE_POINT = np.array([[0, 0, 1, 0, 0], [0, -0.5, 0, 0.5, 0], [0, 1, -2, 1, 0]])
# Where they differ by no more than this times h² of the Hessian, no boundary is among the five.
_SMOOTH = 2.0


@functools.cache
def derivative_degrees(dimensions: int) -> Array:
    """The degree on each axis of the value, the gradient and the upper Hessian: (results, axes)."""
    unit = np.eye(dimensions, dtype=int)
    first, second = np.triu_indices(dimensions)
    return np.vstack([0 * unit[0], unit, unit[first] + unit[second]])


def _differences(table: Array, weights: Array, h: float) -> Array:
    """One axis at a time, so that each cancels the value before the next can round it."""
    degrees, taps = derivative_degrees(table.ndim - 1), weights.T / [1, h, h * h]
    for _ in degrees.T:
        table = (table.reshape(len(table), -1, 5) @ taps).swapaxes(1, 2)
    return table.reshape(len(table), -1)[:, degrees @ 3 ** np.arange(degrees.shape[1])]


@dataclass(frozen=True)
class Engine:
    """A back end, a solver and a frame, for one call."""

    backend: Backend
    solver: str
    dimensions: int
    asset_axes: bool
    budget: ThreadBudget = field(default_factory=ThreadBudget)

    @property
    def _march_task(self) -> Task:
        return Task.MARCH_ASSET_AXES if self.asset_axes else Task.MARCH_PRINCIPAL_AXES

    def transposes(self, stages: Sequence[Stage]) -> bool:
        """Whether the spot's value can come from the transposed march, with no grid in memory."""
        plain = len(stages) == 1 and stages[0].explicit and not (stages[0].american or stages[0].event)
        return plain and self.solver == "fused" and not self.asset_axes

    def bytes_needed(self, stages: Sequence[Stage], task: Task | None = None) -> int:
        """To march one contract."""
        if self.solver == "fused":
            return 8 * workspace(task or self._march_task, self.dimensions, stages, 1)
        implicit = not all(stage.explicit for stage in stages)
        per_node = 520 if self.asset_axes else 110 + self.dimensions * (140 if implicit else 45)
        return per_node * max(stage.points for stage in stages) ** self.dimensions

    def affords(self, stages: Sequence[Stage], whole_grid: bool = False, share: float = 1) -> bool:
        """Whether refinement may take this march, with `share` of the usual allowance of work."""
        if self.transposes(stages) and not whole_grid:
            return True
        updates = node_updates(self.dimensions, stages)
        cost = (ASSET_AXES_COST if self.asset_axes else 1) * (1 if self.solver == "fused" else 8)
        fits = self.bytes_needed(stages) <= min(_MOST_MEMORY, self.backend.memory)
        return fits and updates * cost <= share * _MOST_WORK

    def window(self, contracts: Array, stages: Sequence[Stage], keep: int) -> Array:
        """Today's values on the middle `keep` nodes of each axis; NaN where a solve stalls."""
        return self._run(self._march_task, contracts, stages, keep)

    def at_spot(self, contracts: Array, stages: Sequence[Stage], derivatives: bool) -> Array:
        """The value and, if asked, its gradient and upper Hessian in x: (count, results)."""
        if self.transposes(stages):
            return self._run(TRANSPOSED[derivatives], contracts, stages, 0)
        return self._read(self.window(contracts, stages, 5 if derivatives else 1), stages[-1])

    def at_spots(self, groups: Sequence[Marches], derivatives: bool) -> list[Array]:
        """The same for contracts on different grids, which a GPU takes in one launch."""
        transposed = {self.transposes(stages) for _, stages in groups}
        task = TRANSPOSED[derivatives] if transposed == {True} else self._march_task
        if len(transposed) == 1 and (found := self._together(task, groups, 5 if derivatives else 1)):
            if task in TRANSPOSED:
                return found
            return [self._read(each, group.stages[-1]) for each, group in zip(found, groups, strict=True)]
        return [self.at_spot(contracts, stages, derivatives) for contracts, stages in groups]

    def tapes(self, stages: Sequence[Stage]) -> bool:
        """Whether an American's slopes can come from the adjoint march."""
        fits = self.bytes_needed(stages, Task.MARCH_WITH_SLOPES) <= min(_MOST_TAPE, self.backend.memory)
        brief = SLOPES_COST * node_updates(self.dimensions, stages) <= self.backend.longest
        return self.solver == "fused" and fits and brief

    def with_slopes(self, groups: Sequence[Marches]) -> list[Array]:
        """The results at the spot, with derivatives, and then the adjoint march's slopes."""
        task, n = Task.MARCH_WITH_SLOPES, self.dimensions
        found = self._together(task, groups, 5) or [self._run(task, *group, 5) for group in groups]
        return [
            np.hstack([self._read(each[:, : 5**n].reshape(-1, *[5] * n), group.stages[-1]), each[:, 5**n :]])
            for each, group in zip(found, groups, strict=True)
        ]

    def _together(self, task: Task, groups: Sequence[Marches], keep: int) -> list[Array] | None:
        """From one launch, on a GPU with the memory for it."""
        if self.solver == "fused" and not self.backend.on_host:
            with suppress(MemoryError):
                return self.backend.fused_together(task, groups, self.dimensions, keep, self.budget)
        return None

    def _read(self, table: Array, stage: Stage) -> Array:
        """The results at the spot, from a window of one node or five."""
        if table.shape[1] == 1:
            return table.reshape(-1, 1)
        five = _differences(table, _FIVE_POINT, stage.h)
        if not stage.american:
            return five
        three, curved = _differences(table, _THREE_POINT, stage.h), slice(self.dimensions + 1, None)
        gap, size = (np.abs(each[:, curved]).max(axis=1, keepdims=True) for each in (five - three, three))
        return np.where(gap <= _SMOOTH * stage.h**2 * size, five, three)

    def _run(self, task: Task, contracts: Array, stages: Sequence[Stage], keep: int) -> Array:
        count = len(contracts)
        if self.solver == "fused":
            too_many = 8 * count * keep**self.dimensions > self.backend.batch_memory
        else:
            too_many = count * self.bytes_needed(stages) > self.backend.batch_memory
        if count == 1 or not too_many:
            at_once = 0 if task in TRANSPOSED else 1 if self.solver == "fused" else count
            try:
                with MEMORY_GATE.holding(at_once * self.bytes_needed(stages, task), self.backend.memory):
                    if self.solver == "fused":
                        return self.backend.fused(task, contracts, self.dimensions, stages, keep, self.budget)
                    return march(self.backend, contracts, self.dimensions, self.asset_axes, stages, keep, self.budget)
            except StalledError:
                if count == 1:
                    return np.full((1, *output_shape(task, self.dimensions, stages, keep)), np.nan)
            except MemoryError:
                if count == 1:
                    raise BackendError(
                        f"the {self.backend.name} back end ran out of memory on one contract with "
                        f"{stages[0].points} points an axis; free some memory, or raise tol"
                    ) from None
        return np.concatenate([self._run(task, half, stages, keep) for half in np.array_split(contracts, 2)])
