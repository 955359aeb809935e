"""From an event's terms, which are in performances, to the records that a pass sums, which are in cells."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ...products.rules import WORST
from ...support.checks import Array
from .axes import Axis
from .barriers import Watch
from .cases import Plane
from .events import Band, Slot, Sum, Term
from .layout import Layout

NONE = -1  # for a grid or a table
_FAR = 1e9  # in cells
# A band's integral over the level takes three Gauss points for each so many cells.
_CELLS_A_PANEL = 3.0
_GAUSS = np.polynomial.legendre.leggauss(3)


class Tables(Protocol):
    def stored(self, numbers: Any) -> int: ...

    def mask(self, data: Array, within: int) -> int:
        """Writes a pass that makes it, and returns its grid."""


class Sums:
    """At one stop. `today` has the logs of the performances at the market's spots."""

    def __init__(
        self,
        tables: Tables,
        layout: Layout,
        step: int,
        axes: list[Axis],
        centre: list[float],
        today: Sequence[float],
        watches: list[Watch],
    ) -> None:
        self._tables, self._layout, self._step, self._axes, self._centre, self._today = (
            tables,
            layout,
            step,
            axes,
            centre,
            today,
        )
        self._spacing, self._watches = layout.stops[step].spacing, watches
        self._boxes: dict[tuple[Any, ...], list[float]] = {}
        self._places: list[dict[float, float]] = [{0.0: -_FAR, math.inf: _FAR} for _ in axes]
        self._masks: dict[tuple[tuple[Plane, float], ...], int] = {}
        self._performances: dict[int, int] = {}

    def records(self, terms: Sum, grids: Mapping[Slot, int], discounts: Sequence[float]) -> list[float]:
        """A term whose source has no grid is worth nothing. `discounts` ends with that of a term that is no payment."""
        records: list[float] = []
        for term, factor in terms.items():
            source = NONE if term.source is None else grids.get(term.source)
            if source is None or not (box := self._box(term)):
                continue
            record = [factor * discounts[term.payment], source, self._mask(term.planes), *box]
            if term.performance is not None:
                record[3 + 3 * term.performance + 2] = self._performance_table(term.performance)
            records += self._integrated(record, term) if term.band else record
        return records

    def plain(self, factor: float, grid: int) -> list[float]:
        return [factor, grid, NONE, *[-_FAR, _FAR, NONE] * len(self._axes)]

    def take_masks(self) -> list[int]:
        """Their grids, which may then be used again."""
        grids, self._masks = list(self._masks.values()), {}
        return grids

    def _box(self, term: Term) -> list[float]:
        """For each axis its lower place, its upper one and no table. Empty if the box is."""
        if (key := (term.lows, term.highs, term.barriers)) not in self._boxes:
            box = []
            for k, axis in enumerate(self._axes):
                low, high = self._place(k, term.lows[k]), self._place(k, term.highs[k])
                for number in term.barriers:
                    watch = self._watches[max(number, -1 - number)]
                    shift = (
                        self._layout.stops[self._step].shifts[number] * axis.charts[self._step].speed / self._spacing
                    )
                    low, high = (
                        max(low, self._place(k, watch.lows[k]) + shift),
                        min(high, self._place(k, watch.highs[k]) - shift),
                    )
                box += [low, max(high, low), NONE]
            self._boxes[key] = box
        return self._boxes[key]

    def _place(self, k: int, level: float) -> float:
        if level not in self._places[k]:
            self._places[k][level] = float(self._cells(k, math.log(level))) if level > 0 else -_FAR
        return self._places[k][level]

    def _cells(self, k: int, log_level: Any) -> Any:
        return (
            self._axes[k].z_of(self._step, log_level - self._today[k]) - self._centre[k]
        ) / self._spacing + self._layout.half

    def _performance(self, k: int) -> Array:
        cells = (np.arange(self._layout.pitch) - self._layout.half).clip(*self._layout.extent(self._step, k))
        return np.asarray(
            np.exp(self._today[k] + self._axes[k].y_of(self._step, self._centre[k] + self._spacing * cells))
        )

    def _performance_table(self, k: int) -> int:
        if k not in self._performances:
            self._performances[k] = self._tables.stored(self._performance(k))
        return self._performances[k]

    def _mask(self, planes: tuple[tuple[Plane, float], ...]) -> int:
        if planes and planes not in self._masks:
            plane, level = planes[-1]
            values = np.array([weight * self._performance(k) for k, weight in enumerate(plane.weights)])
            squares = np.gradient(values, axis=1) ** 2
            values[0] -= level
            self._masks[planes] = self._tables.mask(np.array([values, squares]), self._mask(planes[:-1]))
        return self._masks.get(planes, NONE)

    def _integrated(self, record: list[float], term: Term) -> list[float]:
        """The worst is above a level where every performance is, and the best unless every one is below it."""
        assert term.band
        logs, weights, certain = self._quadrature(term.band, term)
        records, places = (
            np.tile(record, (len(logs), 1)),
            np.array([self._cells(k, logs) for k in range(len(self._axes))]).T,
        )
        lows, highs = records[:, 3::3], records[:, 4::3]
        if term.band.quantity == WORST:
            lows[:], records[:, 0] = np.clip(places, lows, highs), record[0] * weights
        else:
            highs[:], records[:, 0], certain = (
                np.clip(places, lows, highs),
                -record[0] * weights,
                certain + weights.sum(),
            )
        return [record[0] * certain, *record[1:], *records.ravel().tolist()]

    def _quadrature(self, band: Band, term: Term) -> tuple[Array, Array, float]:
        """Logs of levels and their weights; and the length of the band's part that the grid always lies above.

        They are those of the layout's own market, and the panels end on the term's other levels.
        """
        layout, step, key = self._layout, self._step, (self._step, band, term.lows, term.highs, term.barriers)
        if key not in layout.quadratures:
            tables = []
            for k, axis in enumerate(layout.axes):
                low, high = layout.extent(step, k)
                cells = np.linspace(low - 3, high + 3, 65)
                logs = self._today[k] + axis.y_of(step, layout.centres[step][k] + self._spacing * cells, 1e-3)
                tables.append((logs, cells))
            pick = min if band.quantity == WORST else max
            bottom, top = (pick(logs[end] for logs, _ in tables) for end in (0, -1))
            low, high = np.clip(np.log([max(band.low, 1e-300), band.high]), bottom, top)
            fine = np.linspace(low, high, 129)
            crossed = np.append(0, np.cumsum(np.max([np.diff(np.interp(fine, *table)) for table in tables], axis=0)))
            edges = np.interp(np.linspace(0, crossed[-1], math.ceil(crossed[-1] / _CELLS_A_PANEL) + 1), crossed, fine)
            places = np.array(self._box(term)).reshape(-1, 3)[:, :2] - layout.half
            others = [
                np.interp(place, cells, logs)
                for own, (logs, cells) in zip(places, tables, strict=True)
                for place in own
                if abs(place) < _FAR / 2
            ]
            edges = np.exp(np.unique(np.clip([low, high, *edges, *others], low, high)))
            halves = np.diff(edges)[:, None] / 2
            levels = edges[:-1, None] + halves * (1 + _GAUSS[0])
            layout.quadratures[key] = (
                np.log(levels).ravel(),
                (halves * _GAUSS[1]).ravel(),
                max(min(math.exp(bottom), band.high) - band.low, 0),
            )
        return layout.quadratures[key]
