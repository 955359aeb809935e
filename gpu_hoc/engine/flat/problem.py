"""Contracts without units: money over the scale, and time over the option's life."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np

from ...scheme.declarations import RELEVANT, STRIKE_SHARE
from ...scheme.events import Event
from ...scheme.payoff import Payoff
from ...support.checks import Array
from ..batch import Batch
from .market import Coefficients, Flat


@dataclass(frozen=True)
class Problem:
    payoff: Payoff
    american: bool
    events: tuple[Event, ...]  # before maturity, in order of time; the first may be today
    sign: Array  # (count,)
    side: Array  # (count, assets), the sign of each weight
    spot: Array  # |weight| * spot
    strike: Array
    market: Coefficients
    reach: float = 0  # how many deviations wider the events need the domain

    @classmethod
    def of(cls, batch: Batch) -> tuple["Problem", Array]:
        """The problem and its unit of money. Events must fall at the same fractions of the life throughout."""
        scale = batch.scale
        unit = scale if scale.all() else np.where(scale > 0, scale, np.abs(batch.strike) + (batch.strike == 0))
        events: tuple[Event, ...] = ()
        if batch.events and (life := batch.maturity[0] if batch.times_in_years else 1) > 0:
            times = np.round(np.array([event.time for event in batch.events]) / life, 13).tolist()
            distinct = dict.fromkeys(event.at(t) for event, t in zip(batch.events, times, strict=True) if t < 1)
            events = tuple(sorted(distinct, key=lambda event: event.time))
        problem = cls(
            batch.payoff.on(batch.assets),
            batch.american,
            events,
            batch.sign,
            np.sign(batch.weight),
            np.abs(batch.weight) * batch.spot / unit[:, None],
            batch.strike / unit,
            Flat.of(batch),
        )
        return problem, unit

    def __len__(self) -> int:
        return len(self.spot)

    def take(self, index: Array) -> "Problem":
        arrays = {name: getattr(self, name)[index] for name in ("sign", "side", "spot", "strike")}
        return replace(self, market=self.market.take(index), **arrays)

    @property
    def assets(self) -> int:
        return self.spot.shape[1]

    @property
    def flat(self) -> Flat:
        """Greeks are for such a market alone."""
        assert isinstance(self.market, Flat)
        return self.market

    @cached_property
    def dates(self) -> tuple[float, ...]:
        """The times of the events between today and maturity."""
        return tuple(dict.fromkeys(event.time for event in self.events if event.time > 0))

    @property
    def early(self) -> bool:
        """Whether anything happens between today and maturity."""
        return self.american or bool(self.dates)

    @property
    def exercisable_now(self) -> bool:
        return self.american or any(event.is_exercise and event.time == 0 for event in self.events)

    @property
    def ridged(self) -> bool:
        """An American call on the minimum or put on the maximum, which is exercised on a ridge."""
        return self.american and bool(self.payoff.underlying.has_ridge(self.sign[0]))

    @cached_property
    def interest(self) -> Array:
        """Over the whole life, like the next two."""
        return self.market.interest(0.0, 1.0)

    @cached_property
    def payout(self) -> Array:
        return self.market.payout(0.0, 1.0)

    @cached_property
    def covariance(self) -> Array:
        return self.market.covariance(0.0, 1.0)

    @cached_property
    def deviation(self) -> Array:
        """Of each log spot at maturity. Stored by columns, like `forward`, for fast sums over the assets."""
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2), order="F")

    @cached_property
    def widest(self) -> Array:
        return self.deviation.max(axis=1)

    @cached_property
    def largest(self) -> Array:
        """Roughly the underlying's forward size, and at least 1."""
        return np.maximum(self.payoff.underlying.bound(np.abs(self.forward[:, :-1])), 1)

    @cached_property
    def size(self) -> Array:
        """Of the payoff's terms together, which is what rounding scales with."""
        return np.minimum(np.abs(self.forward[:, :-1]), RELEVANT * self.largest[:, None]).sum(axis=1) + np.abs(
            self.forward[:, -1]
        )

    def allowed(self, tol: float) -> Array:
        """The error that the promise allows."""
        return tol + STRIKE_SHARE * np.abs(self.strike)

    @cached_property
    def forward(self) -> Array:
        """What each holding, and last the strike, is expected to pay at maturity, in today's money."""
        forward = np.empty((len(self), self.assets + 1), order="F")
        forward[:, :-1] = self.holdings * np.exp(-self.payout)
        forward[:, -1] = -self.strike * np.exp(-self.interest)
        return forward

    @property
    def holdings(self) -> Array:
        return self.side * self.spot

    @cached_property
    def carry(self) -> Array:
        """The most interest and dividends at stake, over a whole life. They are what early exercise gains or loses."""
        market, held = self.market, np.minimum(self.spot, 1)
        each = (
            (np.abs(market.interest(a, b) * self.strike) + (np.abs(market.payout(a, b)) * held).sum(axis=1)) / (b - a)
            for a, b in pairwise((0.0, *market.changes, 1.0))
        )
        return reduce(np.maximum, each)

    @property
    def deterministic(self) -> Array:
        """Where nothing that the payoff depends on is random."""
        still = np.abs(self.deviation * self.forward[:, :-1]).max(axis=1) == 0
        return still | (self.payoff.underlying.scale(self.spot) == 0)

    @property
    def excess(self) -> Array:
        return self.payoff.excess(self.sign, self.holdings, self.strike)

    @property
    def intrinsic(self) -> Array:
        return self.payoff.value(self.sign, self.holdings, self.strike)

    @property
    def floor(self) -> Array:
        """What the option is certainly worth."""
        return self.intrinsic if self.exercisable_now else np.zeros(len(self))
