"""The numbers that a march's passes read. The table knows what each means, and so can give them for any near market.

The adjoint gives the price's slope in each number. So the slope in any input is one product of two tables.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...markets.curves import Accrual
from ...products.terms import Numbers
from ...support.checks import Array
from ..greeks import upper_entries
from .axes import Axis
from .barriers import Watch
from .cases import Plane
from .layout import Layout

NONE = -1  # for a grid or a table
FAR = 1e9  # in cells
# For each step: each axis that moves, the place of its distances, and the least and the most whole cells in them.
Moves = list[list[tuple[int, int, int, int]]]


class Frame(NamedTuple):
    """A market on a layout's steps. It has the layout's spots."""

    axes: list[Axis]
    today: list[float]  # the logs of the performances at its spots
    centres: list[Array]  # along each axis, the z of each step's middle cell
    correlation: Array
    rate: Accrual


def centres_of(layout: Layout, k: int, axis: Axis) -> Array:
    """A grid follows the drift where its axis is not moved. Elsewhere it stays at the layout's spots."""
    anchors = layout.anchors[:, k] + (layout.axes[k].forwards - axis.forwards) / axis.scales
    if not axis.is_linear:
        return np.asarray(anchors)
    steps = np.arange(len(anchors))
    drifted = np.append(0, np.cumsum(axis.onward(steps[:-1], np.zeros((len(steps) - 1, 1)))))
    anchored = np.maximum.accumulate(steps * np.append(True, layout.moved[:, k]))
    return np.asarray(anchors[anchored] + drifted - drifted[anchored])


class _Bounds(NamedTuple):
    """On one side of one axis."""

    places: Array  # in the table
    steps: Array
    logs: Array  # of the levels
    shifts: Array  # in deviations of a year


