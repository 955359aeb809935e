"""How a barrier is watched: by walls in the grid, on dates, or by both in turn.

Daily watching is a wall moved out by 0.5826 daily deviations (Broadie, Glasserman and Kou, 1997). That leaves an
error which falls as the number of days to the power 1.5. Where it would take too much of the tolerance, every day is
an event. So are the first few days when a spot is near its level.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from ...markets.dividends import Drop
from ...markets.model import Asset, Model
from ...products.terms import AT_MATURITY, CONTINUOUS, DAYS_WATCHED, Numbers
from ...support.checks import Array
from ...support.lanes import as_float, exp, isfinite, larger, largest, log, smaller, smallest

SHIFT = 0.5825971579390107  # −ζ(½) / √(2π)
# Within this many daily deviations of a level, the first days are events. The walls take over half a day after the
# last of them, where the two agree to second order.
_NEAR = 5.0
_FIRST_DAYS = 12
_FEWEST_DAYS = 30  # fewer than this are all events
# So are more, if the wall would leave this share of the allowed error; by the number of assets.
_MOST_RESIDUAL = (0.3, 0.4, 0.7)
# Factors on the terms of what the wall leaves. tests/products/test_barriers.py sets them, by marches with every day an
# event.
_OF_SHIFT = 0.08
_OF_DROP = 0.02
_OF_CHANGE = 0.06  # in volatility
_OF_HAND_OVER = 8e-4  # from events to the wall
_UNDER_A_SMILE = 3  # on the first of those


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
        self, times: str | Numbers, maturity: float, model: Model, points: Array, jump_size: float, allowed: float
    ) -> "Watch":
        """These levels at these times. `jump_size` bounds what a knock can take; if infinite, each day is an event."""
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
        residual = walls._residual(model, maturity)
        if walls._clearance(model, points, walls.day) < _NEAR:
            first = frozenset(rounded(n * walls.day) for n in range(1, _FIRST_DAYS + 1))
            walls = walls._replace(dates=first, walls_from=rounded((_FIRST_DAYS + 0.5) * walls.day))
            residual += _OF_HAND_OVER / math.sqrt(days)
        if days < _FEWEST_DAYS or last or not jump_size * residual <= _MOST_RESIDUAL[len(model.assets) - 1] * allowed:
            return self._replace(dates=frozenset([maturity, *(rounded(n * walls.day) for n in range(1, days))]))
        return walls._replace(residual=jump_size * residual)

    def watches(self, axis: int) -> bool:
        return isfinite(self.lower[axis]) or isfinite(self.upper[axis])

    def walls(self, asset: Asset, axis: int, t: float) -> tuple[float, float]:
        """In the period around t."""
        if t < self.walls_from:
            return -math.inf, math.inf
        below, above = self.deviations(asset, axis, t)
        return self.lower[axis] - SHIFT * below, self.upper[axis] + SHIFT * above

    def deviations(self, asset: Asset, axis: int, t: float) -> list[float]:
        """Over one day, at the lower level and at the upper. Under a smile, halfway from there to the wall."""
        deviations = [0.0, 0.0]
        for side, level in enumerate((self.lower[axis], self.upper[axis]) if self.day else ()):
            for _ in range((1 + bool(asset.local.slices)) * isfinite(level)):
                halfway = level + (side - 0.5) * SHIFT * deviations[side]
                deviations[side] = as_float(asset.vol(t, halfway)) * math.sqrt(self.day)
        return deviations

    def layers(self, asset: Asset, axis: int, drop: Drop) -> tuple[float, float]:
        """Beside a level that is watched daily, the value has a thin layer that a wall leaves out, and so has the
        density. This is their area for a slope of one, where a drop exposes it.

        It rises by half a day's variance between watches. Over a drop of no size it averages to nothing.
        """
        days = drop.time / self.day
        until_watched = 0.0 if abs(days - round(days)) < 1e-9 else -days % 1
        sides = zip(
            self.deviations(asset, axis, drop.time),
            self._drop_sizes(asset, axis, drop),
            (until_watched, 1 - until_watched),
            strict=True,
        )
        lower, upper = (s * s * (share / 2 - 1 / 8 - exp(-1.1 * size) / 8) for s, size, share in sides)
        return lower, upper

    def _clearance(self, model: Model, points: Array, t: float) -> float:
        """From the nearest spot to its level, in deviations to time t. It is negative for a spot past its level."""
        least = math.inf
        for axis, asset in enumerate(model.assets):
            moved = log(asset.carry.forward(t) / asset.carry.spot)
            deviation = math.sqrt(asset.local.reference.total(t)) * max(asset.local.highest, 1) + 1e-300
            below = points[:, axis].min() + smaller(moved, 0) - self.lower[axis]
            above = self.upper[axis] - points[:, axis].max() - larger(moved, 0)
            least = smaller(least, smaller(below, above) / deviation)
        return least

    def _residual(self, model: Model, maturity: float) -> float:
        """Over what is at stake. Only the first asset to knock takes that, so the assets' own do not add up."""
        watched = [axis for axis in range(len(model.assets)) if self.watches(axis)]
        worst = largest([0, *(self._own_residual(model.assets[axis], axis, maturity) for axis in watched)])
        return worst * (3 + len(watched)) / 4

    def _own_residual(self, asset: Asset, axis: int, maturity: float) -> float:
        days, starts = maturity / self.day, [t for t in asset.local.reference.starts if t < maturity]
        daily = [largest(self.deviations(asset, axis, t)) for t in starts]
        if not smallest(daily) > 0:
            return math.inf

        def steepness(t: float) -> float:
            """The value is steepest beside a wall near maturity, and the density near today."""
            return math.sqrt(maturity / (min(t, maturity - t) + self.day))

        total = _OF_SHIFT * (_UNDER_A_SMILE if asset.local.slices else 1)
        total += _OF_CHANGE * sum(
            abs(log(b / a)) * steepness(t) for t, (a, b) in zip(starts[1:], pairwise(daily), strict=True)
        )
        for drop in (drop for drop in asset.carry.drops if drop.time < maturity):
            total += _OF_DROP * largest(self._drop_sizes(asset, axis, drop)) * steepness(drop.time)
        # A drift that is not small beside a day's deviation spoils the shift.
        return total * days**-1.5 + (abs(asset.carry.growth(maturity)) / days / smallest(daily)) ** 3

    def _drop_sizes(self, asset: Asset, axis: int, drop: Drop) -> list[float]:
        """At the lower level and at the upper, in daily deviations."""
        each = zip((self.lower[axis], self.upper[axis]), self.deviations(asset, axis, drop.time), strict=True)
        return [s and log((1 + drop.cash / asset.carry.spot * exp(-y)) / drop.keep) / s for y, s in each]
