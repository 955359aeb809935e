"""One asset under curves and dividends, as a Problem for the explicit march, which is ten times as fast as ADI.

With time counted in the asset's own variance its volatility is constant, and only the carry changes.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ...markets.curves import Accrual
from ...markets.model import Model
from ...scheme.events import DividendDate
from ...support.checks import Array
from ..batch import Batch, split_by
from .market import Coefficients, Time
from .problem import Problem

# Where the march serves. tests/engine/test_variance_clock.py holds it to the ADI march within these.
_LEAST_VARIANCE = 0.1  # of each period, over the mean
_LEAST_GAP = 1 / 60  # of each period, over the life
_MOST_REACH = 2.5  # in deviations, by which dividends widen the domain


@dataclass(frozen=True)
class Stepwise(Coefficients):
    """One market for `count` contracts."""

    rate: Accrual
    dividend: Accrual
    variance: float
    count: int
    changes: tuple[float, ...] = ()

    def interest(self, start: Time, end: Time) -> Array:
        return np.full(self.count, self.rate.total(float(end)) - self.rate.total(float(start)))

    def payout(self, start: Time, end: Time) -> Array:
        return np.full((self.count, 1), self.dividend.total(float(end)) - self.dividend.total(float(start)))

    def covariance(self, start: float, end: float) -> Array:
        return np.full((self.count, 1, 1), self.variance * (end - start))

    def take(self, index: Array) -> "Stepwise":
        return replace(self, count=len(np.arange(self.count)[index]))


def chains(batch: Batch) -> list[Array]:
    """The rows by market and maturity. Those with nothing to hold are left out."""
    rows = np.flatnonzero(batch.scale > 0)
    if len(rows) < 2:
        return [rows] * len(rows)
    keys = np.column_stack([batch.maturity, batch.market_keys])[rows]
    return [rows[members] for members in split_by(keys[:, 0], *keys.T[(keys != keys[0]).any(axis=0)])]


def on_variance_clock(chain: Batch, tol: float) -> tuple[Problem, Array] | None:
    """The problem and its unit of money; None if this march would not serve."""
    model, life = chain.market(0).model(), chain.maturity[0].item()
    (asset,), years = model.assets, [0.0, *sorted({t for t in model.changes() if 0 < t < life}), life]
    variance = asset.local.reference
    whole = variance.total(life)
    if not min(map(variance.rate, years[:-1])) * life > _LEAST_VARIANCE * whole > 0:
        return None
    times = [variance.total(t) / whole for t in years]
    drops = [drop for drop in asset.carry.drops if drop.time <= life * (1 + 1e-12)]
    events = [DividendDate(variance.total(d.time) / whole, d.keep, d.cash / asset.carry.spot) for d in drops]
    if any(b - a < _LEAST_GAP for a, b in pairwise(times)) or not all(0 < event.time < 1 for event in events):
        return None
    market = _stepwise(model, years, times, len(chain))
    if not (reach := _reach(market, events, math.sqrt(2 * math.log(0.3 / min(tol, 1e-4))))) <= _MOST_REACH:
        return None
    problem, unit = Problem.of(chain)
    return replace(problem, market=market, events=tuple(events), reach=reach), unit


def _stepwise(model: Model, years: list[float], times: list[float], count: int) -> Stepwise:
    (asset,), interest = model.assets, [model.rate.total(t) for t in years[1:]]
    vol = asset.local.reference.root()
    payout = [model.rate.total(t) - asset.carry.growth(t) + asset.fx_covariance * vol.total(t) for t in years[1:]]
    rate, dividend = (Accrual.through(times[1:], totals) for totals in (interest, payout))
    return Stepwise(rate, dividend, asset.local.reference.total(years[-1]), count, tuple(times[1:-1]))


def _reach(market: Stepwise, events: list[DividendDate], radius: float) -> float:
    """How far the dividends take the spot below the domain's lower edge, in deviations."""
    deviation, reach = math.sqrt(market.variance), 0.0
    for event in events:
        lowest = math.exp(-deviation * (radius * math.sqrt(event.time) + reach))
        left = event.keep - event.cash / (market.median(event.time)[0, 0] * lowest)
        if left <= 0:
            return math.inf
        reach -= math.log(left) / deviation
    return reach
