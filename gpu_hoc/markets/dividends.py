"""Dividends that are paid on dates, and the forward that they leave."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from ..support.checks import Array
from ..support.errors import InputError
from ..support.lanes import exp, larger, log
from .curves import Accrual
from .quotes import Quotes, same_length

# A forward only centres grids and smiles, so where cash dividends would exhaust it, this share of it is kept.
_LEAST_FORWARD = 0.05


class Drop(NamedTuple):
    time: float
    keep: float  # the share of the spot that the proportional part leaves
    cash: float


@dataclass(frozen=True, eq=False, init=False)
class Dividends(Quotes):
    """At each time, in years, the spot drops by the fraction and then by the amount, stopping at zero."""

    times: Array
    cash: Array
    proportional: Array

    def __init__(self, times: ArrayLike, cash: ArrayLike = 0, proportional: ArrayLike = 0) -> None:
        years = checks.increasing_times("Dividends times", times, least=0)
        amounts = checks.numbers("Dividends cash", cash, "spot")
        shares = checks.numbers("Dividends proportional", proportional, "proportional_dividend")
        amounts = same_length("Dividends cash", amounts, len(years), one_serves_all=True)
        shares = same_length("Dividends proportional", shares, len(years), one_serves_all=True)
        try:
            shape = np.broadcast_shapes(amounts.shape, shares.shape)
        except ValueError:
            raise InputError(
                f"Dividends cash {amounts.shape} and proportional {shares.shape} do not broadcast"
            ) from None
        self._hold(times=years, cash=np.broadcast_to(amounts, shape), proportional=np.broadcast_to(shares, shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cash.shape[:-1]

    def one(self, position: tuple[int, ...]) -> "Dividends":
        return Dividends(self.times, self.cash[position], self.proportional[position])

    @cached_property
    def drops(self) -> tuple[Drop, ...]:
        each = map(Drop, self.times.tolist(), (1 - self.proportional).tolist(), self.cash.tolist())
        return tuple(drop for drop in each if drop.keep < 1 or drop.cash > 0)

    @cached_property
    def constant_until(self) -> tuple[float, float]:
        return self.drops[0].time * (1 - 1e-11) if self.drops else math.inf, 0.0

    @cached_property
    def first_cash(self) -> float:
        """The time of the first cash dividend."""
        return min((drop.time for drop in self.drops if drop.cash), default=math.inf)


class Carry(NamedTuple):
    """All that an asset's forward depends on, in its own currency."""

    spot: float
    rate: Accrual
    dividend: Accrual
    drops: tuple[Drop, ...] = ()

    def growth(self, t: float) -> float:
        """Of the log of the forward, apart from the drops."""
        return self.rate.total(t) - self.dividend.total(t)

    def log_drops(self) -> list[float]:
        """What each drop adds to the log of the forward."""
        logs, so_far = [], 0.0
        for drop in self.drops:
            share = drop.cash / self.spot * exp(-self.growth(drop.time) - so_far)
            logs.append(log(larger(drop.keep - share, _LEAST_FORWARD * drop.keep)))
            so_far += logs[-1]
        return logs

    def forward(self, t: float) -> float:
        dropped = sum(own for drop, own in zip(self.drops, self.log_drops(), strict=True) if drop.time <= t)
        return self.spot * exp(self.growth(t) + dropped)
