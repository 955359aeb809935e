"""How a barrier is watched: by walls in the grid, on dates, or by both in turn.

Daily watching is a wall moved out by 0.5826 daily deviations (Broadie, Glasserman and Kou, 1997). That leaves an
error which falls as the number of days to the power 1.5. Where it would take too much of the tolerance, every day is
an event. So are the first few days when a spot is near its level.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...markets.model import Asset, Model
from ...terms import AT_MATURITY, CONTINUOUS, DAYS_WATCHED, Numbers

SHIFT = 0.5825971579390107  # −ζ(½) / √(2π)
# Within this many daily deviations of a level, the first days are events. The walls take over half a day after the
# last of them, where the two agree to second order.
_NEAR, _FIRST_DAYS = 5.0, 6
# Fewer days than this are all events, and so are more if the wall would leave this share of the allowed error.
_FEWEST_DAYS, _MOST_RESIDUAL = 30, 0.3
# What the wall leaves, over what is at stake on it: times days^-1.5; and for a dividend or a change of volatility.
_RESIDUAL, _PER_DROP, _PER_CHANGE = 0.08, 0.05, 0.1


def rounded(t: float) -> float:
    """So that times which differ by rounding alone make one stop."""
    return round(t, 12)


class Watch(NamedTuple):
    lower: Numbers  # the log of each level over today's spot; infinite for none
    upper: Numbers
    dates: frozenset[float] = frozenset()
    walls_from: float = math.inf
    day: float = 0.0  # the time between the dates that the walls stand for
    residual: float = 0.0  # the error of that, in money

    @classmethod
    def never(cls, assets: int) -> "Watch":
        return cls((-math.inf,) * assets, (math.inf,) * assets)

    def at(
        self, times: str | Numbers, maturity: float, model: Model, points: Array, stake: float, allowed: float
    ) -> "Watch":
        """These levels at these times. `stake` bounds what a knock can take; infinite, it makes each day an event."""
        if not isinstance(times, str):
            return self._replace(dates=frozenset(min(rounded(t), maturity) for t in times) - {0.0})
        if times == AT_MATURITY:
            return self._replace(dates=frozenset([maturity]))
        # A spot that drops at maturity is seen once more, past its wall.
        last = [maturity for asset in model.assets for drop in asset.carry.drops if rounded(drop.time) == maturity]
        walls = self._replace(dates=frozenset(last), walls_from=0.0)
        if times == CONTINUOUS:
            return walls
        days = max(round(DAYS_WATCHED * maturity), 1)
        walls = walls._replace(day=maturity / days)
        residual = stake * walls._residual(model, maturity, points)
        if days < _FEWEST_DAYS or last or not residual <= _MOST_RESIDUAL * allowed:
            return self._replace(dates=frozenset([maturity, *(rounded(n * walls.day) for n in range(1, days))]))
        if walls._clearance(model, points, walls.day) < _NEAR:
            first = frozenset(rounded(n * walls.day) for n in range(1, _FIRST_DAYS + 1))
            walls = walls._replace(dates=first, walls_from=rounded((_FIRST_DAYS + 0.5) * walls.day))
        return walls._replace(residual=residual)

    def watches(self, axis: int) -> bool:
        return math.isfinite(self.lower[axis]) or math.isfinite(self.upper[axis])

    def walls(self, asset: Asset, axis: int, t: float) -> tuple[float, float]:
        """In the period around t."""
        if t < self.walls_from:
            return -math.inf, math.inf
        below, above = self.deviations(asset, axis, t)
        return self.lower[axis] - SHIFT * below, self.upper[axis] + SHIFT * above

    def deviations(self, asset: Asset, axis: int, t: float) -> list[float]:
        """Over one day, at the lower level and at the upper."""
        return [
            float(np.sum(asset.vol(t, level))) * math.sqrt(self.day) if self.day and math.isfinite(level) else 0.0
            for level in (self.lower[axis], self.upper[axis])
        ]

    def _clearance(self, model: Model, points: Array, t: float) -> float:
        """From the nearest spot to its level, in deviations to time t. It is negative for a spot past its level."""
        least = math.inf
        for axis, asset in enumerate(model.assets):
            moved = math.log(asset.carry.forward(t) / asset.carry.spot)
            deviation = math.sqrt(asset.local.reference.total(t)) * max(asset.local.highest, 1) + 1e-300
            below = points[:, axis].min() + min(moved, 0) - self.lower[axis]
            least = min(
                least, below / deviation, (self.upper[axis] - points[:, axis].max() - max(moved, 0)) / deviation
            )
        return least

    def _residual(self, model: Model, maturity: float, points: Array) -> float:
        days, total = maturity / self.day, 0.0
        for axis, asset in enumerate(model.assets):
            if not self.watches(axis):
                continue
            starts = [t for t in asset.local.reference.starts if t < maturity]
            daily = [max(self.deviations(asset, axis, t)) for t in starts]
            if not min(daily) > 0:
                return math.inf
            changes = sum(abs(math.log(b / a)) for a, b in pairwise(daily))
            drops = [drop for drop in asset.carry.drops if drop.time <= maturity]
            # A drift that is not small beside a day's deviation spoils the shift.
            drift = abs(asset.carry.growth(maturity)) / days / min(daily)
            total += _RESIDUAL * days**-1.5 + (_PER_DROP * len(drops) + _PER_CHANGE * changes) / days + drift**3
        return total
