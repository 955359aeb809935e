"""The least-squares problem whose minimum is a smile's local volatility.

Its cost has three parts: each quote's miss over the noise; the size and the roughness of the departure from the local
volatility of the nearest SSVI surface; and a wall against extreme values, which would lessen an arbitrage without end.
The grid, the periods and the steps depend on the expiries alone or move smoothly, so the cost is smooth in every input.
"""

import functools
import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import block_diag, solve_triangular
from scipy.special import ndtr

from ..support.checks import Array
from . import outliers
from .curves import Accrual
from .dividends import Carry
from .dupire import Grid, Leg, March
from .local_vol import WIDTH, LocalVol, basis
from .newton import Expansion, follow, minimise, newtons_step
from .ssvi import Ssvi

MOST_PERIODS = 16
TERMS = 13  # of each period's series
# A quote is weighed by its vega, and far from the money by at least this share of the vega at the money.
_LEAST_VEGA = 0.1
# Past this many noises a miss costs as its fourth power, so the quotes around an arbitrage share what it leaves.
_LARGE_MISS = 4.0
# The sizes that a departure from SSVI is expected to have, each of which costs as much as one quote's noise: that of
# log local volatility and of its first three derivatives in u; and its change from one period to the next.
_USUAL_DEPARTURE = (0.2, 0.6, 3.0, 30.0)
_USUAL_CHANGE = 0.1
# The share of that cost of a third derivative which SSVI's own local volatility pays.
_SMOOTHING = 0.01
# The local volatility pays steeply for leaving this range of factors on the forward volatility at the money.
_TAME = (0.2, 5.0)
_STEEPNESS = 1e3
# The noise is at least this share of what SSVI misses by, which is much where quotes hold an arbitrage.
_SHARE_OF_FIRST_MISS = 0.03
# A move that changes some miss by this many noises starts with so many steps on parabolas.
_SLIGHT_MOVE = 0.3
_PARABOLIC_STEPS = 2
# Dupire's grid: its even core and its reach, in deviations to the first expiry and to the last; and its cell, in the
# inverse hyperbolic sine of k over that core.
_CORE = 1.5
_REACH = 16.0
_FARTHEST = 30.0
_CELL = 0.1
# Time steps, for a leg that starts today. A later one has as many as its share of the time so far, and one more.
_STEPS = 8
_SAMPLES = np.cos(np.pi * (np.arange(3 * TERMS) + 0.5) / (3 * TERMS))  # of u
_SAMPLED = chebyshev.chebvander(_SAMPLES, TERMS - 1)
# SSVI's wings are followed out to about this many widths, and are flat beyond.
_WINGS = 4.0
_SAMPLED_Z = _SAMPLES / ((1 - _SAMPLES**2) ** 2 + (_SAMPLES / _WINGS) ** 4) ** 0.25


def black(moneyness: Array, deviation: Array) -> Array:
    """Of the option that is out of the money, undiscounted and over the forward."""
    side, d = np.where(moneyness < 0, -1, 1), -moneyness / deviation + deviation / 2
    return side * (ndtr(side * d) - np.exp(moneyness) * ndtr(side * (d - deviation)))


class Forwards(NamedTuple):
    """All that a fit knows of the strikes, the spot, the rates and the dividends."""

    moneyness: Array  # of each quote
    shares: dict[float, float]  # for each cash dividend's time, its amount over the forward that it leaves

    @classmethod
    def of(cls, times: Array, strikes: Array, carry: Carry) -> "Forwards":
        expiries, which = np.unique(times, return_inverse=True)
        moneyness = np.log(strikes / np.array([carry.forward(t) for t in expiries.tolist()])[which])
        paid = [drop for drop in carry.drops if drop.cash and drop.time <= expiries[-1]]
        return cls(moneyness, {drop.time: drop.cash / carry.forward(drop.time) for drop in paid})

    @property
    def content(self) -> tuple[bytes, tuple[tuple[float, float], ...]]:
        return self.moneyness.tobytes(), tuple(self.shares.items())


class Calibrated(NamedTuple):
    local: LocalVol
    forwards: Forwards
    price_misses: Array  # the surface's price less each quote's, undiscounted and over the forward
    weights: Array  # 0 for a quote that is left out
    noise: float
    converged: bool
    departure: Array  # of the series, from the prior
    hessian: Any  # of the cost


