"""An amount that is linear in the worst or the best, as an integral over levels of boxes.

Arrays have a column for each contract, or one for all. A contract that needs fewer panels than another gets empty ones.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...products.rules import WORST
from ...products.terms import Numbers
from ...support.checks import Array
from ...support.lanes import Lanes, isinf, larger, plain, smaller
from ..rules.barriers import Watch
from ..rules.events import Term
from .axes import Axis

# The integral takes three Gauss points for each so many cells.
_CELLS_A_PANEL = 3.0
_GAUSS = np.polynomial.legendre.leggauss(3)
_BEYOND = 3  # the cells past a grid's ends that it covers
_ACROSS = np.linspace(0, 1, 65)


class Along(NamedTuple):
    """One asset's part of a grid at one stop."""

    today: Array  # the log of its performance
    y: Array  # the log of its spot over today's, as a column: at cells between which that is nearly straight
    cells: Array
    speed: float  # in cells, for one deviation of a year

    @classmethod
    def of(cls, axis: Axis, step: int, today: Array, centre: float, spacing: float, ends: Array) -> "Along":
        shares = _ACROSS[[0, -1]] if axis.is_linear and not axis.pays[step] else _ACROSS
        cells = ends[0] - _BEYOND + (ends[1] - ends[0] + 2 * _BEYOND) * shares
        y = axis.y_of(np.array([step]), centre + spacing * cells[None], 1e-3)[0]
        return cls(today, y[:, None], cells, axis.speeds[step] / spacing)

    def cells_at(self, logs: Array) -> Array:
        """Of performances."""
        return np.interp(logs - self.today, self.y[:, 0], self.cells)


class Bands:
    """At one stop, at which each barrier has one of `shifts`. The levels are those of the layout's own market."""

    def __init__(self, axes: list[Along], watches: list[Watch], shifts: Array) -> None:
        self._axes, self._watches, self._shifts = axes, watches, shifts

    def boxes(self, term: Term) -> Iterator[tuple[float, Numbers, Numbers]]:
        """Each with its weight, its lows and its highs.

        The worst is above a level where every performance is, and the best unless every one is below it.
        """
        assert term.band
        levels, weights, certain = self._quadrature(term)
        each, assets = zip(_numbers(weights), _numbers(levels), strict=True), len(term.lows)
        if term.band.quantity == WORST:
            yield _numbers(certain)[0], term.lows, term.highs
            is_open = not any(term.lows)
            for weight, level in each:
                lows = (level,) * assets
                yield weight, lows if is_open else tuple(map(larger, lows, term.lows)), term.highs
        else:
            yield _numbers(certain + weights.sum(axis=0))[0], term.lows, term.highs
            is_open = all(map(isinf, term.highs))
            for weight, level in each:
                highs = (level,) * assets
                yield -weight, term.lows, highs if is_open else tuple(map(smaller, highs, term.highs))

    def _quadrature(self, term: Term) -> tuple[Array, Array, Array]:
        """Levels and their weights; and the length of the band's part that the grid always lies above."""
        assert term.band
        band, pick = term.band, np.minimum if term.band.quantity == WORST else np.maximum
        bottom, top = (functools.reduce(pick, (axis.today + axis.y[end] for axis in self._axes)) for end in (0, -1))
        ends = _stacked([_row(band.low), _row(band.high)])
        logs = np.minimum(np.maximum(np.log(np.maximum(ends, 1e-300)), bottom), top)
        edges = np.exp(_in_order(logs, [self._between_panels(logs), *self._other_levels(term)]))
        halves = (edges[1:] - edges[:-1]) / 2
        is_needed, count = halves.any(axis=1), edges.shape[1]
        starts, halves = edges[:-1][is_needed, None], halves[is_needed, None]
        levels, weights = starts + halves * (1 + _GAUSS[0][:, None]), halves * _GAUSS[1][:, None]
        certain = np.maximum(np.minimum(np.exp(bottom), ends[1:]) - ends[:1], 0)
        return levels.reshape(-1, count), weights.reshape(-1, count), certain

    def _between_panels(self, ends: Array) -> Array:
        """The logs that cut the band into equal numbers of cells, along whichever axis crosses the most."""
        corners = _in_order(ends, [axis.today + axis.y for axis in self._axes])
        cells, crossed = [axis.cells_at(corners) for axis in self._axes], np.zeros_like(corners)
        functools.reduce(np.maximum, (own[1:] - own[:-1] for own in cells)).cumsum(axis=0, out=crossed[1:])
        panels = np.ceil(crossed[-1] / _CELLS_A_PANEL - 1e-9)
        cuts = np.arange(1, panels.max())[:, None]
        return np.where(
            cuts < panels, _interpolated(cuts * crossed[-1] / np.maximum(panels, 1), crossed, corners), ends[1]
        )

    def _other_levels(self, term: Term) -> Iterator[Array]:
        """The logs of those of the term's own box, on which panels must end."""
        yield from (np.log(_row(level)) for level in {*term.lows, *term.highs} if 0 < level < math.inf)
        for number in term.barriers:
            watch, shift = self._watches[max(number, -1 - number)], self._shifts[number]
            for axis, *levels in zip(self._axes, watch.lows, watch.highs, strict=True):
                for level, side in zip(levels, (1, -1), strict=True):
                    if 0 < level < math.inf:
                        place = axis.cells_at(np.log(_row(level))) + side * shift * axis.speed
                        yield axis.today + np.interp(place, axis.cells, axis.y[:, 0])


def _row(number: float) -> Array:
    return np.array(plain(number), ndmin=2)


def _numbers(rows: Array) -> list[Any]:
    """One for each row."""
    return list(rows[:, 0].tolist() if rows.shape[1] == 1 else map(Lanes, rows))


def _stacked(parts: list[Array]) -> Array:
    count = max(part.shape[1] for part in parts)
    return np.concatenate([part if part.shape[1] == count else part.repeat(count, axis=1) for part in parts])


def _in_order(ends: Array, others: list[Array]) -> Array:
    """The two ends, and the others brought within them."""
    return np.sort(np.minimum(np.maximum(_stacked([ends, *others]), ends[0]), ends[1]), axis=0)


def _interpolated(x: Array, known_x: Array, known_y: Array) -> Array:
    """Column by column."""
    if (count := x.shape[1]) == 1:
        return np.interp(x, known_x[:, 0], known_y[:, 0])
    before = np.zeros(x.shape, dtype=np.int16)
    for inner in known_x[1:-1]:
        before += inner < x
    places = before.astype(int) * count + np.arange(count)
    x0, x1, y0, y1 = (known.take(own) for known in (known_x, known_y) for own in (places, places + count))
    return np.asarray(y0 + (y1 - y0) * (x - x0) / np.maximum(x1 - x0, 1e-300))
