"""The form of a fitted local volatility.

In each period it is a reference volatility times exp(Σ series[n] T_n(u)). T_n are Chebyshev's polynomials,
u = z / √(1 + z²), and z is log(spot / forward) over the period's width. So it is smooth and positive, and flat far
out. Whatever the coefficients, its prices are free of arbitrage.
"""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander

from ..support.checks import Array
from .curves import Accrual

# A period's width, in deviations at the money to its end.
WIDTH = 2.5


class Slice(NamedTuple):
    width: float
    series: tuple[float, ...]
    # The largest factor on the reference volatility below the forward, and above it.
    highest: tuple[float, float]
    bend: float  # the largest second derivative of the factor's log, in deviations, within three of the forward

    def factor(self, moneyness: Array | float) -> Array:
        z = moneyness / self.width
        return np.exp(chebval(z / np.sqrt(1 + z * z), self.series))


class LocalVol(NamedTuple):
    reference: Accrual  # of the variance, with the same periods as the slices
    slices: tuple[Slice, ...]

    @classmethod
    def of(cls, reference: Accrual, widths: Array, series: Array) -> "LocalVol":
        """`series` has a row for each period."""
        u = np.linspace(0, 0.97, 12)
        highest = np.exp(chebval(np.stack([-u, u]), series.T).max(axis=-1))
        deviations, step = np.linspace(-3, 3, 61, retstep=True)
        bends = np.abs(np.diff(series @ basis(deviations / WIDTH, series.shape[1]).T, 2)).max(axis=1) / step**2
        fields = widths.tolist(), map(tuple, series.tolist()), map(tuple, highest.tolist()), bends.tolist()
        return cls(reference, tuple(map(Slice, *fields)))

    @property
    def highest(self) -> float:
        """The largest factor on the reference volatility; 0 without a smile."""
        return max((max(each.highest) for each in self.slices), default=0)

    def after(self, t: float) -> Slice:
        return self.slices[bisect_right(self.reference.starts, t) - 1]


def basis(z: Array, terms: int) -> Array:
    return chebvander(z / np.sqrt(1 + z * z), terms - 1)
