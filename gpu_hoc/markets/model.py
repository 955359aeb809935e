"""One contract's market as coefficients in time, and its moves for the Greeks."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..support.lanes import larger, log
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
    fitted_spot: float | None = None  # if the local volatility is that of another spot

    @property
    def about(self) -> Carry:
        """Whose forward the local volatility's moneyness is measured from."""
        return self.carry if self.fitted_spot is None else self.carry._replace(spot=self.fitted_spot)

    def vol(self, t: float, y: Any) -> Any:
        """Just after t, where the log of the spot over today's is y."""
        reference = math.sqrt(self.local.reference.rate(t))
        if not self.local.slices:
            return reference + 0 * y
        return reference * self.local.after(t).factor(y - log(self.about.forward(t) / self.carry.spot))

    def at_spot(self, spot: float) -> "Asset":
        """With the same volatility at each level of the spot."""
        fitted = self.about.spot if self.local.slices and self.about.spot != spot else None
        return self._replace(carry=self.carry._replace(spot=spot), fitted_spot=fitted)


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
        return Carry(larger(self.spot, LEAST_SPOT), own_rate, interest(self.dividend), drops)


class MarketQuotes(NamedTuple):
    rate: float | Curve
    assets: tuple[AssetQuotes, ...]

    def model(
        self, rate_shift: float = 0, vol_shifts: tuple[float, ...] = (), near: "MarketQuotes | None" = None
    ) -> Model:
        """The shifts are small, and move every quote. Smiles stay at their strikes.

        `near` is a market that differs little, from whose fits this one's start.
        """
        rate, assets, near = interest(self.rate, rate_shift), [], near or self
        for quotes, usual, shift in zip(self.assets, near.assets, vol_shifts or [0.0] * len(self.assets), strict=True):
            carry = quotes.carry(rate)
            if not isinstance(smile := quotes.vol, Smile):
                assets.append(Asset(carry, LocalVol(variance(smile, shift), ()), quotes.fx_covariance))
                continue
            assert isinstance(usual.vol, Smile)
            fit, about = usual.vol.fitted(usual.carry(interest(near.rate))), smile.fitted_in(carry)
            local = fit.nudged(smile.strikes, smile.vols + shift, about)
            assets.append(Asset(about, local, quotes.fx_covariance).at_spot(carry.spot))
        return Model(rate, tuple(assets))
