"""Each asset's own coordinate z, in which it has unit variance.

With k = log(spot / forward), z = ∫ dk / σ(k). Then dz = μ(z) dt + dW, with μ = −σ/2 − σ′/2 − the quanto's covariance.
So the assets diffuse by their constant correlation matrix, each one's drift depends on its own z alone, and a level is
a plane. A chart holds for one period of the asset's volatility.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import Any

import numpy as np

from ...markets.local_vol import Slice
from ...markets.model import Asset
from ...support.checks import Array

# A period whose volatility is below this share of the mean is charted at that share, and diffuses more slowly.
_QUIETEST = 0.4
# Under a smile z is tabulated at k = width × sinh of these.
_STRETCHED = np.linspace(-7, 7, 701)
_DIFFERENCE = 1e-3  # in those


class Chart:
    """Where the volatility does not depend on the spot. `scale` is the one that z is measured in."""

    is_linear = True

    def __init__(self, vol: float, scale: float, fx_covariance: float) -> None:
        self.scale, self.speed = scale, vol / scale
        self._drift = -self.speed * (vol / 2 + fx_covariance)

    def to_z(self, k: Any) -> Any:
        return k / self.scale

    def to_k(self, z: Any) -> Any:
        return z * self.scale

    def flow(self, z: Any, time: float) -> Any:
        """Where the drift alone takes z."""
        return z + self._drift * time


class SmileChart(Chart):
    is_linear = False

    def __init__(self, vol: float, scale: float, fx_covariance: float, shape: Slice) -> None:
        super().__init__(vol, scale, fx_covariance)
        k = shape.width * np.sinh(_STRETCHED)
        factor, midway = shape.factor(k), shape.factor((k[1:] + k[:-1]) / 2)
        z = np.append(0, np.cumsum(np.diff(k) * (1 / factor[1:] + 4 / midway + 1 / factor[:-1]))) / (6 * scale)
        z -= z[len(z) // 2]
        slope, bend = _derivatives(shape.factor, k, _DIFFERENCE * shape.width * np.cosh(_STRETCHED))
        k_slope = scale * factor  # in z
        drift = -self.speed * (vol * (factor + slope) / 2 + fx_covariance)
        drift_slope = -self.speed * vol * (slope + bend) / 2 * k_slope
        # As one complex table, which one search serves: the drift, and half of its rate of change along the flow.
        flows = drift + 0.5j * drift * drift_slope
        self._flows = _Cubic(z, flows, drift_slope + 1j * np.gradient(flows.imag, z))
        self._z, self._k = _Cubic(k, z, 1 / k_slope), _Cubic(z, k, k_slope)

    def to_z(self, k: Any) -> Any:
        return self._z(k)

    def to_k(self, z: Any) -> Any:
        return self._k(z)

    def flow(self, z: Any, time: float) -> Any:
        found = self._flows(z)
        return z + time * (found.real + time * found.imag)


class _Cubic:
    """Through values with their slopes, and constant beyond them. Straight pieces would show in a fine grid's gamma."""

    def __init__(self, x: Array, y: Array, slopes: Array) -> None:
        from scipy.interpolate import PPoly  # which a flat market need not wait for

        widths = np.diff(x)
        chords, left, right = np.diff(y) / widths, slopes[:-1], slopes[1:]
        powers = (left + right - 2 * chords) / widths**2, (3 * chords - 2 * left - right) / widths, left, y[:-1]
        self._pieces, self._ends = PPoly.construct_fast(np.array(powers), x), (x[0], x[-1])

    def __call__(self, x: Any) -> Any:
        return self._pieces(np.minimum(np.maximum(x, self._ends[0]), self._ends[1]))[()]


def _derivatives(function: Callable[[Array], Array], x: Array, step: Array) -> tuple[Array, Array]:
    """The first two."""
    below, here, above = (function(x + n * step) for n in (-1, 0, 1))
    return (above - below) / (2 * step), (above - 2 * here + below) / step**2


class Atlas:
    """One asset's charts and forward. A bumped market takes the scales of the base market's atlas, `like`."""

    def __init__(self, asset: Asset, maturity: float, like: "Atlas | None" = None) -> None:
        reference, self._carry = asset.local.reference, asset.carry
        self.starts = [round(t, 12) for t in reference.starts if round(t, 12) < maturity]
        vols, mean = (
            [math.sqrt(rate) for rate in reference.rates[: len(self.starts)]],
            math.sqrt(reference.total(maturity) / maturity),
        )
        self.scales: list[float] = like.scales if like else [max(vol, _QUIETEST * mean) for vol in vols]
        self.charts = [
            SmileChart(vol, scale, asset.fx_covariance, asset.local.slices[n])
            if asset.local.slices
            else Chart(vol, scale, asset.fx_covariance)
            for n, (vol, scale) in enumerate(zip(vols, self.scales, strict=True))
        ]
        logs = [
            (max(round(drop.time, 12), 1e-12), drop, log)
            for drop, log in zip(self._carry.drops, self._carry.log_drops(), strict=True)
        ]
        self._drop_times, self._dropped = (
            [t for t, _, _ in logs],
            np.cumsum([0.0, *(log for _, _, log in logs)]).tolist(),
        )
        # The share of the spot that each cash dividend keeps, its cash over today's spot, and what it adds to the log
        # of the forward.
        self.cash = {
            t: (drop.keep, drop.cash / self._carry.spot, log) for t, drop, log in logs if drop.cash and t <= maturity
        }

    def chart(self, start: float) -> Chart:
        """Of the step that starts then."""
        return self.charts[bisect_right(self.starts, start) - 1]

    def log_forward(self, t: float) -> float:
        """Over today's spot, after any drop."""
        return self._carry.growth(t) + self._dropped[bisect_right(self._drop_times, t)]