class Table:
    """It starts with the filters' variances, and then has each axis's moves. The rest is added as the rules need it."""

    def __init__(self, layout: Layout, base: Frame, watches: list[Watch]) -> None:
        self._layout, self.base, self._watches, n = layout, base, watches, layout.assets
        self.size = layout.directions.size // n
        self._moved_steps = [np.flatnonzero(layout.moved[:, k]) for k in range(n)]
        self._first_moves = [self._room(len(steps) * layout.pitch) for steps in self._moved_steps]
        self._records: list[tuple[float, ...]] = []
        self._watched: list[tuple[int, int, int]] = []  # a record's place, its step, and the barrier
        self._performances: list[dict[int, int]] = [{} for _ in range(n)]  # the place of each step's
        self._planes: list[tuple[int, int, Plane, float]] = []
        self._constants: list[tuple[int, Any]] = []

    def record(
        self, step: int, factor: float, paid: float, lows: Numbers, highs: Numbers, barriers: Sequence[int], times: Any
    ) -> int:
        """Of a sum's term, which is paid at that time. It is multiplied by the performance of asset `times`, if any."""
        place, tables = self._room(1 + 3 * len(lows)), [NONE] * len(lows)
        if times is not None:
            tables[times] = self._performance(step, times)
        self._records.append((place, step, factor, paid, *lows, *highs, *tables))
        self._watched += ((place, step, number) for number in barriers)
        return place

    def plane(self, step: int, plane: Plane, level: float) -> int:
        for k in range(self._layout.assets):
            self._performance(step, k)
        self._planes.append((place := self._room(2 * self._layout.assets * self._layout.pitch), step, plane, level))
        return place

    def constant(self, numbers: Sequence[float]) -> int:
        self._constants.append((place := self._room(len(numbers)), numbers))
        return place

    def close(self) -> None:
        """Once all is added. It gives the base market's numbers, and what the passes need to know of them."""
        layout, n = self._layout, self._layout.assets
        records = np.array(self._records).reshape(-1, 4 + 3 * n)
        self._places, self._factors, self._paid = records[:, 0].astype(int), records[:, 2], records[:, 3]
        self._bounds = [[self._bounds_of(records, k, side) for side in (0, 1)] for k in range(n)]
        self.numbers = np.zeros(self.size)
        self.numbers[self._places[:, None] + 3 + 3 * np.arange(n)] = records[:, 4 + 2 * n :]
        for place, numbers in self._constants:
            self.numbers[place : place + len(numbers)] = numbers
        self._fill(self.numbers, self.base, range(n))
        self.variances = self.numbers[: layout.directions.size // n].reshape(len(layout.stops), -1)

    def in_market(self, frame: Frame) -> Array:
        if frame is self.base:
            return self.numbers
        numbers = self.numbers.copy()
        self._fill(numbers, frame, [k for k, axis in enumerate(frame.axes) if axis is not self.base.axes[k]])
        return numbers

    def moves(self, tables: Sequence[Array]) -> Moves:
        """That serve each of those markets' numbers."""
        moves: Moves = [[] for _ in self._layout.stops]
        for k, steps in enumerate(self._moved_steps):
            shifts = np.floor([self._shifts(numbers, k) for numbers in tables]).astype(int)
            each = zip(steps.tolist(), shifts.min(axis=(0, 2)).tolist(), shifts.max(axis=(0, 2)).tolist(), strict=True)
            for row, (step, least, most) in enumerate(each):
                moves[step].append((k, self._first_moves[k] + row * self._layout.pitch, least, most))
        return moves

    def _room(self, size: int) -> int:
        self.size += size
        return self.size - size

    def _performance(self, step: int, k: int) -> int:
        if step not in self._performances[k]:
            self._performances[k][step] = self._room(self._layout.pitch)
        return self._performances[k][step]

    def _bounds_of(self, records: Array, k: int, side: int) -> _Bounds:
        """`side` is 0 for the lower ones. A record that has several takes the tightest."""
        layout, watched = self._layout, []
        for place, step, number in self._watched:
            watch, shift = self._watches[max(number, -1 - number)], layout.stops[step].shifts[number]
            level = (watch.lows, watch.highs)[side][k]
            if side == 0 and level and layout.times[step] not in watch.jumps and step + 1 < len(layout.times):
                drop = layout.axes[k].drop_to(step, math.log(level) - self.base.today[k])
                shift -= watch.back_at_a_drop(drop, layout.times[step + 1] - layout.times[step]) if drop else 0
            watched.append((place, step, level, -shift if side else shift))
        own = np.zeros((len(records), 4))
        own[:, :3] = records[:, [0, 1, 4 + side * self._layout.assets + k]]
        rows = np.vstack([own, *([watched] if watched else [])])
        places, steps, levels, shifts = rows[(rows[:, 2] > 0) & (rows[:, 2] < np.inf)].T
        return _Bounds(places.astype(int) + 1 + 3 * k + side, steps.astype(int), np.log(levels), shifts)

    def _fill(self, numbers: Array, frame: Frame, axes: Sequence[int]) -> None:
        layout, (first, second) = self._layout, upper_entries(self._layout.assets)
        speeds = np.array([axis.speeds for axis in frame.axes]).T
        covariances = speeds[:, first] * speeds[:, second] * frame.correlation[first, second]
        numbers[: covariances.size] = (layout.to_variances @ covariances[:, :, None]).ravel()
        numbers[self._places] = self._factors * np.exp(-frame.rate.totals_at(self._paid))
        for k in axes:
            self._fill_moves(numbers, frame, k)
            self._fill_bounds(numbers, frame, k)
            if self._performances[k]:
                steps, places = np.array(list(self._performances[k].items())).T
                y = frame.axes[k].y_of(steps, self._z(frame, k, steps, layout.cells(steps, k)))
                numbers[places[:, None] + np.arange(layout.pitch)] = np.exp(frame.today[k] + y)
        for place, step, plane, level in self._planes if axes else ():
            tables = (numbers[own[step] : own[step] + layout.pitch] for own in self._performances)
            values = np.array([weight * table for weight, table in zip(plane.weights, tables, strict=True)])
            squares = np.gradient(values, axis=1) ** 2
            values[0] -= level
            numbers[place : place + 2 * values.size] = np.concatenate([values, squares], axis=None)

    def _z(self, frame: Frame, k: int, steps: Array, cells: Array) -> Array:
        return np.asarray(frame.centres[k][steps, None] + self._layout.spacings[steps, None] * cells)

    def _shifts(self, numbers: Array, k: int) -> Array:
        first, pitch = self._first_moves[k], self._layout.pitch
        return numbers[first : first + len(self._moved_steps[k]) * pitch].reshape(-1, pitch)

    def _fill_moves(self, numbers: Array, frame: Frame, k: int) -> None:
        if len(steps := self._moved_steps[k]):
            cells = self._layout.cells(steps, k)
            onward = frame.axes[k].onward(steps, self._z(frame, k, steps, cells)) - frame.centres[k][steps + 1, None]
            shifts = np.nan_to_num(onward / self._layout.spacings[steps + 1, None] - cells, copy=False)
            self._shifts(numbers, k)[:] = shifts.clip(-2 * self._layout.half, 2 * self._layout.half)

    def _fill_bounds(self, numbers: Array, frame: Frame, k: int) -> None:
        lows, highs, axis = self._places + 1 + 3 * k, self._places + 2 + 3 * k, frame.axes[k]
        numbers[lows], numbers[highs] = -FAR, FAR
        for (places, steps, logs, shifts), tightest in zip(self._bounds[k], (np.maximum, np.minimum), strict=True):
            if len(places):
                z = axis.z_of(steps, logs[:, None] - frame.today[k])[:, 0] + shifts * axis.speeds[steps]
                cells = (z - frame.centres[k][steps]) / self._layout.spacings[steps] + self._layout.half
                tightest.at(numbers, places, cells)
        numbers[highs] = np.maximum(numbers[highs], numbers[lows])
