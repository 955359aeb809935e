"""Calls, puts and digitals, as programs.

A knock-in is its plain twin, plus a claim on the difference that dies at the barrier. A knock-out is its rebate, plus
such a claim.
"""

import math
from typing import NamedTuple

import numpy as np

from ...markets.model import Model
from ...products.terms import AT_MATURITY, CONTINUOUS, DAILY, Barrier
from ...scheme.declarations import Exercise, Keep, Numbers, Settle
from ...scheme.payoff import MIN, SUM, Underlying
from ...support.checks import Array
from ...support.lanes import isinf, lanes_of, larger, largest, log, smaller, stacked
from .deal import CLAIM, TWIN, Deal, Writer
from .watch import Watch, rounded

# Factors in _hidden, which the `promise` audit sets.
_OF_CARRY = 0.25
_OF_CORNER = 0.02
_REACH = 8.0  # in deviations


class Vanilla(NamedTuple):
    """A call or put, without its barrier."""

    underlying: Underlying
    sign: float
    holdings: Numbers  # weight × today's spot
    strike: float
    maturity: float
    american_from: float = math.inf
    exercise_dates: frozenset[float] = frozenset()

    def excess(self, points: Array) -> Array:
        """With its gradient and upper Hessian in the log spots, which are NaN on a ridge."""
        terms = stacked((*self.holdings, self.strike))
        holdings, strikes = terms[:, :-1] * np.exp(points), terms[:, -1]
        gradient = self.sign * holdings * self.underlying.gradient(holdings)
        first, second = np.triu_indices(len(self.holdings))
        hessian = gradient[:, first] * (first == second) + 0 * gradient[:, second]
        return np.column_stack([self.sign * (self.underlying.of(holdings) - strikes), gradient, hessian])


def log_levels(levels: Numbers, model: Model) -> Numbers:
    each = zip(levels, model.assets, strict=True)
    return tuple(_log_level(level, asset.carry.spot) for level, asset in each)


def _log_level(level: float, spot: float) -> float:
    return -math.inf if not level else math.inf if isinf(level) else log(level / spot)


def knocked_today(barrier: Barrier, maturity: float, model: Model, points: Array) -> Array:
    if isinstance(barrier.times, str):
        watched = barrier.times == CONTINUOUS or (maturity == 0 and barrier.times in (DAILY, AT_MATURITY))
    else:
        watched = rounded(barrier.times[0]) == 0
    if not watched:
        return np.full(len(points), barrier.knocked)
    lower, upper = (stacked(log_levels(levels, model)) for levels in (barrier.lower, barrier.upper))
    past = (points <= lower) | (points >= upper)
    return np.asarray(barrier.knocked | past.any(axis=1))


class OptionDeal(Deal):
    def __init__(self, option: Vanilla, barrier: Barrier | None, model: Model, points: Array, allowed: float) -> None:
        self._option, self.maturity, self.american_from = option, option.maturity, option.american_from
        self._knocks_in, self._knocks_out = bool(barrier and barrier.knocks_in), bool(barrier and not barrier.knocks_in)
        self._rebate = barrier.rebate if barrier else 0.0
        self.choice_dates = option.exercise_dates
        self.dates = option.exercise_dates | ({self.american_from} - {math.inf})
        american = self.american_from < self.maturity
        self.is_plain = not (barrier or american or option.exercise_dates)
        self.watch, self.slots = Watch.never(len(model.assets)), 1 + bool(barrier) + (self._knocks_in and american)
        self.needs_twin, self.offset = not self._knocks_out, self._rebate * self._knocks_out
        if american:
            ridged = bool(option.underlying.has_ridge(option.sign))
            self.ratio, self.slots = 2.0 if ridged else 2**1.5, self.slots + ridged
        self.hidden = _hidden(option, model)
        if barrier:
            jump_size = math.inf if american or option.exercise_dates else _jump_size(option, barrier, model)
            watch = Watch(log_levels(barrier.lower, model), log_levels(barrier.upper, model))
            self.watch = watch.at(barrier.times, self.maturity, model, points, jump_size, allowed)

    def at_maturity(self, writer: Writer) -> None:
        writer.emit(Keep(self.needs_twin, self._knocks_in or self._knocks_out))
        self._terms(writer)
        if self.needs_twin:
            writer.emit(Settle(TWIN, 1, False))
        rebate = self._rebate * writer.discount(self.maturity)
        if self._knocks_in:
            writer.pay(CLAIM, rebate, TWIN, -1)
        if self._knocks_out:
            writer.emit(Settle(CLAIM, 1, False))
            writer.pay(CLAIM, -rebate)
        self._knock(writer)

    def on_date(self, writer: Writer) -> None:
        if writer.time in self.choice_dates:
            self._exercise(writer)
        self._knock(writer)

    def before_drop(self, writer: Writer) -> None:
        # Exercise cannot pay before a drop that is a sure gain, and smoothing its kink would only add an error.
        may_lose = self._knocks_out or any(self._option.sign * holding > 0 for holding in self._option.holdings)
        if may_lose and (writer.time >= self.american_from or writer.time in self.choice_dates):
            self._exercise(writer)

    def in_period(self, writer: Writer, start: float) -> tuple[bool, bool]:
        flags = start >= self.american_from, self.offset > 0
        if any(flags):
            self._terms(writer)
        return flags

    def exercisable_on_walls(self, start: float) -> bool:
        return self._knocks_out and start >= self.american_from

    def exercise_today(self, points: Array) -> Array | None:
        allowed = self.american_from == 0 or 0 in self.choice_dates
        return self._option.excess(points) if allowed and not self._knocks_in else None

    def bounds(self) -> tuple[float, float]:
        return 0, math.inf

    def kink(self, axis: int) -> float:
        option = self._option
        others = option.underlying == SUM and any(option.holdings[:axis] + option.holdings[axis + 1 :])
        holding = option.holdings[axis]
        return log(option.strike / holding) if option.strike * holding > 0 and not others else math.inf

    def _terms(self, writer: Writer, more_strike: float = 0) -> None:
        option = self._option
        writer.terms(option.underlying.kind, option.sign, option.holdings, option.strike + more_strike, self.offset)

    def _exercise(self, writer: Writer) -> None:
        self._terms(writer)
        writer.emit(Exercise())

    def _knock(self, writer: Writer) -> None:
        if writer.time not in self.watch.dates:
            return
        # An American holder who is about to be knocked out exercises, if that beats the rebate.
        acts_first = self._knocks_out and writer.time > self.american_from
        if acts_first:
            self._terms(writer, self._option.sign * self._rebate)
            writer.emit(Keep(1, 1), Settle(TWIN, 1, False))
            writer.pay(CLAIM, 0, TWIN, -1)
        writer.pay(CLAIM, 0, CLAIM, 1, keep=0, lower=self.watch.lower, upper=self.watch.upper)
        if acts_first:
            writer.pay(CLAIM, 0, TWIN, 1)
            writer.emit(Keep(0, 1))


