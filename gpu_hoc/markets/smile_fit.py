"""A smile's fit in one market: its local volatility, how well that meets the quotes, and what to tell the user."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..support.checks import Array
from .calibration import Calibrated, Forwards, black, calibrate
from .dividends import Carry
from .local_vol import LocalVol

NOTED_MISS = 1e-3  # in volatility
# A quote with less weight than this is called left out.
_LEFT_OUT = 0.5
# A miss in price, over the forward, that is too small to tell a volatility.
_NO_MISS = 1e-7
# One that is too small to note, however far it is in volatility.
_SLIGHT_MISS = 5e-6
_MOST_NAMED = 10  # of the quotes that are left out
_MOST_MISSES_NAMED = 3


@dataclass(frozen=True, eq=False, repr=False)
class SmileFit:
    """A smile's quotes, and the implied volatility that the fitted surface gives each of them."""

    times: Array
    strikes: Array
    quotes: Array
    carry: Carry
    _calibrated: Calibrated
    _nudges: dict[tuple[bytes, bytes, Carry], LocalVol] = field(default_factory=dict)

    @classmethod
    def of(cls, times: Array, strikes: Array, vols: Array, carry: Carry) -> "SmileFit":
        return cls(times, strikes, vols, carry, calibrate(times, vols, Forwards.of(times, strikes, carry)))

    def __repr__(self) -> str:
        return f"SmileFit({len(self.times)} quotes, the largest miss {np.abs(self.misses).max():.2g})"

    @property
    def local(self) -> LocalVol:
        return self._calibrated.local

    @property
    def price_misses(self) -> Array:
        """The fit's price less the quote's, undiscounted and over the forward."""
        return self._calibrated.price_misses

    @property
    def noise(self) -> float:
        """The scatter of the quotes about a smooth surface, in volatility. The fit does not follow it."""
        return self._calibrated.noise

    @property
    def left_out(self) -> Array:
        """For each quote, whether it is an outlier or a placeholder."""
        return self._calibrated.weights < _LEFT_OUT

    @cached_property
    def vols(self) -> Array:
        """A quote whose price is too small to tell a volatility keeps its own."""
        moneyness, root_times = self._calibrated.forwards.moneyness, np.sqrt(self.times)
        prices = black(moneyness, self.quotes * root_times) + self.price_misses
        logs, reach = np.zeros_like(prices), 8.0
        for _ in range(44):
            too_high = black(moneyness, np.exp(logs) * root_times) > prices
            logs, reach = logs + np.where(too_high, -reach, reach), reach / 2
        return np.where(np.abs(self.price_misses) < _NO_MISS, self.quotes, np.exp(logs))

    @property
    def misses(self) -> Array:
        return self.vols - self.quotes

    def report(self) -> str:
        """The quotes that the fit leaves out or misses, or "" if there are none."""
        parts = []
        if len(left_out := np.flatnonzero(self.left_out)):
            named = [f"{100 * self.quotes[n]:.4g}% {self._place(n)}" for n in left_out.tolist()]
            parts.append(
                f"the fit leaves out {len(named)} of {len(self.times)} quotes as outliers: {_some(named, _MOST_NAMED)}"
            )
        matters = (np.abs(self.price_misses) > _SLIGHT_MISS) & ~self.left_out
        if len(missed := np.flatnonzero((np.abs(self.misses) > NOTED_MISS) & matters)):
            worst_first = missed[np.argsort(-np.abs(self.misses[missed]))]
            named = [f"{100 * self.misses[n]:+.2f} {self._place(n)}" for n in worst_first]
            parts.append(
                f"the fit misses {len(named)} of {len(self.times)} quotes by more than {100 * NOTED_MISS:g} points of "
                f"volatility, as where quotes are noisy or hold an arbitrage: {_some(named, _MOST_MISSES_NAMED)}"
            )
        if not self._calibrated.converged:
            parts.append("the fit did not converge, so vega and rho may be off by more than their errors")
        return "; ".join(parts)

    def quoted_range(self, maturity: float) -> tuple[float, float]:
        """The lowest and highest strike that the fit uses, up to the first expiry that is not before `maturity`."""
        times, strikes = (each[~self.left_out | self.left_out.all()] for each in (self.times, self.strikes))
        strikes = strikes[times <= times[times >= maturity].min(initial=times.max())]
        return strikes.min(), strikes.max()

    def local_vol(self, time: float, spot: Array) -> Array:
        """At one time, in years, and at any spots."""
        moneyness = np.log(np.asarray(spot, dtype=float) / self.carry.forward(time))
        return math.sqrt(self.local.reference.rate(time)) * self.local.after(time).factor(moneyness)

    def nudged(self, strikes: Array, vols: Array, carry: Carry) -> LocalVol:
        """The fit to quotes, or in a market, that differ from these by a little or by nothing."""
        if (asked := (strikes.tobytes(), vols.tobytes(), carry)) not in self._nudges:
            forwards = Forwards.of(self.times, strikes, carry)
            # Some moves leave every forward as it was, such as one of a rate past the last expiry.
            is_same = np.array_equal(vols, self.quotes) and forwards.content == self._calibrated.forwards.content
            found = self._calibrated if is_same else calibrate(self.times, vols, forwards, near=self._calibrated)
            self._nudges[asked] = found.local
        return self._nudges[asked]

    def _place(self, quote: int) -> str:
        return f"at time {self.times[quote]:.4g} and strike {self.strikes[quote]:g}"


def _some(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + ", …" * (len(names) > most)
