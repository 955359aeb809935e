"""What every engine means by a Greek: the move that each is the slope in, its allowance, and how it is finished."""

import functools
import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..markets.model import LEAST_SPOT, MarketQuotes, Model
from ..scheme.declarations import GREEK_ABSOLUTE, GREEK_RELATIVE
from ..support.checks import Array
from ..support.lanes import stacked

Greeks = dict[str, Array]
upper_entries = functools.cache(np.triu_indices)

# A step must be small beside the volatilities too, as that of a pegged currency is 0.003.
_TINY = 1e-5
_LEAST_STEP = 1e-9


class Move(NamedTuple):
    """Of one input: all of an asset's volatility quotes, a pair's correlation, or all of the rate's quotes."""

    name: str  # vega, cega or rho
    number: int = 0  # of the asset, or of the pair


def parameter_moves(assets: int) -> list[Move]:
    pairs = assets * (assets - 1) // 2
    return [*(Move("vega", k) for k in range(assets)), *(Move("cega", k) for k in range(pairs)), Move("rho")]


def tiny_step(model: Model, correlation: Array, life: float, move: Move) -> Any:
    """For a one-sided difference on one grid. A correlation moves towards zero, so that it stays one.

    With a matrix for each of many contracts, each has its own step in that.
    """
    if move.name == "cega":
        i, j = (each[move.number] for each in upper_entries(len(model.assets), 1))
        return np.where(correlation[..., i, j] > 0, -_TINY, _TINY)[()]
    vols = [math.sqrt(asset.local.reference.total(life or 1) / (life or 1)) for asset in model.assets]
    vol = vols[move.number] if move.name == "vega" else min(filter(None, vols), default=1)
    return min(max(_TINY * vol, _LEAST_STEP), _TINY) if vol else _TINY


def moved_model(quotes: MarketQuotes, move: Move, step: float) -> Model:
    if move.name == "rho":
        return quotes.model(rate_shift=step)
    return quotes.model(vol_shifts=tuple(step * (k == move.number) for k in range(len(quotes.assets))))


def moved_correlation(correlation: Array, move: Move, step: float) -> Array:
    moved, (i, j) = correlation.copy(), list(combinations(range(correlation.shape[-1]), 2))[move.number]
    moved[..., i, j] = moved[..., j, i] = correlation[..., i, j] + step
    return moved


def by_name(slopes: Array, assets: int) -> Greeks:
    """From the slopes in parameter_moves, on the last axis."""
    cega, (first, second) = np.zeros((*slopes.shape[:-1], assets, assets)), upper_entries(assets, 1)
    cega[..., first, second] = cega[..., second, first] = slopes[..., assets:-1]
    return {"vega": slopes[..., :assets], "cega": cega, "rho": slopes[..., -1]}


def allowance(values: Array, scale: Any, leeway: Any = 1) -> Array:
    """Of Greeks in money, with the contracts on the first axis."""
    return np.asarray(leeway * (GREEK_RELATIVE * np.abs(values.T) + GREEK_ABSOLUTE * scale)).T


def allowances(spot: Array, scale: Any, greeks: Greeks, leeway: Any = 1) -> Greeks:
    """Of Greeks as they are reported, in any units. `spot` is (count, assets)."""
    units = {"delta": spot.T, "gamma": spot.T[:, None] * spot.T}
    with np.errstate(divide="ignore", invalid="ignore"):
        return {name: allowance(values, scale / units.get(name, 1), leeway) for name, values in greeks.items()}


def product(factor: Array, value: Array) -> Array:
    """factor * value, and zero where the factor is, even if the value does not exist."""
    return np.where(factor == 0, 0, factor * value)


class InSpots:
    """From a value and its derivatives in the log spots to the price, delta, gamma and theta.

    Entries have the points on their first axis. On their last come the price, spot × delta, spot² × the upper gamma,
    and theta, which the pricing equation gives.
    """

    def __init__(self, model: Model, points: Array, correlation: Array, spots: Array | None = None) -> None:
        """For many contracts at one point each, `correlation` and `spots` have theirs."""
        self._assets = n = len(model.assets)
        self._first, self._second = first, second = upper_entries(n)
        self._spots = (stacked([asset.carry.spot for asset in model.assets]) if spots is None else spots) * np.exp(
            points
        )
        points = np.broadcast_to(points, self._spots.shape)
        vol = np.column_stack([asset.vol(0, y) for asset, y in zip(model.assets, points.T, strict=True)])
        carry = [asset.carry.rate.rate(0) - asset.carry.dividend.rate(0) for asset in model.assets]
        drift = carry - vol * [asset.fx_covariance for asset in model.assets]
        covariance = vol[:, first] * vol[:, second] * np.where(first == second, 0.5, correlation[..., first, second])
        self._equation = np.column_stack([np.full(len(points), model.rate.rate(0)), -drift, -covariance])

    def entries(self, results: Array) -> Array:
        entries = np.column_stack([results, results[:, 0]])
        entries[:, 1 + self._assets : -1][:, self._first == self._second] -= results[:, 1 : 1 + self._assets]
        entries[:, -1] = product(self._equation, entries[:, :-1]).sum(axis=1)
        return entries

    def greeks(self, entries: Array) -> Greeks:
        """Or their errors. Logs of the spots cannot tell those at a spot of zero."""
        n, spots = self._assets, np.where(self._spots > LEAST_SPOT, self._spots, np.nan)
        gamma = np.empty((len(entries), n, n))
        gamma[:, self._first, self._second] = gamma[:, self._second, self._first] = entries[:, 1 + n : -1]
        gamma /= spots[:, :, None] * spots[:, None]
        return {"delta": entries[:, 1 : 1 + n] / spots, "gamma": gamma, "theta": entries[:, -1]}