class DigitalDeal(Deal):
    """For a cash of 1."""

    def __init__(self, option: Vanilla, model: Model) -> None:
        self._option, self.maturity = option, option.maturity
        self.watch = Watch.never(len(option.holdings))
        self._levels = log_levels((larger(option.strike, 0),) * len(option.holdings), model)
        self._most = model.discount(self.maturity)

    def at_maturity(self, writer: Writer) -> None:
        option, cash = self._option, writer.discount(self.maturity)
        writer.emit(Keep(1, 0))
        if option.underlying == SUM:
            writer.terms(SUM.kind, option.sign, option.holdings, option.strike)
            writer.emit(Settle(TWIN, cash, True))
            return
        # The minimum is above the strike if every spot is, and the maximum below it if every spot is.
        every = {"lower" if option.underlying == MIN else "upper": self._levels}
        if (option.underlying == MIN) != (option.sign > 0):
            writer.pay(TWIN, cash)
            cash = -cash
        writer.pay(TWIN, cash, **every)  # type: ignore[arg-type]

    def on_date(self, writer: Writer) -> None:
        """Nothing happens."""

    def bounds(self) -> tuple[float, float]:
        return 0, self._most


def _hidden(option: Vanilla, model: Model) -> float:
    """A lone point has nothing to average away its place between the nodes: that of exercise on one asset, or the
    corner where the kinks of a maximum or minimum meet."""
    life, strike = option.maturity, abs(option.strike)
    if len(model.assets) == 1 and option.american_from < life:
        interest = model.rate.total(life)
        payout = interest - model.assets[0].carry.growth(life)
        # The boundary lies within reach of the spot, or else it does not matter.
        reach = math.exp(_REACH * math.sqrt(model.assets[0].local.reference.total(life)))
        strike = smaller(strike, reach * abs(option.holdings[0]))
        return _OF_CARRY * (abs(interest) * strike + abs(payout * option.holdings[0]))
    if option.underlying == SUM:
        return 0.0
    deviation = math.sqrt(max(asset.local.reference.total(life) for asset in model.assets))
    return _OF_CORNER * min(deviation, 1) * smaller(strike, 2 * _scale(option.underlying, option.holdings))


def _jump_size(option: Vanilla, barrier: Barrier, model: Model) -> float:
    """Roughly the most that the option is worth beside a level."""
    spots = [asset.carry.spot for asset in model.assets]
    highest = largest(
        [1, *(level / spot for level, spot in zip(barrier.upper, spots, strict=True) if level < math.inf)]
    )
    size = _scale(option.underlying, tuple(map(abs, option.holdings)))
    return larger(abs(option.strike), highest * size) / 2 + barrier.rebate


def _scale(underlying: Underlying, sizes: Numbers) -> float:
    return lanes_of(underlying.scale(stacked(sizes)))
