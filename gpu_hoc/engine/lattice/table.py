"""The numbers that a march's passes read. The table knows what each means, and so can give them for any near market.

The adjoint gives the price's slope in each number. So the slope in any input is one product of two tables.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...markets.curves import Accrual
from ...support.checks import Array
from ...support.lanes import plain
from ..greeks import upper_entries
from ..rules.barriers import Watch
from .axes import Axis
from .layout import Layout
from .numbers import Multiple, Numbers
from .operations import NONE, UNIT, Operations, Smoothing
from .records import Records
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
    """Some of a plan's contracts in a market, on its layout's steps. It has the layout's spots."""

    axes: list[Axis]
    centres: list[Array]  # along each axis, the z of each step's middle cell
    rate: Accrual
    contracts: Array  # their numbers
    correlations: Array  # a matrix for each


def centres_of(layout: Layout, k: int, axis: Axis) -> Array:
    """A grid follows the drift where its axis is not moved. Elsewhere it stays at the layout's spots."""
    anchors = layout.anchors[:, k] + (layout.axes[k].forwards - axis.forwards) / axis.scales
    if not axis.is_linear:
        return np.asarray(anchors)
    steps = np.arange(len(anchors))
    drifted = np.append(0, np.cumsum(axis.onward(steps[:-1], np.zeros((len(steps) - 1, 1)))))
    anchored = np.maximum.accumulate(steps * np.append(True, layout.moved[:, k]))
    return np.asarray(anchors[anchored] + drifted - drifted[anchored])


