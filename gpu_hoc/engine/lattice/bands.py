"""An amount that is linear in the worst or the best, as an integral over levels of boxes."""

import math
from collections.abc import Iterator

import numpy as np

from ...products.rules import WORST
from ...products.terms import Numbers
from ...support.checks import Array
from .barriers import Watch
from .events import Term
from .layout import Layout
from .table import Frame

# The integral takes three Gauss points for each so many cells.
_CELLS_A_PANEL = 3.0
_GAUSS = np.polynomial.legendre.leggauss(3)
_BEYOND = 3  # the cells past a grid's ends that it covers


class Bands:
    """At one stop. The levels are those of the layout's own market."""

    def __init__(self, layout: Layout, base: Frame, step: int, watches: list[Watch]) -> None:
        self._stop, self._watches, self._tables = layout.stops[step], watches, []
        self._speeds = [axis.speeds[step] for axis in base.axes]
        for k, (axis, (low, high)) in enumerate(zip(base.axes, layout.extents[step].T.tolist(), strict=True)):
            cells = np.linspace(low - _BEYOND, high + _BEYOND, 65)
            y = axis.y_of(np.array([step]), base.centres[k][step] + self._stop.spacing * cells[None], 1e-3)[0]
            self._tables.append((base.today[k] + y, cells))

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
        bottom, top = (pick(logs[end] for logs, _ in self._tables) for end in (0, -1))
        low, high = np.clip(np.log([max(band.low, 1e-300), band.high]), bottom, top)
        fine = np.linspace(low, high, 129)
        crossed = np.append(0, np.cumsum(np.max([np.diff(np.interp(fine, *own)) for own in self._tables], axis=0)))
        edges = np.interp(np.linspace(0, crossed[-1], math.ceil(crossed[-1] / _CELLS_A_PANEL) + 1), crossed, fine)
        edges = np.exp(np.unique(np.clip([low, high, *edges, *self._other_levels(term)], low, high)))
        halves = np.diff(edges)[:, None] / 2
        levels = edges[:-1, None] + halves * (1 + _GAUSS[0])
        return levels.ravel(), (halves * _GAUSS[1]).ravel(), max(min(math.exp(bottom), band.high) - band.low, 0)

    def _other_levels(self, term: Term) -> Iterator[float]:
        """The logs of those of the term's own box, on which panels must end."""
        yield from (math.log(level) for level in {*term.lows, *term.highs} if 0 < level < math.inf)
        for number in term.barriers:
            watch, shift = self._watches[max(number, -1 - number)], self._stop.shifts[number] / self._stop.spacing
            for (logs, cells), speed, *levels in zip(self._tables, self._speeds, watch.lows, watch.highs, strict=True):
                for level, side in zip(levels, (1, -1), strict=True):
                    if 0 < level < math.inf:
                        place = np.interp(math.log(level), logs, cells) + side * shift * speed
                        yield float(np.interp(place, cells, logs))
