"""The sequence of grids for each kind of contract, extrapolation over it, and the error estimate.

The `promise` audit sets every factor here, but for those of SOFT, which the `greeks` audit sets.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...scheme.declarations import EXTRA_GRIDS, GRIDS, ROUNDING, TRUNCATION_SHARE
from ...support.checks import Array
from .frame import pair_correlation
from .problem import Problem
from .schedule import FIRST_REFINEMENT

# A looser tolerance still gets the domain and quadrature of this one, which keeps its estimate sharp.
LOOSEST = 1e-4
# The first grid's least resolution, 1 / h. It is this at a tolerance of 1e-6, and grows as that to the power -1/6.
_AT_USUAL_TOLERANCE = 2.9
_PER_DEVIATION = 2  # of the widest log spot
_FOR_DATES = 3
_FOR_DATES_ON_A_RIDGE = 4  # the band that is exercised along one is too narrow for the coarsest grids
_FOR_DATES_ON_ONE_ASSET = 24
_MOST_FOR_CLOSE_DATES = (64, 12, 4)  # by the number of assets
# On one American asset it is this many times finer; or the second, over the root of the market's shortest period.
_FINER_ON_ONE_ASSET = 2
_FINER_FOR_A_PERIOD = 0.75
# In asset axes it is this over the root of 1 - |correlation|, which counts as at least the second figure.
_ACROSS_THE_DIAGONAL = 1.6
_LEAST_DECORRELATION = 0.04
_MOST_CARRY = 0.5  # that counts in hidden_error, over the scale
# Beside an exercise boundary the last grid errs by h² times the cost of carry, over this.
_BESIDE_THE_BOUNDARY = 64
# Local refinements near today.
_FEWEST_FOR_A_BOUNDARY = 2
_MOST_FOR_A_BOUNDARY = 12
_MOST_FOR_A_DATE = 24


@dataclass(frozen=True)
class GridSequence:
    """A grid for each level, with h = 1 / resolution, on which the error goes as h**order.

    The estimated error is the larger of `safety` times the change in the extrapolated value, and a floor
    in case that change is small by chance: `floor` times the last correction times h**next_power.
    """

    resolutions: tuple[int, ...]
    order: float
    safety: float
    floor: float
    next_power: int
    shallow: float = 0  # the factor in hidden_error
    shallow_if_wide: float = 0  # added to it, times the widest variance
    noise: float = 0  # what grids that agree may also hide, over h² and the widest deviation
    shift: float = 0  # added to each resolution in that law, for an order that is lower on coarse grids
    extra: int = EXTRA_GRIDS  # how many more grids than the price the derivatives may take

    @staticmethod
    def for_problem(problem: Problem, asset_axes: bool) -> "GridSequence":
        if problem.ridged and problem.assets == 3:
            return _THREE_RIDGES
        if problem.ridged:
            return _RIDGED_IN_ASSET_AXES if asset_axes else _RIDGED
        if problem.american and problem.assets == 1:
            return _ONE_AMERICAN
        if problem.american:
            return _AMERICAN_IN_ASSET_AXES if asset_axes else _AMERICAN
        return _BERMUDAN if problem.early or asset_axes else EUROPEAN

    def first_level(self, problem: Problem, asset_axes: bool, tol: float) -> Array:
        """The coarsest grid that resolves each contract."""
        least = least_resolution(tol)
        if problem.early and not problem.american:
            gap = np.diff([*problem.dates, 1]).min()
            rainbow = not problem.payoff.underlying.curved and problem.assets == 2
            least = max(
                least,
                _FOR_DATES_ON_A_RIDGE if rainbow else _FOR_DATES,
                min(gap**-0.5, _MOST_FOR_CLOSE_DATES[problem.assets - 1]),
            )
        if problem.american and problem.assets == 1:
            # A period must take a few steps.
            gap = min(b - a for a, b in pairwise((0, *problem.market.changes, 1)))
            least *= max(_FINER_ON_ONE_ASSET, _FINER_FOR_A_PERIOD / math.sqrt(gap))
        elif problem.early and problem.assets == 1:
            least = max(least, _FOR_DATES_ON_ONE_ASSET)
        resolution = np.maximum(_PER_DEVIATION * problem.widest, least)
        if asset_axes:
            least_width = np.sqrt(np.maximum(1 - np.abs(pair_correlation(problem)), _LEAST_DECORRELATION))
            resolution = np.maximum(resolution, _ACROSS_THE_DIAGONAL / least_width)
        return self.level_of(resolution)

    def level_of(self, least_resolution: Array) -> Array:
        """A first level, with room after it for an estimate."""
        return np.minimum(np.array(self.resolutions).searchsorted(least_resolution), len(self.resolutions) - GRIDS)

    def hidden_error(self, problem: Problem, level: Array) -> Array:
        """What the finest grid may hide, however well the grids agree.

        While an American exercise region is shallow next to a cell, the error stays level from one
        coarse grid to the next. The factor and the cap on the carry are fitted to random contracts.
        """
        h = 1 / np.array(self.resolutions)[level]
        shallow = self.shallow + self.shallow_if_wide * problem.widest**2
        return np.asarray(shallow * np.minimum(problem.carry, _MOST_CARRY) * h**4 + self.noise * problem.widest * h**2)

    def extrapolate(self, values: Array, level: Array) -> Array:
        """Richardson's value from values[count, 2, results], whose finer grid is `level`."""
        return np.einsum("ng,ngr->nr", self.weights[level, 0, 1:], values)

    def estimate(self, values: Array, level: Array) -> tuple[Array, Array]:
        """The extrapolated results and their signed errors, from values[count, GRIDS, results]."""
        best, change, floor = np.einsum("nwg,ngr->wnr", self.weights[level], values)
        return best, np.where(np.abs(floor) > np.abs(change), floor, change)

    @cached_property
    def weights(self) -> Array:
        """[level, (extrapolated value, change, floor), the last three grids]"""
        table = np.zeros((len(self.resolutions), 3, GRIDS))
        for level in range(1, len(self.resolutions)):
            resolution = self.resolutions[level]
            step = (resolution + self.shift) / (self.resolutions[level - 1] + self.shift)
            correction = np.array([0, -1, 1]) / (step**self.order - 1)
            best = table[level, 0] = correction + np.eye(GRIDS)[-1]
            table[level, 1] = self.safety * (best - np.roll(table[level - 1, 0], -1))
            table[level, 2] = self.floor * correction / resolution**self.next_power
        return table


