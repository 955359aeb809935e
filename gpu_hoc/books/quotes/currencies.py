"""A trade's rate, dividends and quantos, given the currency that it pays in and the issuer who pays."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from ...markets.curves import Curve, combined
from ...markets.quanto import Quanto
from ...support.errors import InputError

if TYPE_CHECKING:
    from .market_file import MarketFile

Rate = Curve | float


class Carries(NamedTuple):
    rate: Rate | None
    dividends: list[Rate]
    quantos: list[Quanto | None]


def payout_currency(file: "MarketFile", assets: Sequence[str], currency: str) -> str:
    """The trade's own, or else its first asset's; "" if neither is known. An asset that has no name is ""."""
    return currency or (assets[0] and file.get("currency", assets[0])) or ""


def carries(file: "MarketFile", assets: Sequence[str], currency: str, issuer: str, given: Carries) -> Carries:
    """`given` has what the assets have in their own currencies, and any rate of the trade's own."""
    currency = payout_currency(file, assets, currency) if file.has_currencies else ""
    rate, dividends, quantos = given.rate, list(given.dividends), list(given.quantos)
    if rate is None:
        rate = rate_of(file, currency)
    for k, asset in enumerate(assets):
        own = asset and file.get("currency", asset)
        if own and quantos[k]:
            raise InputError(f"the market file gives {file.names[asset]} both a currency and foreign_rate: keep one")
        if asset and bool(own) != bool(currency) and len(file.currencies) > 1 and not quantos[k]:
            lacking = asset if not own else assets[0]
            raise InputError(
                f"the market file has several currencies, and none for {file.names.get(lacking, 'asset 1')}"
            )
        if own and currency and own != currency:
            foreign, exchange = rate_of(file, own), _exchange_rate(file, asset, own, currency)
            # A quanto's foreign rate is one number, so a curve goes into the dividends. The forward is the same.
            if isinstance(foreign, Curve):
                dividends[k], foreign = combined(dividends[k], foreign, -1), 0.0
            quantos[k] = Quanto(foreign, *exchange)
    if issuer and file.has_issuers:
        if (spread := file.get("funding_spread", issuer)) is None:
            raise InputError(f"the market file has no funding_spread for the issuer {issuer!r}")
        # The spread discounts the payments, and leaves each forward as it is.
        rate = combined(rate, spread)
        dividends = [
            each if quanto else combined(each, spread) for each, quanto in zip(dividends, quantos, strict=True)
        ]
    return Carries(rate, dividends, quantos)


def rate_of(file: "MarketFile", currency: str) -> Rate:
    """A rate with no currency serves a file that has only one."""
    if currency and (rate := file.get("rate", currency)) is not None:
        return rate
    if currency and len(file.currencies | {currency}) > 1:
        raise InputError(f"the market file has no rate for {currency.upper()}")
    return file.needed("rate")


def conversion(file: "MarketFile", source: str, target: str) -> float:
    """What one unit of `source` is worth in `target` today."""
    if source == target:
        return 1.0
    if spot := file.get("spot", source + target):
        return spot
    if spot := file.get("spot", target + source):
        return 1 / spot
    raise InputError(f"the market file has no spot for {(source + target).upper()} or {(target + source).upper()}")


def _exchange_rate(file: "MarketFile", asset: str, own: str, payout: str) -> tuple[float, float]:
    """The volatility of the payout's currency for one unit of the asset's, and its correlation with the asset."""
    pairs = {own + payout: 1, payout + own: -1}
    vols = [vol for pair in pairs if (vol := file.get("vol", pair)) is not None]
    correlations = [
        sign * rho for pair, sign in pairs.items() if (rho := file.get("correlation", asset, pair)) is not None
    ]
    pair = (own + payout).upper()
    if not vols or not correlations:
        lacking = f"correlation of {file.names[asset]} and {pair}" if vols else f"vol for {pair}"
        raise InputError(f"{file.names[asset]} is a quanto in {payout.upper()}, and the market file has no {lacking}")
    if not isinstance(vols[0], float):
        raise InputError(f"the vol of {pair} is a curve or a smile, and a quanto takes a constant")
    if len(set(vols)) > 1 or len(set(correlations)) > 1:
        raise InputError(f"the market file quotes {pair} both ways round, and the two disagree: remove one")
    return vols[0], correlations[0]
