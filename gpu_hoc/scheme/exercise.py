"""The value of exercising on a grid, in the back end's arrays; kernels/exercise.cuh is the twin."""

from typing import Any

from ..checks import Array
from ..declarations import Stage
from .arrays import Arrays
from .payoff import Payoff
from .records import nodes
from .ridge import lift_ridges


class Obstacle:
    """The excess, discounted to today, for contracts that share a payoff.

    There is no floor at zero: waiting is never worth less, and a floor would clip the smoothed
    payoff's negative lobes.
    """

    def __init__(self, arrays: Arrays, contracts: Array, dimensions: int, stage: Stage) -> None:
        self.xp, self.payoff = arrays.xp, Payoff.of(contracts[0]).on(dimensions)
        self._arrays, self._contracts, self._h = arrays, contracts, stage.h

        def column(values: Array) -> Any:
            return arrays.to_device(values.reshape((-1,) + (1,) * dimensions))

        self._sign = column(contracts["sign"])
        self._growth = [column(contracts["growth"][:, k]) for k in range(dimensions + 1)]
        self._terms = [column(contracts["amount"][:, k]) for k in range(dimensions + 1)]
        self._loadings = [list(map(column, contracts["loadings"].T[:dimensions, k])) for k in range(dimensions)]
        for axis in range(dimensions):
            x = arrays.to_device(nodes(stage).reshape((-1,) + (1,) * axis))
            for k, loading in enumerate(self._loadings):
                self._terms[k] = self._terms[k] * self.xp.exp(loading[axis] * x)

    def value(self, t: float, width: float = 0) -> Any:
        """At time t, with the underlying's own kinks rounded over `width` cells."""
        *holdings, strike = (term * self.xp.exp(g * t) for term, g in zip(self._terms, self._growth, strict=True))
        return self._sign * (
            self.payoff.underlying.on_grid(self.xp, holdings, self._loadings, width * self._h) + strike
        )

    def project(self, u: Any, stage: Stage, t: float) -> Any:
        """American exercise, after a step that ends at time t."""
        u = self.xp.ascontiguousarray(self.xp.maximum(u, self.value(t)))
        for row in self.payoff.underlying.has_ridge(self._contracts["sign"]).nonzero()[0].tolist():
            lift_ridges(self._arrays, self._contracts[row], stage, t, u[row])
        return u