def calibrate(times: Array, vols: Array, forwards: Forwards, near: Calibrated | None = None) -> Calibrated:
    """`near` is the result for nearly the same quotes and forwards. It only saves time."""
    quotes, ends, weights = (times, forwards.moneyness, vols), _period_ends(np.unique(times)), outliers.plausible(vols)

    ssvi = Ssvi.nearest(ends, *quotes, weights)
    problem = _Problem(*quotes, forwards.shares, ssvi)
    noise, trusted = problem.trust(weights)
    if (trusted != weights).any():
        ssvi = Ssvi.nearest(ends, *quotes, trusted, near=ssvi)
        problem = _Problem(*quotes, forwards.shares, ssvi)
    problem.weigh(noise, trusted)

    found = follow(problem, problem.start_from(near), near.hessian) if near else minimise(problem, problem.prior)
    local = LocalVol.of(ssvi.at_the_money, problem.widths, found.x.reshape(-1, TERMS))
    misses, converged = problem.price_misses(found.x), found.converged and ssvi.converged
    return Calibrated(local, forwards, misses, trusted, noise, converged, found.x - problem.prior, found.hessian)


class _Problem:
    """x has each period's series in turn."""

    def __init__(self, times: Array, moneyness: Array, vols: Array, shares: dict[float, float], ssvi: Ssvi) -> None:
        reference = ssvi.at_the_money
        totals = reference.totals_at(ssvi.ends)
        self.widths = WIDTH * np.sqrt(totals)
        midway = (totals + reference.totals) / 2
        sampled = ssvi.log_local_factor(midway[:, None], self.widths[:, None] * _SAMPLED_Z)
        self.prior = (sampled @ _smoothed_series().T).ravel()
        self._penalty, self._departures = _penalty(len(ssvi.ends))

        at_the_money = np.sqrt(reference.totals_at(times))
        side = math.ceil(math.asinh(_REACH / _CORE * math.sqrt(times.max() / times.min())) / _CELL)
        reach = _FARTHEST * math.tanh(_REACH * at_the_money.max() / _FARTHEST)
        self._grid = Grid(_CORE * at_the_money.min(), reach, side)
        self._legs = _legs(self._grid, times, moneyness, reference, shares)
        self._bases = [basis(self._grid.k / width, TERMS) for width in self.widths]
        self._last: tuple[Array, March] | None = None

        # The grid's own error on a surface that is flat across strikes is added to each quote, and so cancels.
        plain = [leg._replace(dividend=None) for leg in self._legs]
        flat = March(self._grid, plain, self._bases, np.zeros((len(totals), TERMS)))
        deviation = vols * np.sqrt(times)
        self._targets = black(moneyness, deviation) + flat.calls - black(moneyness, at_the_money)
        density = np.exp(-((deviation / 2 - moneyness / deviation) ** 2) / 2)
        self._vega = np.hypot(density, _LEAST_VEGA) * np.sqrt(times / (2 * np.pi))
        self._precision = np.zeros(len(times))

    def trust(self, weights: Array) -> outliers.Trust:
        """From the problem as it is to first order about the prior."""
        misses, (jacobian, _) = self.price_misses(self.prior), self._march(self.prior).derivatives(0 * weights)
        misses = misses / self._vega
        noise, trusted = outliers.trust(misses, jacobian / self._vega[:, None] @ self._departures, weights)
        first_miss = math.sqrt(trusted @ misses**2 / (trusted.sum() + 1))
        return outliers.Trust(math.hypot(noise, _SHARE_OF_FIRST_MISS * first_miss), trusted)

    def weigh(self, noise: float, weights: Array) -> None:
        self._precision = (weights / (noise * self._vega)) ** 2

    def price_misses(self, x: Array) -> Array:
        return self._march(x).calls - self._targets

    def cost(self, x: Array) -> float:
        apart, squares = x - self.prior, self._precision * self.price_misses(x) ** 2
        of_misses = (squares / 2 + squares**2 / (4 * _LARGE_MISS**2)).sum()
        return float(of_misses + apart @ self._penalty @ apart / 2 + _STEEPNESS * (_beyond_tame(x) ** 4).sum() / 4)

    def start_from(self, near: Calibrated) -> Array:
        """Newton's method creeps down a fourth power. So after a large move, the first steps take each miss's cost as
        the parabola that it is about the miss before the move."""
        start = x = self.prior + near.departure
        if (self._precision * (self.price_misses(x) - near.price_misses) ** 2).max() < _SLIGHT_MOVE**2:
            return start
        cost = self.cost(start)
        for _ in range(_PARABOLIC_STEPS):
            x = x + newtons_step(self.expansion(x, near.price_misses))
        return x if self.cost(x) < cost else start

    def gradient(self, x: Array) -> Array:
        return self._march(x).gradient(self._pull(self.price_misses(x))) + self._gradient_of_penalties(x)

    def expansion(self, x: Array, about: Array | None = None) -> Expansion:
        """The misses' costs are expanded about these, which are by default their own."""
        misses = self.price_misses(x)
        about = misses if about is None else about
        pull, stiffness = self._pull(about), self._stiffness(about)
        jacobian, curvature = self._march(x).derivatives(pull)
        gradient = (pull + stiffness * (misses - about)) @ jacobian + self._gradient_of_penalties(x)
        wall = block_diag(*(_SAMPLED.T * (3 * _STEEPNESS * each**2) @ _SAMPLED for each in _beyond_tame(x)))
        return Expansion(self.cost(x), gradient, jacobian.T * stiffness @ jacobian + self._penalty + wall, curvature)

    def _pull(self, misses: Array) -> Array:
        """The cost's slope in each quote's price."""
        return self._precision * misses * (1 + self._precision * misses**2 / _LARGE_MISS**2)

    def _stiffness(self, misses: Array) -> Array:
        """The slope of that."""
        return self._precision * (1 + 3 * self._precision * misses**2 / _LARGE_MISS**2)

    def _gradient_of_penalties(self, x: Array) -> Array:
        return self._penalty @ (x - self.prior) + _STEEPNESS * (_beyond_tame(x) ** 3 @ _SAMPLED).ravel()

    def _march(self, x: Array) -> March:
        if self._last is None or not np.array_equal(self._last[0], x):
            self._last = x, March(self._grid, self._legs, self._bases, x.reshape(-1, TERMS))
        return self._last[1]


