"""The numbers that a march's passes read. The table knows what each means, and so can give them for any near market.

The adjoint gives the price's slope in each number. So the slope in any input is one product of two tables.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...markets.curves import Accrual
from ...support.checks import Array
from ..greeks import upper_entries
from ..rules.barriers import Watch
from .axes import Axis
from .layout import Layout
from .operations import NONE, UNIT, Operations, Smoothing
from .strips import Strips

_FAR = 1e9  # in cells
# In cells, beside a level's one. The whole width would bias a coarse grid's price and its slopes, as a choice's gain is
# far from linear across it. The `lattice` audit sets them.
_WIDTHS = {Smoothing.NOT_AT_ALL: 0.0, Smoothing.KINK: 0.35, Smoothing.STEP: 0.6}


class Moves(NamedTuple):
    """For each step and axis: the place of its distances, and the least and the most whole cells in them."""

    places: Array
    least: Array
    most: Array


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
    """Those on one axis."""

    places: Array  # among the axis's bounds: by side, then the record's own and each barrier's, then by record
    steps: Array
    logs: Array  # of the levels
    shifts: Array  # in deviations of a year


class Table:
    """It has the filters' variances, the moves, the performances, the planes, the ramps, and then the terms' records.

    `planes` has the place of each step's, and `ramps` that of each Smoothing in each box.
    """

    def __init__(self, strips: Strips, base: Frame, watches: list[Watch], dated: Sequence[Operations]) -> None:
        self._strips, self._layout, self.base = strips, strips.layout, base
        layout, n, pitch = self._layout, strips.layout.assets, strips.pitch
        counts = np.array([len(each.records) for each in dated])
        records, steps = np.concatenate([each.records for each in dated]), np.arange(len(dated)).repeat(counts)
        self._factors, self._paid = records[:, 0], self._times_of_payment(steps, records[:, 1].astype(int))
        self._bounds = self._bounds_of(records, steps, watches)
        self._planes = [(step, j, *own) for step, each in enumerate(dated) for j, own in enumerate(each.planes)]

        self.size = layout.directions.size // n
        self._is_moved, has_performance = np.zeros((2, n, len(dated)), dtype=bool)
        self._is_moved[:, :-1] = layout.moved.T
        (multiplied,) = (records[:, 2] != NONE).nonzero()
        assets = records[multiplied, 2].astype(int)
        has_performance[assets, steps[multiplied]] = has_performance[:, [step for step, *_ in self._planes]] = True
        self._moves, self._performances = self._tables_for(self._is_moved), self._tables_for(has_performance)
        self._moved_steps, self._performed = (
            [own.nonzero()[0] for own in each] for each in (self._is_moved, has_performance)
        )
        self.planes = np.zeros((len(dated), max(len(each.planes) for each in dated)), dtype=int)
        for step, j, *_ in self._planes:
            self.planes[step, j] = self._room(2 * n * pitch)
        ramps = np.array([[(width**2, *box.strides.tolist()) for width in _WIDTHS.values()] for box in strips.boxes])
        self.ramps = self._room(ramps.size) + np.arange(0, ramps.size, 1 + n).reshape(ramps.shape[:2])
        self.record_size = 1 + 3 * n
        self._first_record = self._room((len(records) + 1) * self.record_size)
        self.first_records = self._first_record + self.record_size * (counts.cumsum() - counts)  # of each step

        self.numbers = np.empty(self.size)
        self.numbers[self.ramps[0, 0] : self._first_record] = ramps.ravel()
        self.numbers[self._first_record :].reshape(-1, self.record_size)[:] = 1, *(-_FAR, _FAR, NONE) * n
        tables = self._performances[assets, steps[multiplied]]
        self._records(self.numbers)[multiplied, 3 + 3 * strips.ranks[assets]] = tables
        self._fill(self.numbers, base, range(n))
        self.variances = self.numbers[: layout.directions.size // n].reshape(len(dated), -1)

    def in_market(self, frame: Frame) -> Array:
        if frame is self.base:
            return self.numbers
        numbers = self.numbers.copy()
        self._fill(numbers, frame, [k for k, axis in enumerate(frame.axes) if axis is not self.base.axes[k]])
        return numbers

    def with_seeds(self, factors: Array, weights: Array) -> Array:
        """The numbers, and after the unit's record one for each factor, which takes `weights` along each axis."""
        first = self.size + len(factors) * self.record_size
        axes = [number for own in range(first, first + weights.size, weights.shape[1]) for number in (-_FAR, _FAR, own)]
        return np.concatenate([self.numbers, [[factor, *axes] for factor in factors], weights], axis=None)

    def places_of(self, records: Array, steps: Array) -> Array:
        of_no_date = self.size + (UNIT - 1 - records) * self.record_size
        return np.where(records < 0, of_no_date, self.first_records[steps] + records * self.record_size)

    def moves(self, tables: Sequence[Array]) -> Moves:
        """That serve each of those markets' numbers."""
        least, most = np.zeros((2, *self._moves.shape), dtype=int)
        first, pitch = self.variances.size, self._strips.pitch
        size = np.count_nonzero(self._is_moved) * pitch
        shifts = np.array([numbers[first : first + size] for numbers in tables]).reshape(len(tables), -1, pitch)
        least[self._is_moved], most[self._is_moved] = np.floor([shifts.min(axis=(0, 2)), shifts.max(axis=(0, 2))])
        return Moves(self._moves.T, least.T, most.T)

    def _room(self, size: int) -> int:
        self.size += size
        return self.size - size

    def _tables_for(self, needed: Array) -> Array:
        """The places of those along each axis at each step. An axis's follow each other."""
        before, pitch = needed.cumsum().reshape(needed.shape) - needed, self._strips.pitch
        return np.asarray(self._room(int(needed.sum()) * pitch) + before * pitch)

    def _tables(self, numbers: Array, places: Array, count: int) -> Array:
        return numbers[places[0] : places[0] + count * self._strips.pitch].reshape(count, -1)

    def _records(self, numbers: Array) -> Array:
        return numbers[self._first_record : -self.record_size].reshape(-1, self.record_size)

    def _times_of_payment(self, steps: Array, acts: Array) -> Array:
        dates = self._layout.stops.dates
        firsts = np.cumsum([1, *(len(date.paid) for date in dates)])
        paid = np.array([time for date in dates for time in date.paid])[firsts[steps] + acts]
        return np.where(np.isnan(paid), self._layout.times[steps], paid)

    def _bounds_of(self, records: Array, steps: Array, watches: list[Watch]) -> list[_Bounds]:
        layout, n = self._layout, self._layout.assets
        levels, shifts = np.zeros((2, n, 2, 1 + 2 * len(watches), len(records)))
        levels[:, :, 0] = records[:, 3 : 3 + 2 * n].T.reshape(2, n, -1).swapaxes(0, 1)
        for number, watch in enumerate([*watches, *watches[::-1]]):
            (own,) = records[:, 3 + 2 * n + number].nonzero()
            if len(own):
                levels[:, :, 1 + number, own] = np.array([watch.lows, watch.highs]).T[:, :, None]
                shifts[:, :, 1 + number, own] = np.outer([1, -1], layout.stops.shifts[number, steps[own]])
                shifts[:, 0, 1 + number, own] -= self._back_at_drops(watch, number)[:, steps[own]]
        self._no_bounds = np.empty(levels.shape[1:])
        self._no_bounds[0], self._no_bounds[1] = -_FAR, _FAR
        found, levels, shifts = [], levels.reshape(n, -1), shifts.reshape(n, -1)
        for k, is_bound in enumerate((levels > 0) & (levels < np.inf)):
            (places,) = is_bound.nonzero()
            found.append(
                _Bounds(places, steps[places % max(len(steps), 1)], np.log(levels[k, places]), shifts[k, places])
            )
        return found

    def _back_at_drops(self, watch: Watch, number: int) -> Array:
        """By how much a lower level moves back for a dividend, on each axis at each stop."""
        layout, back = self._layout, np.zeros((self._layout.assets, len(self._layout.times)))
        for k, (axis, level) in enumerate(zip(layout.axes, watch.lows, strict=True)):
            if level and axis.pays.any():
                drops = axis.drops_to(math.log(level) - self.base.today[k]) * ~np.isin(layout.times, list(watch.jumps))
                back[k, :-1] = watch.back_at_a_drop(drops[:-1], layout.stops.unwatched_for[number, :-1])
        return back

    def _fill(self, numbers: Array, frame: Frame, axes: Sequence[int]) -> None:
        layout, (first, second) = self._layout, upper_entries(self._layout.assets)
        speeds = np.array([axis.speeds for axis in frame.axes]).T
        covariances = speeds[:, first] * speeds[:, second] * frame.correlation[first, second]
        numbers[: covariances.size] = (layout.to_variances @ covariances[:, :, None]).ravel()
        self._records(numbers)[:, 0] = self._factors * np.exp(-frame.rate.totals_at(self._paid))
        for k in axes:
            self._fill_moves(numbers, frame, k)
            self._fill_bounds(numbers, frame, k)
            self._fill_performances(numbers, frame, k)
        if axes:
            self._fill_planes(numbers)

    def _z(self, frame: Frame, k: int, steps: Array, cells: Array) -> Array:
        return np.asarray(frame.centres[k][steps, None] + self._layout.spacings[steps, None] * cells)

    def _fill_moves(self, numbers: Array, frame: Frame, k: int) -> None:
        if len(steps := self._moved_steps[k]):
            cells, most = self._strips.cells(steps, k), 2 * self._strips.half
            onward = frame.axes[k].onward(steps, self._z(frame, k, steps, cells)) - frame.centres[k][steps + 1, None]
            shifts = onward / self._layout.spacings[steps + 1, None] - cells
            shifts[np.isnan(shifts)] = 0
            np.minimum(np.maximum(shifts, -most), most, out=self._tables(numbers, self._moves[k], len(steps)))

    def _fill_bounds(self, numbers: Array, frame: Frame, k: int) -> None:
        """A record that has several on one side takes the tightest."""
        (places, steps, logs, shifts), axis = self._bounds[k], frame.axes[k]
        if len(places):
            z = axis.z_of(steps, logs[:, None] - frame.today[k])[:, 0] + shifts * axis.speeds[steps]
            cells, records, first = self._no_bounds.copy(), self._records(numbers), 1 + 3 * self._strips.ranks[k]
            cells.put(places, (z - frame.centres[k][steps]) / self._layout.spacings[steps] + self._strips.half)
            records[:, first] = lows = cells[0].max(axis=0, initial=-_FAR)
            records[:, first + 1] = np.maximum(cells[1].min(axis=0, initial=_FAR), lows)

    def _fill_performances(self, numbers: Array, frame: Frame, k: int) -> None:
        if len(steps := self._performed[k]):
            y = frame.axes[k].y_of(steps, self._z(frame, k, steps, self._strips.cells(steps, k)))
            np.exp(frame.today[k] + y, out=self._tables(numbers, self._performances[k], len(steps)))

    def _fill_planes(self, numbers: Array) -> None:
        order = self._strips.ranks.argsort()
        for step, j, plane, level in self._planes:
            tables = numbers[self._performances[order, step, None] + np.arange(self._strips.pitch)]
            values = np.array(plane.weights)[order, None] * tables
            squares = np.gradient(values, axis=1) ** 2
            values[0] -= level
            numbers[self.planes[step, j] :][: 2 * values.size] = np.concatenate([values, squares], axis=None)
