"""Where the paths go: the middle one, and how far the others get on each side of it. Every grid of a march shares this.

The drift under a smile pulls in on one side and pushes out on the other, so each side is followed on its own.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...support.checks import Array
from .charts import Atlas

# Under a smile a step is at most this share of the time at which it ends, and at most the second, in years.
_OF_THE_TIME = 0.35
_LONGEST = 0.35
_TINY = 1e-18


class Spread(NamedTuple):
    """In z. All may have a further first axis, of times."""

    middle: Array  # (assets,)
    sides: Array  # (2, assets): the variances that would reach as far as the paths do, below and above
    covariance: Array
    start: Array  # (assets,): how far from the middle the spots that are read have got


class Track:
    def __init__(self, atlases: list[Atlas], correlation: Array, points: Array, life: float, radius: float) -> None:
        """`points` are the logs of the spots to be read, over the market's. `radius` is in deviations."""
        self._atlases, self._correlation, self._radius, n = atlases, correlation, radius, len(atlases)
        today = np.array([atlas.z_today(y) for atlas, y in zip(atlases, points.T, strict=True)])
        lowest, highest = today.min(axis=1), today.max(axis=1)
        now = Spread((lowest + highest) / 2, np.zeros((2, n)), np.zeros((n, n)), (highest - lowest) / 2)
        self._times, firsts, lasts = np.array([0.0, *self._stops(life)]), [], []
        periods = np.array([atlas.period(self._times) for atlas in atlases]).T.tolist()
        for (start, end), (period, later) in zip(pairwise(self._times.tolist()), pairwise(periods), strict=True):
            firsts.append(now)
            now = self._diffused(now, period, (end - start) / 2)
            each = zip(atlases, period, self._probes(now), strict=True)
            now = self._through(now, [atlas.charts.flow(own, z, end - start) for atlas, own, z in each])
            lasts.append(now := self._diffused(now, period, (end - start) / 2))
            if end < life and (period != later or any(end in atlas.cash for atlas in atlases)):
                now = self._through(now, list(map(_anew, atlases, period, later, self._probes(now), [end] * n)))
        self._firsts, self._lasts = ([np.array(part) for part in zip(*each, strict=True)] for each in (firsts, lasts))

    def at(self, times: Array) -> Spread:
        """In the charts that lead up to those times."""
        step = self._times.searchsorted(times) - 1
        share = (times - self._times[step]) / np.diff(self._times)[step]
        each = zip(self._firsts, self._lasts, strict=True)
        return Spread(*((first[step].T * (1 - share) + last[step].T * share).T for first, last in each))

    def _stops(self, life: float) -> Iterator[float]:
        fixed = sorted({life, *(t for atlas in self._atlases for t in (*atlas.starts, *atlas.cash))})
        is_linear = all(atlas.charts.is_linear for atlas in self._atlases)
        for start, end in pairwise(fixed):
            count = 1 if is_linear else math.ceil((end - start) / min(_OF_THE_TIME * end, _LONGEST))
            yield from (*(start + (end - start) * n / count for n in range(1, count)), end)

    def _diffused(self, now: Spread, periods: list[int], time: float) -> Spread:
        speeds = np.array([atlas.charts.speeds[own] for atlas, own in zip(self._atlases, periods, strict=True)])
        covariance = now.covariance + time * self._correlation * speeds * speeds[:, None]
        return Spread(now.middle, now.sides + time * speeds**2, covariance, now.start)

    def _probes(self, now: Spread) -> Array:
        """For each asset: its lower side, its middle and its upper side."""
        below, above = self._radius * np.sqrt(now.sides + _TINY)
        return np.array([now.middle - below, now.middle, now.middle + above]).T

    def _through(self, now: Spread, probes: list[Array]) -> Spread:
        """After a map that takes the probes to these places."""
        low, middle, high = np.array(probes).T
        stretch = (high - low) / (self._radius * np.sqrt(now.sides + _TINY).sum(axis=0))
        sides = (np.array([middle - low, high - middle]) / self._radius) ** 2
        return Spread(middle, sides, now.covariance * stretch * stretch[:, None], now.start * stretch)


def _anew(atlas: Atlas, period: int, later: int, z: Array, time: float) -> Array:
    """In the later chart, and after any dividend at that time."""
    k = atlas.charts.to_k(period, z)
    if time in atlas.cash:
        k = atlas.cash[time].after(k + (forward := atlas.log_forward(time))) - forward
    return np.asarray(atlas.charts.to_z(later, k))
