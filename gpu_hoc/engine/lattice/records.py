"""The factors and the bounds of a march's terms, for any of its contracts in any near market."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ...markets.curves import Accrual
from ...support.checks import Array
from ...support.lanes import apart, plain
from ..rules.barriers import Watch
from .axes import Axis
from .layout import Layout
from .numbers import Multiple, of_some
from .operations import NONE, Operations

_FIRST_LEVEL = 3  # among the columns of Operations.records


class Bounds(NamedTuple):
    """Those on one axis. Records that have the same ones on a side share a row.

    The levels start with one for each row. Where a row has more, it takes the tightest.
    """

    sides: Array  # of each record that has any
    records: Array
    rows: Array
    height: int  # how many rows there are
    # In turn: some rows, the place of another level for each, and which of two is taken.
    further: Sequence[tuple[Array, Array, np.ufunc]]
    steps: Array  # of each level
    shifts: Array  # in deviations of a year
    distinct: Array  # the number of each among the logs
    logs: Array  # with a column for each contract, or one for all


class Records:
    """Of all steps in turn. `today` has the logs of each asset's performances, with the contracts on its last axis."""

    def __init__(self, layout: Layout, today: Array, watches: list[Watch], dated: Sequence[Operations]) -> None:
        self._layout, self._today, self._watches = layout, today, watches
        counts = np.array([len(each.records) for each in dated])
        self.firsts, self.steps = counts.cumsum() - counts, np.arange(len(dated)).repeat(counts)
        records = np.concatenate([each.records for each in dated])
        self._factors, self._paid = records[:, 0], self._times_of_payment(records[:, 1].astype(int))
        self.performances = records[:, 2].astype(int)  # the asset by whose performance each is multiplied

        each = zip(self.firsts.tolist(), dated, strict=True)
        lanes = [(first + row, column, values) for first, own in each for row, column, values in own.lanes]
        self.with_own_factors = np.array([record for record, column, _ in lanes if column == 0], dtype=int)
        self._own_factors = np.array([values for _, column, values in lanes if column == 0])
        self._factors[self.with_own_factors] = 0
        self._pool: dict[int, tuple[int, Array]] = {}  # the levels in which contracts differ, each with its number
        self._logs_of: dict[bytes, Array] = {}
        levels, numbers = self._levels(records, lanes)
        self.bounds = [self._bounds_on(k, levels[k], numbers[k]) for k in range(layout.assets)]

    def factors(self, rate: Accrual) -> tuple[Array, Multiple]:
        """In today's money: those that all share, and the others."""
        discounts = np.exp(-rate.totals_at(self._paid))
        return self._factors * discounts, Multiple(self._own_factors, scales=discounts[self.with_own_factors])

    def cells(self, k: int, axis: Axis, centres: Array, contracts: Array) -> tuple[Array | float, list[Multiple]]:
        """Each record's bounds on an axis, from the middle cell: offsets, and the multiples that add to them."""
        bounds, steps, rows = self.bounds[k], self.bounds[k].steps, self.bounds[k].rows
        spacings = self._layout.spacings[steps, None]
        offsets = (of_some(bounds.shifts, contracts) * axis.speeds[steps, None] - centres[steps, None]) / spacings
        if axis.is_linear and not axis.pays.any():
            offsets = offsets + axis.z_of(steps, np.zeros((len(steps), 1))) / spacings
            scales = 1 / (axis.scales[steps, None] * spacings)
            if not bounds.further:
                levels = Multiple(bounds.logs, bounds.distinct[rows], scales[rows, 0])
                return offsets[rows, 0], [levels, Multiple(self._today, k, -levels.scales)]
            # For a large family this is most of the work, so it is done in place.
            cells = self._over_today(k, contracts)
            cells *= scales
            cells += offsets
        else:
            cells = axis.z_of(steps, self._over_today(k, contracts)) / spacings + offsets
        for own, others, pick in bounds.further:
            cells[own] = pick(cells[own], cells[others])
        return 0.0, [Multiple(cells[: bounds.height], rows)]

    def _over_today(self, k: int, contracts: Array) -> Array:
        """The log of each of an axis's levels."""
        bounds = self.bounds[k]
        return np.asarray((of_some(bounds.logs, contracts) - of_some(self._today[k], contracts))[bounds.distinct])

    def _times_of_payment(self, acts: Array) -> Array:
        dates = self._layout.stops.dates
        firsts = np.cumsum([1, *(len(date.paid) for date in dates)])
        paid = np.array([time for date in dates for time in date.paid])[firsts[self.steps] + acts]
        return np.where(np.isnan(paid), self._layout.times[self.steps], paid)

    def _levels(self, records: Array, lanes: Sequence[tuple[int, int, Array]]) -> tuple[Array, Array]:
        """The first contract's, and where each is in the pool.

        Their axes are the asset, the side, the record's own level and then each barrier's, and the record.
        """
        n, watches = self._layout.assets, [*self._watches, *self._watches[::-1]]
        levels = np.zeros((n, 2, 1 + len(watches), len(records)))
        numbers = np.full(levels.shape, NONE)
        levels[:, :, 0] = records[:, _FIRST_LEVEL : _FIRST_LEVEL + 2 * n].T.reshape(2, n, -1).swapaxes(0, 1)
        for record, column, values in lanes:
            if column:
                side, k = divmod(column - _FIRST_LEVEL, n)
                numbers[k, side, 0, record] = self._pooled(values)
        for number, watch in enumerate(watches):
            (own,) = records[:, _FIRST_LEVEL + 2 * n + number].nonzero()
            firsts, differing = apart([watch.lows, watch.highs])
            levels[:, :, 1 + number, own] = firsts.T[:, :, None]
            for side, k, values in differing:
                numbers[k, side, 1 + number, own] = self._pooled(values)
        return levels, numbers

    def _pooled(self, values: Array) -> int:
        return self._pool.setdefault(id(values), (len(self._pool), values))[0]

    def _bounds_on(self, k: int, levels: Array, lanes: Array) -> Bounds:
        is_bound, first_alike = (levels > 0) & (levels < np.inf), self._first_alike(levels, lanes)
        sides, records = np.nonzero(is_bound.any(axis=1))
        has_a_row = first_alike[records] == records
        row_sides, row_records = sides[has_a_row], records[has_a_row]
        row_of = np.full((2, len(self.steps)), NONE)
        row_of[row_sides, row_records] = np.arange(len(row_records))

        rows, layers = is_bound[row_sides, :, row_records].nonzero()
        ranks = np.arange(len(rows)) - rows.searchsorted(rows)  # among their row's
        order = ranks.argsort(kind="stable")
        rows, layers, ranks = rows[order], layers[order], ranks[order]
        chosen, steps = (row_sides[rows], layers, row_records[rows]), self.steps[row_records[rows]]
        further = []
        for rank, side in product(range(1, ranks.max(initial=0) + 1), (0, 1)):
            (others,) = ((ranks == rank) & (chosen[0] == side)).nonzero()
            further.append((rows[others], others, (np.maximum, np.minimum)[side]))
        # A box whose bounds have crossed is empty.
        lower, upper = row_of[:, (row_of != NONE).all(axis=0)]
        further = [each for each in (*further, (upper, lower, np.maximum)) if len(each[0])]
        shifts, logs = self._shifts(k, chosen[0], layers, steps), self._logs(levels[chosen], lanes[chosen])
        own_rows = row_of[sides, first_alike[records]]
        return Bounds(sides, records, own_rows, len(row_records), further, steps, shifts, *logs)

    def _logs(self, levels: Array, lanes: Array) -> tuple[Array, Array]:
        """The number of each level among the distinct ones, and the logs of those."""
        if not self._pool and self._today.shape[1] == 1:
            return np.arange(len(levels)), np.log(levels)[:, None]
        keys, distinct = np.unique(np.where(lanes == NONE, -levels, lanes), return_inverse=True)
        # The axes mostly have the same levels.
        if (name := keys.tobytes()) not in self._logs_of:
            pool = [values for _, values in self._pool.values()]
            self._logs_of[name] = logs = np.empty((len(keys), len(pool[0]) if (lanes != NONE).any() else 1))
            for row, key in zip(logs, keys.tolist(), strict=True):
                np.log(-key if key < 0 else pool[int(key)], out=row)
        return distinct, self._logs_of[name]

    def _first_alike(self, levels: Array, lanes: Array) -> Array:
        """For each record, the first that has its step and its levels. One contract's are not worth the search."""
        if not self._pool and self._today.shape[1] == 1:
            return np.arange(len(self.steps))
        keys, firsts = np.vstack([self.steps, *levels, *lanes]).T.tolist(), dict[tuple[float, ...], int]()
        return np.array([firsts.setdefault(tuple(key), record) for record, key in enumerate(keys)], dtype=int)

    def _shifts(self, k: int, sides: Array, layers: Array, steps: Array) -> Array:
        """A barrier's level moves towards the spot, and a lower one moves back for a dividend."""
        shifts, stops, axis = np.zeros((len(steps), 1)), self._layout.stops, self._layout.axes[k]
        for number, watch in enumerate([*self._watches, *self._watches[::-1]]):
            is_its = layers == 1 + number
            shifts[is_its] = ((1 - 2 * sides[is_its]) * stops.shifts[number, steps[is_its]])[:, None]
            if axis.pays.any() and watch.lows[k]:
                drops = axis.drops_to(np.log(plain(watch.lows[k])) - self._today[k])
                drops[np.isin(stops.times, list(watch.jumps))] = 0
                back = np.zeros_like(drops)
                back[:-1] = watch.back_at_a_drop(drops[:-1], stops.unwatched_for[number, :-1, None])
                shifts = shifts - back[steps] * (is_its & (sides == 0))[:, None]
        return shifts