class Table:
    """It has the filters' variances, the moves, the performances, the planes, any point's weights, the ramps, and
    then the terms' records.

    `planes` has the place of each step's, and `ramps` that of each Smoothing in each box. `centres` are those of the
    layout's own axes, and `today` is as for Records.
    """

    def __init__(
        self,
        strips: Strips,
        centres: list[Array],
        today: Array,
        watches: list[Watch],
        dated: Sequence[Operations],
        point: Array,
    ) -> None:
        self._strips, self._layout = strips, strips.layout
        self._spots, self._squares = np.exp(today), np.exp(2 * today)  # of today's performances
        layout, n, pitch = self._layout, strips.layout.assets, strips.pitch
        self._records = records = Records(layout, today, watches, dated)
        self._planes = [(step, j, *own) for step, each in enumerate(dated) for j, own in enumerate(each.planes)]

        self.size = self._first_move = layout.directions.size // n
        self._is_moved, has_performance = np.zeros((2, n, len(dated)), dtype=bool)
        self._is_moved[:, :-1] = layout.moved.T
        (multiplied,) = (records.performances != NONE).nonzero()
        assets, steps = records.performances[multiplied], records.steps[multiplied]
        has_performance[assets, steps] = has_performance[:, [step for step, *_ in self._planes]] = True
        self._moves, self._performances = self._tables_for(self._is_moved), self._tables_for(has_performance)
        self._moved_steps, self._performed = (
            [own.nonzero()[0] for own in each] for each in (self._is_moved, has_performance)
        )
        self.planes = np.zeros((len(dated), max(len(each.planes) for each in dated)), dtype=int)
        for step, j, *_ in self._planes:
            self.planes[step, j] = self._room(2 * n * pitch)
        self.point = self._room(point.size)
        ramps = np.array([[(width**2, *box.strides.tolist()) for width in _WIDTHS.values()] for box in strips.boxes])
        self.ramps = self._room(ramps.size) + np.arange(0, ramps.size, 1 + n).reshape(ramps.shape[:2])
        self.record_size = 1 + 3 * n
        first_record = self._room((len(records.steps) + 1) * self.record_size)
        self._starts = np.arange(first_record, self.size - self.record_size, self.record_size)  # of the records
        self.first_records = first_record + self.record_size * records.firsts  # of each step
        each = zip(records.bounds, strips.ranks, strict=True)
        self._bounds = [self._starts[bounds.records] + 1 + 3 * rank + bounds.sides for bounds, rank in each]

        # What no contract changes, in the layout's own market.
        self.common = np.zeros(self.size)
        self.common[self.point : first_record] = np.append(point, ramps)
        self.common[first_record:].reshape(-1, self.record_size)[:] = 1, *(-_FAR, _FAR, NONE) * n
        self.common[self._starts[multiplied] + 3 + 3 * strips.ranks[assets]] = self._performances[assets, steps]
        for k, axis in enumerate(layout.axes):
            self._fill_moves(self.common, k, axis, centres[k])
        self._growths = [self._growth(k, axis, centres[k]) for k, axis in enumerate(layout.axes)]

    def variances(self, frame: Frame) -> Multiple:
        """Of each step's filters in turn, in cells."""
        layout, (first, second) = self._layout, upper_entries(self._layout.assets)
        speeds, is_new = np.array([axis.speeds for axis in frame.axes]).T, layout.changes_its_speeds.copy()
        is_new[1:] |= (speeds[1:] != speeds[:-1]).any(axis=1)
        weights = layout.to_variances[is_new] * (speeds[is_new][:, first] * speeds[is_new][:, second])[:, None]
        of_a_year = weights.reshape(-1, len(first)) @ frame.correlations[:, first, second].T
        rows = (is_new.cumsum() - 1)[:, None] * len(first) + np.arange(len(first))
        return Multiple(of_a_year, rows.ravel(), (layout.axes[0].lengths / layout.spacings**2).repeat(len(first)))

    def numbers(self, frame: Frame, base: Numbers | None = None) -> Numbers:
        """`base` has those of the same contracts in the layout's own market. Only what differs is worked out."""
        numbers, records = base.copy() if base else Numbers(self.common.copy(), frame.contracts), self._records
        numbers.put("variances", slice(0, self._first_move), self.variances(frame))
        numbers.shared[self._starts], own_factors = records.factors(frame.rate)
        if len(records.with_own_factors):
            numbers.put("factors", self._starts[records.with_own_factors], own_factors)
        growths = list(self._growths)
        changed = [k for k, axis in enumerate(frame.axes) if axis is not self._layout.axes[k]]
        for k in changed:
            self._fill_moves(numbers.shared, k, frame.axes[k], frame.centres[k])
            growths[k] = self._growth(k, frame.axes[k], frame.centres[k])
        for k in changed if base else range(len(growths)):
            if len(self._bounds[k]):
                offsets, cells = records.cells(k, frame.axes[k], frame.centres[k], frame.contracts)
                numbers.put(("bounds", k), self._bounds[k], *cells, offsets=offsets + self._strips.half)
            if size := growths[k].size:
                places = slice(self._performances[k, 0], self._performances[k, 0] + size)
                numbers.put(("performances", k), places, Multiple(self._spots, k, growths[k].ravel()))
        if changed or not base:
            self._put_planes(numbers, growths)
        return numbers

    def with_seeds(self, numbers: Numbers, factors: Array, weights: Array) -> Numbers:
        """After the unit's record comes one for each row of factors, which takes `weights` along each axis."""
        first = self.size + len(factors) * self.record_size
        axes = [number for own in range(first, first + weights.size, weights.shape[1]) for number in (-_FAR, _FAR, own)]
        seeded = numbers.copy(np.concatenate([[[0, *axes]] * len(factors), weights], axis=None))
        seeded.put("seeds", slice(self.size, first, self.record_size), Multiple(factors))
        return seeded

    def places_of(self, records: Array, steps: Array) -> Array:
        of_no_date = self.size + (UNIT - 1 - records) * self.record_size
        return np.where(records < 0, of_no_date, self.first_records[steps] + records * self.record_size)

    def moves(self, tables: Sequence[Array]) -> Moves:
        """That serve each of those markets' shared numbers."""
        least, most = np.zeros((2, *self._moves.shape), dtype=int)
        first, pitch = self._first_move, self._strips.pitch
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

    def _z(self, centres: Array, steps: Array, cells: Array) -> Array:
        return np.asarray(centres[steps, None] + self._layout.spacings[steps, None] * cells)

    def _fill_moves(self, numbers: Array, k: int, axis: Axis, centres: Array) -> None:
        if len(steps := self._moved_steps[k]):
            cells, most, first = self._strips.cells(steps, k), 2 * self._strips.half, self._moves[k, 0]
            onward = axis.onward(steps, self._z(centres, steps, cells)) - centres[steps + 1, None]
            shifts = onward / self._layout.spacings[steps + 1, None] - cells
            shifts[np.isnan(shifts)] = 0
            np.minimum(np.maximum(shifts.ravel(), -most), most, out=numbers[first : first + shifts.size])

    def _growth(self, k: int, axis: Axis, centres: Array) -> Array:
        """An asset's spot over today's, at each cell of each step that reads its performance."""
        if not len(steps := self._performed[k]):
            return np.empty((0, self._strips.pitch))
        return np.exp(axis.y_of(steps, self._z(centres, steps, self._strips.cells(steps, k))))

    def _put_planes(self, numbers: Numbers, growths: list[Array]) -> None:
        """The function along the first axis takes in the level."""
        order, pitch = self._strips.ranks.argsort(), self._strips.pitch
        for step, j, plane, level in self._planes:
            along = np.array([growths[k][self._performed[k].searchsorted(step)] for k in order])
            along *= np.array(plane.weights)[order, None]
            rows, first = order.repeat(pitch), self.planes[step, j]
            values = Multiple(self._spots, rows, along.ravel())
            less = Multiple(np.array(plain(level), ndmin=2), 0, -1.0 * (rows == order[0]))
            squares = Multiple(self._squares, rows, np.gradient(along, axis=1).ravel() ** 2)
            numbers.put(("plane", step, j), slice(first, first + len(rows)), values, less)
            numbers.put(("squares", step, j), slice(first + len(rows), first + 2 * len(rows)), squares)
