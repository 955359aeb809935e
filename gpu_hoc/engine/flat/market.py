"""The market as the engine sees it. Time is the fraction of each contract's life that has passed.

The explicit marches know no more than this of how rates, dividends and volatilities depend on time.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...support.checks import Array
from ..batch import Batch

Time = float | Array


class Today(NamedTuple):
    """The coefficients at this instant, a year."""

    rate: Array
    dividend: Array
    covariance: Array


class Coefficients(ABC):
    """Each integral runs between two times, which broadcast against the contracts."""

    # The times between today and maturity at which a coefficient changes. They bound its periods.
    changes: tuple[float, ...] = ()

    @abstractmethod
    def interest(self, start: Time, end: Time) -> Array:
        """The integrated rate: (count,)."""

    @abstractmethod
    def payout(self, start: Time, end: Time) -> Array:
        """The integrated dividend yields: (count, assets)."""

    @abstractmethod
    def covariance(self, start: float, end: float) -> Array:
        """Of the moves in the log spots: (count, assets, assets)."""

    @abstractmethod
    def take(self, index: Array) -> "Coefficients": ...

    def median(self, t: float) -> Array:
        """Of each spot over today's, apart from discrete dividends: (count, assets)."""
        variance = self.covariance(0.0, t).diagonal(axis1=1, axis2=2)
        return np.exp(self.interest(0.0, t)[:, None] - self.payout(0.0, t) - variance / 2)


@dataclass(frozen=True)
class Flat(Coefficients):
    life_interest: Array
    life_payout: Array
    life_covariance: Array
    rate: Array
    dividend: Array
    vol: Array
    correlation: Array
    years: Array

    @classmethod
    def of(cls, batch: Batch) -> "Flat":
        deviation = batch.vol * np.sqrt(batch.maturity)[:, None]
        return cls(
            batch.rate * batch.maturity,
            batch.dividend * batch.maturity[:, None],
            batch.correlation * deviation[:, :, None] * deviation[:, None, :],
            *(batch.rate, batch.dividend, batch.vol, batch.correlation, batch.maturity),
        )

    def interest(self, start: Time, end: Time) -> Array:
        return self.life_interest * (end - start)

    def payout(self, start: Time, end: Time) -> Array:
        return self.life_payout * np.asarray(end - start)[..., None]

    def covariance(self, start: float, end: float) -> Array:
        return self.life_covariance * (end - start)

    def today(self) -> Today:
        return Today(self.rate, self.dividend, self.vol[:, :, None] * self.vol[:, None, :] * self.correlation)

    def moves(self) -> tuple[Array, Array, Array]:
        """What a unit of each quote adds over the whole life: of a volatility to its deviation, of a correlation to
        its covariance, and of the rate to the interest."""
        vols = self.vol[:, :, None] * self.vol[:, None, :]
        return np.sqrt(self.years)[:, None], vols * self.years[:, None, None], self.years

    def take(self, index: Array) -> "Flat":
        return replace(self, **{name: values[index] for name, values in vars(self).items()})

    def bumped(self, interest: Array, covariance: Array) -> "Flat":
        """With these integrals over the whole life."""
        return replace(self, life_interest=interest, life_covariance=covariance)
