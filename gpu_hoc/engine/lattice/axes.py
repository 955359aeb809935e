"""One asset along the steps of one march: what its z means at each stop, and where it goes from there.

Between two stops the drift takes half a step, the assets diffuse, and the drift takes the other half (Strang's
splitting). The grid at a stop holds z before that second half. So one move along each axis, from one grid to the next,
serves for both halves, for a dividend, for a new chart and for a new spacing.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from .charts import Atlas

# A dividend leaves at least this share of the spot.
_LEAST_LEFT = 0.02


class Axis:
    """Steps are numbered from 0, which ends at the first stop. y is the log of the spot over today's."""

    def __init__(self, atlas: Atlas, times: list[float]) -> None:
        self.charts = [atlas.chart(start) for start in [0.0, *times[:-1]]]
        self._halves = [(end - start) / 2 for start, end in pairwise([0.0, *times])]
        self.forwards = [atlas.log_forward(t) for t in times]
        self._cash = [atlas.cash.get(t) for t in times]

    def keeps_its_chart(self, step: int) -> bool:
        """Whether only the drift lies between this step and the next."""
        return self.charts[step] is self.charts[step + 1] and not self._cash[step]

    def from_today(self, y: Any) -> Any:
        return self.charts[0].flow(self.charts[0].to_z(y), self._halves[0])

    def onward(self, step: int, z: Any) -> Any:
        """From the grid at the end of a step to that of the next."""
        chart, later = self.charts[step], self.charts[step + 1]
        if self.keeps_its_chart(step):
            return chart.flow(z, self._halves[step] + self._halves[step + 1])
        return later.flow(later.to_z(self.y_of(step, z, _LEAST_LEFT) - self.forwards[step]), self._halves[step + 1])

    def y_of(self, step: int, z: Any, least_left: float = 1e-300) -> Any:
        """At the end of a step, after any drop."""
        y = self.charts[step].to_k(self.charts[step].flow(z, self._halves[step])) + self.forwards[step]
        if not (dividend := self._cash[step]):
            return y
        keep, cash, log = dividend
        return y - log + np.log(np.maximum(keep - cash * np.exp(log - y), least_left))

    def z_of(self, step: int, y: Any) -> Any:
        """The reverse."""
        if dividend := self._cash[step]:
            keep, cash, log = dividend
            y = np.logaddexp(y, math.log(cash)) - math.log(keep) + log
        return self.charts[step].flow(self.charts[step].to_z(y - self.forwards[step]), -self._halves[step])