@dataclass(frozen=True)
class NoisySequence(GridSequence):
    """For an error that is as much noise as trend, so that two extrapolations would disagree by more than it.

    The estimate is the larger of `safety` times the earlier change in the plain value and `floor` times the later one.
    """

    @cached_property
    def weights(self) -> Array:
        table = super().weights
        table[:, 1], table[:, 2] = self.safety * np.array([-1, 1, 0]), self.floor * np.array([0, -1, 1])
        return table


_RESOLUTIONS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768)
# Multiples of four put every change of grid on a whole step.
_RIDGE_RESOLUTIONS = (4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768)
EUROPEAN = GridSequence(_RESOLUTIONS[:-3], order=4, safety=1.0, floor=1.0, next_power=2)
# Close dates, or a strong correlation in asset axes, can hold the order near two. This floor covers that.
_BERMUDAN = GridSequence(_RESOLUTIONS[:-3], order=4, safety=2.0, floor=2.5, next_power=0)
# The order is fitted: the error goes as h³ times a power of log h, from the time just before maturity.
_AMERICAN = GridSequence(_RESOLUTIONS, order=2.6, safety=1.5, floor=0.15, next_power=0, shallow=0.1)
# The soft choice to exercise, by the number of assets. Its error is regular enough for grids that are close together.
SOFT = {
    assets: GridSequence(
        (*first, *_RESOLUTIONS[5:]),
        order=2.7,
        safety=1.5,
        floor=0.1,
        next_power=0,
        shallow=0.07,
        shallow_if_wide=0.1,
        shift=0.37,
        extra=4,
    )
    for assets, first in ((2, (3, 4, 6, 8, 10)), (3, (2, 3, 4, 5, 6, 8, 10)))
}
# On one asset the boundary is one point, so nothing averages what its place between two nodes does to the error.
_ONE_AMERICAN = GridSequence(_RESOLUTIONS, order=2.6, safety=1.5, floor=0.7, next_power=0, shallow=0.2)
# A boundary that follows the grid lines leaves a larger and less regular h³ term.
_AMERICAN_IN_ASSET_AXES = GridSequence(_RIDGE_RESOLUTIONS, order=2, safety=1.5, floor=8.0, next_power=1, shallow=0.75)
# The tip of the exercise on a ridge leaves an h² term, and noise of that order. The factors are fitted.
_RIDGED = GridSequence(_RESOLUTIONS[2:], order=2.2, safety=1.2, floor=0.7, next_power=0, shallow=0.4, noise=0.0012)
# Where three ridges meet, a few nodes decide what is exercised. The factors are fitted to random contracts.
_THREE_RIDGES = NoisySequence(_RESOLUTIONS[1:], order=3, safety=0.8, floor=0.7, next_power=0, shallow=0.75, noise=0.004)
# An implicit step reaches past the nodes that a ridge lifts, which leaves some error of first order.
_RIDGED_IN_ASSET_AXES = GridSequence(_RIDGE_RESOLUTIONS, order=2, safety=4.0, floor=2.0, next_power=0, shallow=0.75)


def least_resolution(tol: float) -> float:
    return _AT_USUAL_TOLERANCE * (1e-6 / tol) ** (1 / 6)


def truncation_error(problem: Problem, tol: float) -> Array:
    """What no refinement shows: the edges, the quadrature across axis 0, and rounding."""
    return TRUNCATION_SHARE * problem.allowed(min(tol, LOOSEST)) + ROUNDING * problem.size


def local_refinements(problem: Problem, tol: float) -> Array:
    """How often the spacing halves on the way to today."""
    first = next(iter(problem.dates), 1.0)
    for_date = min(max(math.floor(math.log(FIRST_REFINEMENT / first, 4)) + 1, 0), _MOST_FOR_A_DATE)
    if not problem.american:
        return np.full(len(problem), for_date)
    for_boundary = np.ceil(
        np.log2(np.maximum(problem.carry / (_BESIDE_THE_BOUNDARY * problem.allowed(tol)), 4**_FEWEST_FOR_A_BOUNDARY))
        / 2
    )
    return np.clip(for_boundary, for_date, _MOST_FOR_A_BOUNDARY).astype(int)
