"""Moves the spots along their paths, in any market.

With y the log of a spot over today's, dy = a dt + σ dW. Without a smile a step of any length is exact. Under one, with
k = y less the log of the forward, a(k) = −σ²/2 − σ × the quanto's covariance, and the step is Itô's Taylor series of
weak order two:

    Δk = a Δt + σ ΔW + ½ σσ′ (ΔW² − Δt) + ½ (a′σ + aσ′ + ½ σ²σ″) ΔW Δt + ½ (aa′ + ½ σ²a″) Δt².

Each asset's coefficients depend on its own spot alone, so correlation adds no terms.
"""

import functools
import math
from typing import Any

import numpy as np

from ...markets.local_vol import Slice
from ...markets.model import Asset
from ...scheme.arrays import Arrays
from ...support.checks import Array

# A step's coefficients are tabulated at this many cells in u = z / √(1 + z²), with z the moneyness over a width.
_CELLS = 2048
_FARTHEST_U = 1 - 1e-6
_DIFFERENCE = 1e-3  # of z
# A spot that a dividend has taken to zero stays at this share of today's.
_NOTHING = 1e-200


class Mover:
    """One asset's steps, which every block of paths shares."""

    def __init__(self, arrays: Arrays, asset: Asset) -> None:
        self._arrays, self._xp, self._asset = arrays, arrays.xp, asset
        self._drops = {round(drop.time, 12): drop for drop in asset.carry.drops}
        self._table = functools.lru_cache(64)(self._tabulated)
        self._log_forward = functools.cache(lambda t: math.log(asset.about.forward(t) / asset.carry.spot))

    def moved(self, y: Any, start: float, end: float, motion: Any) -> tuple[Any, Any]:
        """y just before any drop at `end`, and the volatility on the way."""
        asset, middle, span = self._asset, (start + end) / 2, end - start
        vol, growth = math.sqrt(asset.local.reference.rate(middle)), asset.carry.growth(end) - asset.carry.growth(start)
        if not asset.local.slices:
            return y + (growth - span * vol * (vol / 2 + asset.fx_covariance)) + vol * motion, vol
        xp, shape = self._xp, asset.local.after(middle)
        # Nothing drops within a step, so the forward halfway gives that at its start.
        z = (y - (self._log_forward(middle) - growth / 2)) / shape.width
        place = (z / xp.sqrt(1 + z * z) + 1) * (_CELLS / 2)
        cell = place.astype(np.int64)
        found = xp.take(self._table(shape, vol, round(span, 14)), cell, axis=1)
        still, linear, square = (found[n] + (place - cell) * found[n + 3] for n in range(3))
        return y + growth + still + motion * (linear + motion * square), linear

    def dropped(self, y: Any, time: float) -> Any:
        if not (drop := self._drops.get(time)):
            return y
        left = drop.keep * self._xp.exp(y) - drop.cash / self._asset.carry.spot
        return self._xp.log(self._xp.maximum(left, _NOTHING))

    def _tabulated(self, shape: Slice, reference: float, span: float) -> Any:
        """The factors on 1, ΔW and ΔW² at each cell's lower edge, and then their changes across it."""
        u = np.linspace(-1, 1, _CELLS + 1).clip(-_FARTHEST_U, _FARTHEST_U)
        step = _DIFFERENCE * shape.width
        vols = reference * shape.factor(shape.width * u / np.sqrt(1 - u * u) + step * np.array([[-1], [0], [1]]))

        def derivatives(values: Array) -> tuple[Array, Array, Array]:
            return values[1], (values[2] - values[0]) / (2 * step), (values[2] - 2 * values[1] + values[0]) / step**2

        (b, b1, b2), (a, a1, a2) = derivatives(vols), derivatives(-vols * (vols / 2 + self._asset.fx_covariance))
        factors = np.array(
            [
                (a - b * b1 / 2) * span + (a * a1 + b * b * a2 / 2) * span**2 / 2,
                b + (a1 * b + a * b1 + b * b * b2 / 2) * span / 2,
                b * b1 / 2,
            ]
        )
        return self._arrays.to_device(np.vstack([factors, np.diff(factors, append=factors[:, -1:])]))
