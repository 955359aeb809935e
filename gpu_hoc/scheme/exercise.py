"""Early exercise on a grid, in the back end's arrays; kernels/exercise.cuh is the twin."""

from typing import Any

import numpy as np

from ..backends.interface import Backend
from ..checks import Array
from .records import Payoff, Stage

# In principal axes a Bermudan date's kink runs obliquely, so the nodes sample it evenly and a narrow
# kernel is enough. The smoothing's own error falls with the fourth power of this width.
OBLIQUE_WIDTH = 0.4


class Obstacle:
    """The value of exercising, discounted to today, for contracts that share a payoff.

    There is no floor at zero: waiting is never worth less, and a floor would clip the smoothed
    payoff's negative lobes.
    """

    def __init__(self, backend: Backend, contracts: Array, dimensions: int, stage: Stage) -> None:
        self._xp, self._h = backend.xp, stage.h
        self._payoff = Payoff.BASKET if dimensions == 1 else Payoff(int(contracts["payoff"][0]))

        def column(values: Array) -> Any:
            return backend.to_device(values.reshape((-1,) + (1,) * dimensions))

        self._sign = column(contracts["sign"])
        self._growth = [column(contracts["growth"][:, k]) for k in range(dimensions + 1)]
        self._terms = [column(contracts["amount"][:, k]) for k in range(dimensions + 1)]
        self._loads = [[column(load) for load in contracts["load"].T[:dimensions, k]] for k in range(dimensions)]
        for axis in range(dimensions):
            x = backend.to_device(stage.nodes.reshape((-1,) + (1,) * axis))
            for k, load in enumerate(self._loads):
                self._terms[k] = self._terms[k] * self._xp.exp(load[axis] * x)

    def value(self, t: float, width: float = 0) -> Any:
        """At time t. The ridge between the two leading terms of a max or min is rounded over `width` cells."""
        xp = self._xp
        *assets, strike = (term * xp.exp(g * t) for term, g in zip(self._terms, self._growth, strict=True))
        if self._payoff == Payoff.BASKET:
            return self._sign * sum(assets, strike)
        side = 1.0 if self._payoff == Payoff.MAX else -1.0
        best, second = side * assets[0], -np.inf
        leader = runner = self._loads[0]
        for asset, load in zip(assets[1:], self._loads[1:], strict=True):
            value = side * asset
            if width:
                leads, follows = value > best, value > second
                runner = [
                    xp.where(leads, old, xp.where(follows, new, kept))
                    for old, new, kept in zip(leader, load, runner, strict=True)
                ]
                leader = [xp.where(leads, new, old) for old, new in zip(leader, load, strict=True)]
                second = xp.maximum(xp.minimum(best, value), second)
            best = xp.maximum(best, value)
        if width:
            slope = xp.sqrt(sum((best * a - second * b) ** 2 for a, b in zip(leader, runner, strict=True)))
            best = second + soft_ramp(xp, best - second, width * self._h * slope)
        return self._sign * (side * best + strike)

    def exercise_on_date(self, u: Any, t: float, width: float) -> Any:
        """The larger of waiting and exercising, with the new kink smoothed over `width` cells."""
        xp = self._xp
        gain = self.value(t, width) - u
        squared = xp.zeros_like(gain)
        for axis in range(1, gain.ndim):
            before = (slice(None),) * axis
            change = gain[(*before, slice(2, None))] - gain[(*before, slice(None, -2))]
            squared[(*before, slice(1, -1))] += change * change
        return u + soft_ramp(xp, gain, xp.sqrt(squared) * (width / 2))


def soft_ramp(xp: Any, value: Any, step: Any) -> Any:
    """max(value, 0) convolved with Φ₄ across its kink, where the value changes by `step` a cell."""
    result = xp.maximum(value, 0.0)
    near = xp.abs(value) < 3 * step
    width = step[near]
    distance = xp.abs(value[near]) / width
    knots = ((3, -1), (2, 12), (1, -39))
    result[near] += width * sum(weight * xp.maximum(knot - distance, 0.0) ** 5 for knot, weight in knots) / 720
    return result