def _beyond_tame(x: Array) -> Array:
    logs = x.reshape(-1, TERMS) @ _SAMPLED.T
    return logs - np.clip(logs, *np.log(_TAME))


def _period_ends(expiries: Array) -> Array:
    """Of too many expiries, those closest to the one before, in proportion, are dropped."""
    ends = expiries
    while len(ends) > MOST_PERIODS:
        crowded = int(np.argmin(ends[2:] / ends[:-2])) + 1
        ends = np.delete(ends, crowded)
    return ends


def _legs(grid: Grid, times: Array, moneyness: Array, reference: Accrual, shares: dict[float, float]) -> list[Leg]:
    expiries = set(times.tolist())
    legs = []
    for start, end in pairwise([0.0, *sorted({*expiries, *shares})]):
        quotes = np.flatnonzero(times == end)
        legs.append(
            Leg(
                period=int(np.searchsorted(reference.starts, start, side="right")) - 1,
                variance=reference.rate(start) * (end - start),
                steps=max(math.ceil(_STEPS * (end - start) / end - 1e-9) + (len(expiries) <= MOST_PERIODS), 1),
                dividend=grid.across_dividend(shares[end]) if end in shares else None,
                quotes=quotes,
                reading=grid.reading(moneyness[quotes]),
            )
        )
    return legs


@functools.cache
def _penalty(periods: int) -> tuple[Array, Array]:
    """The matrix of the penalty's quadratic form; and one that turns independent unit changes into usual departures."""
    own = sum(_derivative(order).T @ _derivative(order) for order in range(len(_USUAL_DEPARTURE)))
    shape, changes = _SAMPLED - chebyshev.chebvander(0, TERMS - 1), np.diff(np.eye(periods), axis=0)
    penalty = np.kron(np.eye(periods), own) + np.kron(changes.T @ changes, shape.T @ shape / _USUAL_CHANGE**2)
    penalty /= len(_SAMPLES)
    return penalty, solve_triangular(np.linalg.cholesky(penalty).T, np.eye(len(penalty)))


@functools.cache
def _smoothed_series() -> Array:
    """The matrix from samples to a series, which gives up the far wings before it lets the middle ripple."""
    near_the_money, rough = _SAMPLED.T * (1 - _SAMPLES**2) / _USUAL_DEPARTURE[0] ** 2, _derivative(3)
    return np.linalg.solve(near_the_money @ _SAMPLED + _SMOOTHING * rough.T @ rough, near_the_money)


def _derivative(order: int) -> Array:
    """The matrix from a series to that derivative at the samples, over its usual size. The far wings count less."""
    values = chebyshev.chebval(_SAMPLES, chebyshev.chebder(np.eye(TERMS), order))
    return (values * (1 - _SAMPLES**2) ** (order / 4)).T / _USUAL_DEPARTURE[order]
