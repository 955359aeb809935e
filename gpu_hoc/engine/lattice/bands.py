"""An amount that is linear in the worst or the best, as an integral over levels of boxes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...products.rules import WORST
from ...products.terms import Numbers
from ...support.checks import Array
from ..rules.barriers import Watch
from ..rules.events import Term
from .axes import Axis

# The integral takes three Gauss points for each so many cells.
_CELLS_A_PANEL = 3.0
_GAUSS = np.polynomial.legendre.leggauss(3)
_BEYOND = 3  # the cells past a grid's ends that it covers
_ACROSS = np.linspace(0, 1, 65)
_FINE = np.linspace(0, 1, 129)


class Along(NamedTuple):
    """One asset's part of a grid at one stop."""

    logs: Array  # of its performance at some cells, from one end to the other
    cells: Array
    speed: float  # in cells, for one deviation of a year

    @classmethod
    def of(cls, axis: Axis, step: int, today: float, centre: float, spacing: float, ends: Array) -> "Along":
        cells = ends[0] - _BEYOND + (ends[1] - ends[0] + 2 * _BEYOND) * _ACROSS
        y = axis.y_of(np.array([step]), centre + spacing * cells[None], 1e-3)[0]
        return cls(today + y, cells, axis.speeds[step] / spacing)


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
        if term.band.quantity == WORST:
            yield certain, term.lows, term.highs
            for weight, lows in zip(weights.tolist(), np.maximum(levels[:, None], term.lows).tolist(), strict=True):
                yield weight, lows, term.highs
        else:
            yield certain + weights.sum(), term.lows, term.highs
            for weight, highs in zip(weights.tolist(), np.minimum(levels[:, None], term.highs).tolist(), strict=True):
                yield -weight, term.lows, highs

    def _quadrature(self, term: Term) -> tuple[Array, Array, float]:
        """Levels and their weights; and the length of the band's part that the grid always lies above."""
        assert term.band
        band, pick = term.band, min if term.band.quantity == WORST else max
        bottom, top = (pick(axis.logs[end] for axis in self._axes) for end in (0, -1))
        low, high = (min(max(math.log(max(level, 1e-300)), bottom), top) for level in (band.low, band.high))
        fine, crossed = low + (high - low) * _FINE, np.zeros(len(_FINE))
        cells = np.array([np.interp(fine, axis.logs, axis.cells) for axis in self._axes])
        (cells[:, 1:] - cells[:, :-1]).max(axis=0).cumsum(out=crossed[1:])
        panels = math.ceil(crossed[-1] / _CELLS_A_PANEL)
        inner = np.interp(np.arange(1, panels) * crossed[-1] / max(panels, 1), crossed, fine).tolist()
        edges = np.exp(
            sorted({low, high, *(each for each in (*inner, *self._other_levels(term)) if low < each < high)})
        )
        halves = (edges[1:] - edges[:-1])[:, None] / 2
        levels = edges[:-1, None] + halves * (1 + _GAUSS[0])
        return levels.ravel(), (halves * _GAUSS[1]).ravel(), max(min(math.exp(bottom), band.high) - band.low, 0)

    def _other_levels(self, term: Term) -> Iterator[float]:
        """The logs of those of the term's own box, on which panels must end."""
        yield from (math.log(level) for level in {*term.lows, *term.highs} if 0 < level < math.inf)
        for number in term.barriers:
            watch, shift = self._watches[max(number, -1 - number)], self._shifts[number]
            for (logs, cells, speed), *levels in zip(self._axes, watch.lows, watch.highs, strict=True):
                for level, side in zip(levels, (1, -1), strict=True):
                    if 0 < level < math.inf:
                        place = np.interp(math.log(level), logs, cells) + side * shift * speed
                        yield float(np.interp(place, cells, logs))
