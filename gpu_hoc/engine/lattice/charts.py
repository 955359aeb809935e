"""Each asset's own coordinate z, in which it has unit variance.

With k = log(spot / forward), z = ∫ dk / σ(k). Then dz = μ(z) dt + dW, with μ = −σ/2 − σ′/2 − the quanto's covariance.
So the assets diffuse by their constant correlation matrix, each one's drift depends on its own z alone, and a level is
a plane. There is a chart for each period of the asset's volatility. Methods take the number of the period, which
broadcasts.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ...markets.local_vol import Slice, basis
from ...markets.model import Asset
from ...support.checks import Array

# A period whose volatility is below this share of the mean is charted at that share, and diffuses more slowly.
_QUIETEST = 0.4
# Under a smile z is tabulated at k = width × sinh of these.
_STRETCHED = np.linspace(-7, 7, 561)
_WIDTHS = np.sinh(_STRETCHED)
_DIFFERENCE = 1e-3 * np.cosh(_STRETCHED)  # in widths
# A dividend leaves at least this share of the spot.
LEAST_LEFT = 0.02


class Charts:
    """Where the volatility does not depend on the spot. `scales` are those that z is measured in."""

    is_linear = True

    def __init__(self, vols: Array, scales: Array, fx_covariance: float) -> None:
        self.scales, self.speeds = scales, vols / scales
        self._drifts = -self.speeds * (vols / 2 + fx_covariance)

    def to_z(self, period: Any, k: Any) -> Any:
        return k / self.scales[period]

    def to_k(self, period: Any, z: Any) -> Any:
        return z * self.scales[period]

    def flow(self, period: Any, z: Any, time: Any) -> Any:
        """Where the drift alone takes z."""
        return z + self._drifts[period] * time


class SmileCharts(Charts):
    is_linear = False

    def __init__(self, vols: Array, scales: Array, fx_covariance: float, slices: tuple[Slice, ...]) -> None:
        super().__init__(vols, scales, fx_covariance)
        series, widths = np.array([each.series for each in slices]), np.array([[each.width] for each in slices])
        vols, scales, speeds = vols[:, None], scales[:, None], self.speeds[:, None]
        below, factor, above, midway = (np.exp(series @ each) for each in _bases(series.shape[1]))
        k, step = widths * _WIDTHS, widths * _DIFFERENCE
        z = np.zeros_like(k)
        z[:, 1:] = np.cumsum(np.diff(k) * (1 / factor[:, 1:] + 4 / midway + 1 / factor[:, :-1]), axis=1) / (6 * scales)
        z -= z[:, len(_WIDTHS) // 2, None]
        slope, bend = (above - below) / (2 * step), (above - 2 * factor + below) / step**2
        k_slope = scales * factor  # in z
        drift = -speeds * (vols * (factor + slope) / 2 + fx_covariance)
        drift_slope = -speeds * vols * (slope + bend) / 2 * k_slope
        # As one complex table, which one search serves: the drift, and half of its rate of change along the flow.
        flows = drift + 0.5j * drift * drift_slope
        self._flows = _Cubics(z, flows, drift_slope + 1j * np.gradient(flows.imag, axis=1) / np.gradient(z, axis=1))
        self._z, self._k = _Cubics(k, z, 1 / k_slope), _Cubics(z, k, k_slope)

    def to_z(self, period: Any, k: Any) -> Any:
        return self._z(period, k)

    def to_k(self, period: Any, z: Any) -> Any:
        return self._k(period, z)

    def flow(self, period: Any, z: Any, time: Any) -> Any:
        found = self._flows(period, z)
        return z + time * (found.real + time * found.imag)


@functools.cache
def _bases(terms: int) -> list[Array]:
    """The series' polynomials just below the table's points, at them, just above them, and midway between them."""
    points = _WIDTHS - _DIFFERENCE, _WIDTHS, _WIDTHS + _DIFFERENCE, (_WIDTHS[1:] + _WIDTHS[:-1]) / 2
    return [basis(each, terms).T for each in points]


class _Cubics:
    """For each period: through values with their slopes, and constant beyond them.

    Straight pieces would show in a fine grid's gamma.
    """

    def __init__(self, x: Array, y: Array, slopes: Array) -> None:
        widths = np.diff(x)
        chords, left, right = np.diff(y) / widths, slopes[:, :-1], slopes[:, 1:]
        powers = (left + right - 2 * chords) / widths**2, (3 * chords - 2 * left - right) / widths, left, y[:, :-1]
        self._powers, self._starts = [each.ravel() for each in powers], x[:, :-1].ravel()
        self._lowest, self._highest = x[:, 0], x[:, -1]
        # The periods are laid end to end, so that one search finds the piece.
        self._offsets = 2 * np.ptp(x) * np.arange(len(x))
        self._laid = (x[:, :-1] + self._offsets[:, None]).ravel()[1:]

    def __call__(self, period: Any, x: Any) -> Any:
        x = np.minimum(np.maximum(x, self._lowest[period]), self._highest[period])
        piece = self._laid.searchsorted(x + self._offsets[period], "right")
        cubic, square, slope, value = (each.take(piece) for each in self._powers)
        x = x - self._starts.take(piece)
        return ((cubic * x + square) * x + slope) * x + value


class Cash(NamedTuple):
    """A cash dividend, or arrays of them. y is the log of the spot over today's."""

    keep: Any  # the share of the spot that its proportional part leaves
    amount: Any  # over today's spot
    log: Any  # what it adds to the log of the forward

    def after(self, y: Any, least_left: float = LEAST_LEFT) -> Any:
        """From the y that a spot would have if it dropped in proportion to the forward."""
        return y - self.log + np.log(np.maximum(self.keep - self.amount * np.exp(self.log - y), least_left))

    def before(self, y: Any) -> Any:
        """The reverse."""
        return np.logaddexp(y, np.log(self.amount)) - np.log(self.keep) + self.log


