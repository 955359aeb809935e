"""Contracts without units: money over the scale, and time over the option's life."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..batch import Batch
from ..checks import Array
from ..scheme.records import Payoff

PER_CONTRACT = ("sign", "side", "spot", "strike", "interest", "payout", "covariance")


@dataclass(frozen=True)
class Problem:
    payoff: Payoff
    american: bool
    dates: tuple[float, ...]  # Bermudan dates before maturity, ascending; the first may be 0
    sign: Array  # (count,)
    side: Array  # (count, assets), the sign of each weight
    spot: Array  # |weight| * spot
    strike: Array
    interest: Array  # rate * maturity
    payout: Array  # dividend * maturity
    covariance: Array  # (count, assets, assets), of the log spots at maturity

    @classmethod
    def of(cls, batch: Batch) -> tuple["Problem", Array]:
        """The problem and its unit of money. Bermudan dates must be the same fractions throughout."""
        scale = batch.scale
        unit = scale if scale.all() else np.where(scale > 0, scale, np.abs(batch.strike) + (batch.strike == 0))
        deviation = batch.vol * np.sqrt(batch.maturity)[:, None]
        dates: tuple[float, ...] = ()
        if batch.times and (life := batch.maturity[0] if batch.times_in_years else 1) > 0:
            fractions = np.unique(np.round(np.array(batch.times) / life, 13))
            dates = tuple(fractions[fractions < 1].tolist())
        problem = cls(
            batch.payoff if batch.assets > 1 else Payoff.BASKET,
            batch.exercise == "american",
            dates,
            batch.sign,
            np.sign(batch.weight),
            np.abs(batch.weight) * batch.spot / unit[:, None],
            batch.strike / unit,
            batch.rate * batch.maturity,
            batch.dividend * batch.maturity[:, None],
            batch.correlation * deviation[:, :, None] * deviation[:, None, :],
        )
        return problem, unit

    def __len__(self) -> int:
        return len(self.spot)

    def take(self, index: Array) -> "Problem":
        return replace(self, **{name: getattr(self, name)[index] for name in PER_CONTRACT})

    @property
    def assets(self) -> int:
        return self.spot.shape[1]

    @property
    def early(self) -> bool:
        """Whether it can be exercised between today and maturity."""
        return self.american or any(self.dates)

    @property
    def exercisable_now(self) -> bool:
        return self.american or 0 in self.dates[:1]

    @property
    def ridged(self) -> bool:
        """An American call on the minimum or put on the maximum, which is exercised on a ridge."""
        return self.american and self.payoff == (Payoff.MIN if self.sign[0] > 0 else Payoff.MAX)

    @cached_property
    def deviation(self) -> Array:
        """Of each log spot at maturity. Stored by columns, like `forward`, for fast sums over the assets."""
        return np.sqrt(self.covariance.diagonal(axis1=1, axis2=2), order="F")

    @cached_property
    def widest(self) -> Array:
        return self.deviation.max(axis=1)

    @cached_property
    def largest(self) -> Array:
        """The largest holding's forward value, and at least 1."""
        return np.abs(self.forward[:, :-1]).max(axis=1, initial=1)

    @cached_property
    def forward(self) -> Array:
        """What each holding, and last the strike, is expected to pay at maturity, in today's money."""
        forward = np.empty((len(self), self.assets + 1), order="F")
        forward[:, :-1] = self.side * self.spot * np.exp(-self.payout)
        forward[:, -1] = -self.strike * np.exp(-self.interest)
        return forward

    @property
    def carry(self) -> Array:
        """The interest and dividends at stake over the life, which are what early exercise gains or loses."""
        return np.abs(self.interest * self.strike) + (np.abs(self.payout) * self.spot).sum(axis=1)

    @property
    def certain(self) -> Array:
        """Where nothing that the payoff depends on is random."""
        return np.abs(self.deviation * self.forward[:, :-1]).max(axis=1) == 0

    def underlying(self, spot: Array) -> Array:
        """The basket, maximum or minimum of `spot`, of shape (..., count, assets)."""
        if self.payoff == Payoff.BASKET:
            return (self.side * spot).sum(axis=-1)
        return spot.max(axis=-1) if self.payoff == Payoff.MAX else spot.min(axis=-1)

    @property
    def intrinsic(self) -> Array:
        return np.maximum(self.sign * (self.underlying(self.spot) - self.strike), 0)

    @property
    def floor(self) -> Array:
        """What the option is certainly worth."""
        return self.intrinsic if self.exercisable_now else np.zeros(len(self))
