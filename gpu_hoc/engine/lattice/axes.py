"""One asset along the steps of one march: what its z means at each stop, and where it goes from there.

Between two stops the drift takes half a step, the assets diffuse, and the drift takes the other half (Strang's
splitting). The grid at a stop holds z before that second half. So one move along each axis, from one grid to the next,
serves for both halves, for a dividend, for a new chart and for a new spacing.
"""

from typing import Any

import numpy as np

from ...support.checks import Array
from .charts import LEAST_LEFT, Atlas, Cash


class Axis:
    """Steps are numbered from 0, which ends at the first stop. y is the log of the spot over today's.

    Methods take an array of steps, and values with a row for each.
    """

    def __init__(self, atlas: Atlas, times: Array) -> None:
        self._atlas, self._charts, starts = atlas, atlas.charts, np.append(0.0, times[:-1])
        self.lengths = times - starts
        self._periods, self._halves = atlas.period(starts)[:, None], self.lengths[:, None] / 2
        self.is_linear, self.forwards = atlas.charts.is_linear, atlas.log_forward(times)
        self.scales, self.speeds = (each[self._periods[:, 0]] for each in (atlas.charts.scales, atlas.charts.speeds))
        self._cash = np.zeros((len(times), len(Cash._fields)))
        for time, dividend in atlas.cash.items():
            self._cash[times == time] = dividend
        self.pays = np.asarray(self._cash.any(axis=1))
        self.paid_so_far = Cash(*self._cash.T).amount.cumsum()  # over today's spot
        # For each step but the last, whether only the drift lies between it and the next.
        self.keeps_its_chart = (np.diff(self._periods[:, 0]) == 0) & ~self.pays[:-1]

    def from_today(self, y: Any) -> Any:
        return self._charts.flow(0, self._atlas.z_today(y), self._halves[0, 0])

    def onward(self, steps: Array, z: Array) -> Array:
        """From the grid at the end of a step to that of the next."""
        found = self._charts.flow(self._periods[steps], z, self._halves[steps] + self._halves[steps + 1])
        if len(rows := np.flatnonzero(~self.keeps_its_chart[steps])):
            steps, later = steps[rows], self._periods[steps[rows] + 1]
            k = self.y_of(steps, z[rows], LEAST_LEFT) - self.forwards[steps, None]
            found[rows] = self._charts.flow(later, self._charts.to_z(later, k), self._halves[steps + 1])
        return np.asarray(found)

    def y_of(self, steps: Array, z: Array, least_left: float = 1e-300) -> Array:
        """At the end of a step, after any drop."""
        periods = self._periods[steps]
        y = self._charts.to_k(periods, self._charts.flow(periods, z, self._halves[steps])) + self.forwards[steps, None]
        if (rows := self.pays[steps]).any():
            y[rows] = self._dividends(steps[rows]).after(y[rows], least_left)
        return np.asarray(y)

    def z_of(self, steps: Array, y: Array) -> Array:
        """The reverse."""
        if (rows := self.pays[steps]).any():
            y = y.copy()
            y[rows] = self._dividends(steps[rows]).before(y[rows])
        return self.before_the_drift(steps, self._charts.to_z(self._periods[steps], y - self.forwards[steps, None]))

    def drops_to(self, y: Array) -> Array:
        """Roughly, in z: with a row for each stop, the cash dividend that leaves a spot at each y."""
        drops, dividends = np.zeros((len(self.pays), len(y))), self._dividends(self.pays)
        drops[self.pays] = (dividends.before(y) - dividends.log - y) / self.scales[self.pays, None]
        return drops

    def before_the_drift(self, steps: Array, z: Array) -> Array:
        """On a stop's grid, from z at that time."""
        return np.asarray(self._charts.flow(self._periods[steps], z, -self._halves[steps]))

    def _dividends(self, steps: Array) -> Cash:
        return Cash(*self._cash[steps].T[:, :, None])
