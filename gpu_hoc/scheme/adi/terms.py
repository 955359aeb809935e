"""An option's payoff on the grid; kernels/adi/terms.cuh is the twin.

A kink or a jump is smoothed with Φ₄ over the most that its argument changes in a cell along any one axis. That width
puts the kernel's zeros on the grid's aliases, at any slope.
"""

import math
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from ..declarations import MOST_CURVE, WIDEST_SMOOTHING, Terms, UnderlyingKind
from ..exercise import exercise_near_boundary
from ..phi4 import kink_correction, soft_ramp, soft_step
from .grid import Grid


class TermsNow:
    """In today's money, with the sign of the call or put folded in, once `passed` of a period has been marched."""

    def __init__(self, terms: Terms, grid: Grid, passed: float) -> None:
        self.xp = xp = grid.xp
        self._grid = grid
        values, rises, self._forgone = np.reshape(terms.amounts, (-1, 3)).T.tolist()
        *held, self._strike = (terms.sign * v * math.exp(passed * rise) for v, rise in zip(values, rises, strict=True))
        self.amounts, self._rises = [*held, self._strike], rises
        self.rebate = terms.rebate * math.exp(passed * rises[-1])
        self._holdings, self._changes = [], []
        for k, (amount, axis) in enumerate(zip(held, grid.axes, strict=True)):
            holding = amount * np.exp(axis.y)
            change = np.abs(holding) * np.minimum(axis.spacing, WIDEST_SMOOTHING)
            self._holdings.append(grid.spread(k, holding))
            self._changes.append(grid.spread(k, change + 1e-300))
        self._basket = terms.underlying == UnderlyingKind.SUM or len(held) == 1
        # +1 if the excess is the largest of the signed holdings, and -1 if it is the smallest.
        self._side = 1 if (terms.underlying == UnderlyingKind.MAX) == (terms.sign > 0) else -1
        combine = (lambda a, b: a + b) if self._basket else xp.maximum if self._side > 0 else xp.minimum
        self._level = reduce(combine, self._holdings)
        self.excess = self._level + self._strike

    def smoothed(self, floored: bool) -> Any:
        """The excess, or with `floored` its positive part, with each kink smoothed as far as it is exposed."""
        xp, side, steps = self.xp, self._side, self._changes
        if self._basket:
            return soft_ramp(xp, self.excess, reduce(xp.maximum, steps)) if floored else self.excess
        values = [holding + self._strike for holding in self._holdings]
        total, assets = xp.maximum(self.excess, 0.0) if floored else self.excess, set(range(len(values)))
        for a in assets if floored else ():
            exposed = (soft_step(xp, -side * values[c] / steps[c]) for c in assets - {a})
            total = total + math.prod(exposed, start=kink_correction(xp, values[a], steps[a]))
        for a, b in combinations(assets, 2):
            width, mean = xp.maximum(steps[a], steps[b]), (values[a] + values[b]) / 2
            part = side * kink_correction(xp, values[a] - values[b], width)
            for c in assets - {a, b}:
                part = part * soft_step(xp, side * (mean - values[c]) / xp.maximum(width, steps[c]))
            total = total + (part * soft_step(xp, mean / width) if floored else part)
        return total

    def digital(self) -> Any:
        """One where a basket's excess is positive, smoothed along each axis by the distance to the jump in its cells.

        That distance allows for curvature, which would otherwise leave an irregular error. The steeper axes weigh
        more; a switch to the steepest would leave an error of order two where the jump runs along a diagonal.
        """
        xp, grid, total, weights = self.xp, self._grid, 0.0, 1e-300
        rises = [holding * grid.spread(k, grid.axes[k].spacing) for k, holding in enumerate(self._holdings)]
        steepest = reduce(xp.maximum, map(xp.abs, rises)) + 1e-300
        for k, (rise, axis) in enumerate(zip(rises, grid.axes, strict=True)):
            cells, bend = self.excess / (xp.abs(rise) + 1e-100), grid.spread(k, axis.spacing + axis.bend) / 2
            curved = xp.maximum(xp.minimum(cells * xp.where(rise > 0, bend, 0 - bend), MOST_CURVE), -MOST_CURVE)
            share = rise / steepest * (rise / steepest)
            total, weights = total + share * share * soft_step(xp, cells / (1 - curved)), weights + share * share
        return total / weights

    @property
    def has_ridge(self) -> bool:
        return not self._basket and self._side < 0

    def kink_before(self, share: float) -> Any:
        """The least signed holding, each such that a step of this share of the period brings it to its value now."""
        each = zip(self._holdings, self._forgone, self._rises, strict=False)
        return reduce(
            self.xp.minimum, (holding * math.exp(share * (forgone - rise)) for holding, forgone, rise in each)
        )

    def on_wall(self) -> Any:
        """What a claim that may be exercised is worth on a wall: the holder acts just before the knock."""
        return self.xp.maximum(self.excess - self.rebate, 0.0)

    def exercised(self, waiting: Any, share: float) -> Any:
        """After American exercise, at the end of a step that took this `share` of the period."""
        xp = self.xp
        forgone = [holding * each for holding, each in zip(self._holdings, self._forgone, strict=False)]
        dividends = forgone[0]
        for holding, each in zip(self._holdings[1:], forgone[1:], strict=True):
            behind = xp.abs(holding - self._level) > 0
            dividends = dividends + each if self._basket else xp.where(behind, dividends, each)
        cost = (dividends + self._strike * self._forgone[-1]) * share
        chosen = exercise_near_boundary(xp, self.excess - self.rebate, waiting, cost)
        # Where waiting costs nothing, a value below the payoff is the smoothing's own lobe.
        return xp.where(cost > 0, chosen, waiting)
