"""The value of exercising on a grid, in the back end's arrays; kernels/exercise.cuh is the twin."""

from typing import Any

import numpy as np

from ..support.checks import Array
from .arrays import Arrays
from .declarations import BAND_WIDTH, LINE_BAND, SOFT_BAND, SOFT_BEND, SOFT_LIFT, SOFT_SAG, Stage
from .payoff import Extreme, Payoff
from .records import nodes
from .ridge import lift_ridges, restore_ridges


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
        variance = np.pad((contracts["loadings"] ** 2).sum(axis=2), ((0, 0), (0, 1)))
        # The dividends, and last the interest, that each term forgoes by waiting.
        self._yields = [column(-contracts["growth"][:, k] - variance[:, k] / 2) for k in range(dimensions + 1)]
        self._terms = [column(contracts["amount"][:, k]) for k in range(dimensions + 1)]
        self._loadings = [list(map(column, contracts["loadings"].T[:dimensions, k])) for k in range(dimensions)]
        for axis in range(dimensions):
            x = arrays.to_device(nodes(stage).reshape((-1,) + (1,) * axis))
            for k, loading in enumerate(self._loadings):
                self._terms[k] = self._terms[k] * self.xp.exp(loading[axis] * x)

    def value(self, t: float, width: float = 0) -> Any:
        """At time t, with the underlying's own kinks rounded over `width` cells."""
        *holdings, strike = self._at(t)
        level = self.payoff.underlying.on_grid(self.xp, holdings, self._loadings, width * self._h)
        return self._sign * (level + strike)

    @property
    def ridged(self) -> Array:
        """For each contract, on the host."""
        return self.payoff.underlying.has_ridge(self._contracts["sign"])

    @property
    def is_short(self) -> Any:
        """Of the first asset."""
        return self._sign * self._terms[0] < 0

    def either_side(self, t: float) -> list[tuple[Any, list[Any]]]:
        """The excess as the two leading holdings give it, each with its change over a cell along each axis."""
        assert isinstance(self.payoff.underlying, Extreme)
        *holdings, strike = self._at(t)
        leaders = self.payoff.underlying.leaders(self.xp, holdings, self._loadings)
        return [(self._sign * (value + strike), [self._sign * self._h * r for r in rise]) for value, rise in leaders]

    def project(self, u: Any, stage: Stage, t: float, asset_axes: bool) -> Any:
        """American exercise, after a step that ends at time t."""
        *holdings, strike = terms = self._at(t)
        *forgone, interest = (term * share for term, share in zip(terms, self._yields, strict=True))
        level, dividends = self.payoff.underlying.along_with(self.xp, holdings, forgone)
        cost = self._sign * (dividends + interest) * min(stage.dt, stage.h**2 / 3)
        restores, ridged = stage.explicit and not asset_axes, self.ridged.nonzero()[0].tolist()
        u = self.xp.ascontiguousarray(u)
        for row in ridged * restores:
            restore_ridges(self._arrays, self._contracts[row], stage, t, u[row])
        choose = exercise_softly if stage.soft and u.ndim > 2 else exercise_or_wait
        u = self.xp.ascontiguousarray(choose(self.xp, self._sign * (level + strike), u, cost))
        for row in ridged * (not restores):
            lift_ridges(self._arrays, self._contracts[row], stage, t, u[row])
        return u

    def before_dividend(self, u: Any) -> Any:
        """On one asset: each node takes the value at the spot that it drops to, from six nodes, or else the edge's."""
        points, (keep, cash) = u.shape[1], self._contracts["drop"].T[..., None]
        cell, middle = self._contracts["loadings"][:, 0, :1] * self._h, points // 2
        left = np.maximum(keep * np.exp(cell * (np.arange(points) - middle)) - cash, 1e-300)
        position = np.clip(np.log(left) / cell + middle, 0, points - 1)
        start = np.clip(position.astype(int) - 2, 0, points - 6)
        places, values = start + points * np.arange(len(start))[:, None], 0 * u
        for k in range(6):
            weight = np.prod([(position - start - j) / (k - j) for j in range(6) if j != k], axis=0)
            values = values + self._arrays.to_device(weight) * u.reshape(-1)[self._arrays.to_device(places + k)]
        return values

    def _at(self, t: float) -> list[Any]:
        return [term * self.xp.exp(growth * t) for term, growth in zip(self._terms, self._growth, strict=True)]


def exercise_or_wait(xp: Any, exercise: Any, waiting: Any, cost: Any) -> Any:
    """The larger of the two, with the boundary placed between the nodes. `cost` is that of waiting one step.

    At d deviations of a step from the boundary, the price exceeds the payoff by cost d². A step averages that
    with nodes beyond the boundary, and gives `gain` = cost (E max(d + Z, 0)² − ½). So the gain tells d, and
    the node gets cost d², where a plain maximum would lose a term of order h² and make the price jagged.

    On one asset Z has three values, and this is exact. On more it depends on the boundary's direction. The
    formula there fits a normal Z, whose moments up to the fourth are those of every direction.
    """
    if waiting.ndim > 2:
        return exercise_near_boundary(xp, exercise, waiting, cost)
    # Where waiting costs nothing, a value below the payoff is the lobe of a dividend's smoothed kink.
    return xp.where(cost > 0, exercise_near_boundary(xp, exercise, waiting, cost, three_values=True), waiting)


def exercise_near_boundary(xp: Any, exercise: Any, waiting: Any, cost: Any, three_values: bool = False) -> Any:
    gain = waiting - exercise + cost / 2
    rest = (LINE_BAND if three_values else BAND_WIDTH) * cost - gain
    result, near = xp.maximum(exercise, waiting), xp.minimum(gain, rest) > 0
    gain, rest, cost = gain[near], rest[near], cost[near]
    if three_values:
        result[near] = exercise[near] + cost * ((xp.sqrt(3 + 30 * gain / cost) - 3**0.5) / 5) ** 2
    else:
        result[near] = waiting[near] + rest * rest / (2 * BAND_WIDTH**2 * (cost + (2 - 2 / BAND_WIDTH) * gain))
    return result


def exercise_softly(xp: Any, exercise: Any, waiting: Any, cost: Any) -> Any:
    """The same choice on two or three assets, with the boundary spread over three cells.

    The price above then joins the payoff along a smooth curve, on which a step acts alike in every direction and at
    every place between the nodes. That leaves a tenth of the grid's pattern where the boundary follows grid lines, and
    a hundredth or less elsewhere. The regular error doubles, so this serves the Greeks and not a price alone.

    Spreading would add a multiple of the cost to every price. SOFT_SAG takes it off the payoff, and is the value at
    which the price far from a straight boundary is cost d² again.
    """
    least = exercise - SOFT_SAG * cost
    gain, band = waiting - least + SOFT_LIFT * cost, SOFT_BAND * cost
    # Where waiting is free, only the grid's error could favour exercise.
    result, near = xp.where(xp.minimum(cost, band - gain) > 0, least, waiting), xp.minimum(gain, band - gain) > 0
    depth = 1 - gain[near] / band[near]
    result[near] = waiting[near] + SOFT_LIFT * cost[near] * depth**6 / (1 + SOFT_BEND * (1 - depth))
    return result
