"""One contract's market as coefficients in time, and its moves for the Greeks."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from .curves import Accrual, Curve, interest, variance
from .dividends import Carry
from .local_vol import LocalVol
from .smile import Smile

# A zero spot has no logarithm. This one prices the same.
LEAST_SPOT = 1e-100


class Asset(NamedTuple):
    carry: Carry
    local: LocalVol  # with no slices, unless there is a smile
    fx_covariance: float

    def vol(self, t: float, y: Any) -> Any:
        """Just after t, where the log of the spot over today's is y."""
        reference = math.sqrt(self.local.reference.rate(t))
        if not self.local.slices:
            return reference + 0 * y
        return reference * self.local.after(t).factor(y - math.log(self.carry.forward(t) / self.carry.spot))


class Model(NamedTuple):
    rate: Accrual
    assets: tuple[Asset, ...]

    def discount(self, t: float) -> float:
        return math.exp(-self.rate.total(t))

    def changes(self) -> Iterator[float]:
        """The times at which a coefficient changes, or a spot drops."""
        yield from self.rate.starts
        for asset in self.assets:
            yield from (*asset.carry.rate.starts, *asset.carry.dividend.starts, *asset.local.reference.starts)
            yield from (drop.time for drop in asset.carry.drops)


class AssetQuotes(NamedTuple):
    spot: float
    vol: float | Curve | Smile
    dividend: float | Curve
    discrete_dividends: Any = None
    foreign_rate: float | None = None
    fx_covariance: float = 0.0

    def carry(self, rate: Accrual) -> Carry:
        own_rate = rate if self.foreign_rate is None else Accrual.flat(self.foreign_rate)
        drops = self.discrete_dividends.drops if self.discrete_dividends else ()
        return Carry(max(self.spot, LEAST_SPOT), own_rate, interest(self.dividend), drops)


class MarketQuotes(NamedTuple):
    rate: float | Curve
    assets: tuple[AssetQuotes, ...]

    def model(self, rate_shift: float = 0, vol_shifts: tuple[float, ...] = ()) -> Model:
        """The shifts are small, and move every quote. Smiles stay at their strikes."""
        rate, assets = interest(self.rate, rate_shift), []
        for quotes, shift in zip(self.assets, vol_shifts or [0.0] * len(self.assets), strict=True):
            carry = quotes.carry(rate)
            if isinstance(quotes.vol, Smile):
                fit = quotes.vol.fitted(quotes.carry(interest(self.rate)))
                local = fit.nudged(shift, carry) if shift or carry != fit.carry else fit.local
            else:
                local = LocalVol(variance(quotes.vol, shift), ())
            assets.append(Asset(carry, local, quotes.fx_covariance))
        return Model(rate, tuple(assets))