class Atlas:
    """One asset's charts and forward.

    A bumped market keeps the scales of the base market's atlas, `like`, so that its levels stay between the same nodes.
    Under a smile they cannot, and it keeps the speeds, so that a large bump leaves every filter's variance positive.
    """

    def __init__(self, asset: Asset, maturity: float, like: "Atlas | None" = None) -> None:
        reference, self._carry, spot = asset.local.reference, asset.about, asset.carry.spot
        self._offset = math.log(self._carry.spot / spot)
        self.starts = [round(t, 12) for t in reference.starts if round(t, 12) < maturity]
        vols, mean = np.sqrt(reference.rates[: len(self.starts)]), math.sqrt(reference.total(maturity) / maturity)
        scales = np.maximum(vols, _QUIETEST * mean)
        if like:
            scales = vols / like.charts.speeds if asset.local.slices else like.charts.scales
        self.charts: Charts = (
            SmileCharts(vols, scales, asset.fx_covariance, asset.local.slices[: len(vols)])
            if asset.local.slices
            else Charts(vols, scales, asset.fx_covariance)
        )
        drops, logs = self._carry.drops, self._carry.log_drops()
        self._drop_times = [max(round(drop.time, 12), 1e-12) for drop in drops]
        self._dropped = np.cumsum([self._offset, *logs])
        self.cash = {
            t: Cash(drop.keep, drop.cash / spot, log)
            for t, drop, log in zip(self._drop_times, drops, logs, strict=True)
            if drop.cash and t <= maturity
        }

    def z_today(self, y: Any) -> Any:
        return self.charts.to_z(0, y - self._offset)

    def period(self, start: Any) -> Any:
        """Of the step that starts then."""
        return np.searchsorted(self.starts, start, "right") - 1

    def log_forward(self, t: Any) -> Any:
        """Over today's spot, after any drop."""
        growth = self._carry.rate.totals_at(t) - self._carry.dividend.totals_at(t)
        return growth + self._dropped[np.searchsorted(self._drop_times, t, "right")]
