"""From a value and its derivatives in the log spots to the price, delta, gamma and theta, side by side."""

import numpy as np

from ...markets.model import LEAST_SPOT, Model
from ...scheme.declarations import GREEK_ABSOLUTE, GREEK_RELATIVE
from ...support.checks import Array
from ..flat.greeks.identities import product


class InSpots:
    """Entries have the points on their first axis. On their last come the price, spot × delta, spot² × the upper
    gamma, and theta, which the pricing equation gives."""

    def __init__(self, model: Model, points: Array, correlation: Array) -> None:
        self._assets = n = len(model.assets)
        self._first, self._second = first, second = _PAIRS[n]
        self._spots = np.array([asset.carry.spot for asset in model.assets]) * np.exp(points)
        vol = np.column_stack([asset.vol(0, y) for asset, y in zip(model.assets, points.T, strict=True)])
        carry = [asset.carry.rate.rate(0) - asset.carry.dividend.rate(0) for asset in model.assets]
        drift = carry - vol * [asset.fx_covariance for asset in model.assets]
        covariance = vol[:, first] * vol[:, second] * np.where(first == second, 0.5, correlation[first, second])
        self._equation = np.column_stack([np.full(len(points), model.rate.rate(0)), -drift, -covariance])

    def entries(self, results: Array) -> Array:
        entries = np.column_stack([results, results[:, 0]])
        entries[:, 1 + self._assets : -1][:, self._first == self._second] -= results[:, 1 : 1 + self._assets]
        entries[:, -1] = product(self._equation, entries[:, :-1]).sum(axis=1)
        return entries

    def greeks(self, entries: Array) -> dict[str, Array]:
        """Or their errors. A grid in log spots cannot tell those at a spot of zero."""
        n, spots = self._assets, np.where(self._spots > LEAST_SPOT, self._spots, np.nan)
        gamma = np.empty((len(entries), n, n))
        gamma[:, self._first, self._second] = gamma[:, self._second, self._first] = entries[:, 1 + n : -1]
        gamma /= spots[:, :, None] * spots[:, None]
        return {"delta": entries[:, 1 : 1 + n] / spots, "gamma": gamma, "theta": entries[:, -1]}


_PAIRS = {n: np.triu_indices(n) for n in (1, 2, 3)}


def allowance(entries: Array, scale: Array, leeway: float) -> Array:
    """Of Greeks in money, with the points on the first axis."""
    return leeway * (GREEK_RELATIVE * np.abs(entries) + GREEK_ABSOLUTE * scale[:, None])
