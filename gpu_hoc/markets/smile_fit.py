"""Fits a local volatility to implied volatility quotes, by least squares on Dupire's equation.

The surface starts from the quotes at the money, and is paid for its roughness. A smile that is flat across strikes
costs nothing there, so it is met exactly. The quotes are corrected by the grid's own error on that surface.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import block_diag, cho_factor, cho_solve
from scipy.optimize import least_squares
from scipy.special import ndtr

from ..support.checks import Array
from .curves import Accrual
from .dividends import Carry
from .dupire import Dupire, Leg
from .local_vol import LocalVol, Slice, basis

MOST_PERIODS, TERMS = 16, 11
NOTED_MISS = 1e-3  # in volatility
# A period's width, in deviations at the money to its end.
_WIDTH = 2.5
# Where quotes at the money leave less, the reference's forward volatility is this share of the implied one.
_LEAST_FORWARD_VOL = 0.2
# A quote is weighed by its vega, and far from the money by at least this share of the vega at the money.
_LEAST_VEGA = 0.1
# The sizes that a surface is expected to have, each of which costs as much as one quote's noise: the bend and slope of
# log local volatility in u, its change of shape from one period to the next, and its level.
_BEND, _SLOPE, _CHANGE, _LEVEL = 30.0, 3.0, 1.0, 1.0
# An arbitrage can always be lessened by a wilder surface. So local volatility pays steeply for leaving this range of
# multiples of the implied volatility at the money.
_TAME, _STEEPNESS = (0.2, 3.5), 10.0
# The noise in the quotes, in volatility, is first taken to be this, and then measured, down to the second figure.
_FIRST_NOISE, _LEAST_NOISE = 1e-3, 1e-4
# The most trial surfaces in each round. After a round the noise is measured, and the worst misses gain weight.
_ROUNDS = (6, 4, 4)
_SAMPLES = np.cos(np.pi * (np.arange(3 * TERMS) + 0.5) / (3 * TERMS))
_SAMPLED = chebyshev.chebvander(_SAMPLES, TERMS - 1)


def black(moneyness: Array, deviation: Array) -> Array:
    """Of the option that is out of the money, undiscounted and over the forward."""
    side, d = np.where(moneyness < 0, -1, 1), -moneyness / deviation + deviation / 2
    return side * (ndtr(side * d) - np.exp(moneyness) * ndtr(side * (d - deviation)))


class Residuals:
    """Of one smile in one market, as a function of the coefficients. `like` lends its grid's size and its steps."""

    def __init__(
        self, times: Array, strikes: Array, vols: Array, carry: Carry, like: "Residuals | None" = None
    ) -> None:
        expiries, which = np.unique(times, return_inverse=True)
        self.moneyness = np.log(strikes / np.array([carry.forward(t) for t in expiries.tolist()])[which])
        ends = _period_ends(expiries)
        self.reference = _reference(ends, times, self.moneyness, vols)
        self.widths = _WIDTH * np.sqrt(self.reference.totals_at(ends))
        deviation, at_the_money = vols * np.sqrt(times), np.sqrt(self.reference.totals_at(times))
        reach = 7 * math.hypot(at_the_money.max(), deviation.max()) + np.abs(self.moneyness).max()
        self._grid: Dupire = Dupire(1.5 * at_the_money.min(), min(reach, 30), like._grid.side if like else None)
        self._legs = _legs(expiries, which, self.reference, carry)
        if like:
            self._legs = [leg._replace(steps=its.steps) for leg, its in zip(self._legs, like._legs, strict=True)]
        self._bases = [basis(self._grid.k / width, TERMS) for width in self.widths]
        self.shape = len(ends), TERMS
        plain = [leg._replace(cash_share=0.0) for leg in self._legs]
        on_grid = self._grid.prices(plain, self._bases, np.zeros(self.shape), self.moneyness, False)[:, 0]
        self.quoted = black(self.moneyness, deviation)
        self._targets = self.quoted + on_grid - black(self.moneyness, at_the_money)
        density = np.exp(-((deviation / 2 - self.moneyness / deviation) ** 2) / 2)
        self.vega = np.hypot(density, _LEAST_VEGA) * np.sqrt(times / (2 * np.pi))
        self._roughness = _roughness(len(ends))
        self._log_ratio = np.log(np.array(self.reference.rates) * ends / self.reference.totals_at(ends)) / 2
        self._noise: float = like._noise if like else _FIRST_NOISE
        self._emphasis: Array = like._emphasis if like else np.ones(len(times))

    def price_misses(self, x: Array) -> Array:
        return self._prices(x, False)[:, 0] - self._targets

    def reweigh(self, x: Array) -> None:
        """Where an arbitrage leaves a miss that no surface can close, this shares it among the quotes around it."""
        misses = self.price_misses(x) / self.vega
        self._noise = max(math.sqrt(np.mean(misses**2)), _LEAST_NOISE)
        self._emphasis = np.sqrt(self._emphasis) * (1 + (misses / self._noise) ** 2) ** 0.25

    def values(self, x: Array) -> Array:
        return np.concatenate([self.price_misses(x) * self._weights, self._roughness @ x, self._wildness(x)[0]])

    def jacobian(self, x: Array) -> Array:
        return np.vstack([self._prices(x, True)[:, 1:] * self._weights[:, None], self._roughness, self._wildness(x)[1]])

    def _wildness(self, x: Array) -> tuple[Array, Array]:
        """For each period, the size of what lies beyond the tame range; and its derivatives."""
        logs = x.reshape(self.shape) @ _SAMPLED.T + self._log_ratio[:, None]
        beyond = logs - np.clip(logs, *np.log(_TAME))
        size = np.linalg.norm(beyond, axis=1)
        slopes = beyond @ _SAMPLED / np.maximum(size, 1e-300)[:, None]
        return _STEEPNESS * size, _STEEPNESS * block_diag(*slopes)

    @property
    def _weights(self) -> Array:
        return self._emphasis / (self.vega * self._noise)

    def local_vol(self, x: Array) -> LocalVol:
        series = x.reshape(self.shape)
        u = np.linspace(0, 0.97, 12)
        highest = np.exp(chebyshev.chebval(np.stack([-u, u]), series.T).max(axis=-1))
        deviations, step = np.linspace(-3, 3, 61, retstep=True)
        bends = np.abs(np.diff(series @ basis(deviations / _WIDTH, TERMS).T, 2)).max(axis=1) / step**2
        fields = self.widths.tolist(), map(tuple, series.tolist()), map(tuple, highest.tolist()), bends.tolist()
        return LocalVol(self.reference, tuple(map(Slice, *fields)))

    def _prices(self, x: Array, slopes: bool) -> Array:
        # The optimiser may try a wild step, which it then takes back.
        with np.errstate(all="ignore"):
            return self._grid.prices(self._legs, self._bases, x.reshape(self.shape), self.moneyness, slopes)


@dataclass(frozen=True, eq=False, repr=False)
class SmileFit:
    """A smile's quotes, and the implied volatility that the fitted surface gives each of them."""

    times: Array
    strikes: Array
    quotes: Array
    carry: Carry
    _residuals: Residuals
    _solution: Array
    _nudges: dict[tuple[float, Carry], LocalVol] = field(default_factory=dict)

    @classmethod
    def of(cls, times: Array, strikes: Array, vols: Array, carry: Carry) -> "SmileFit":
        residuals = Residuals(times, strikes, vols, carry)
        x = np.zeros(math.prod(residuals.shape))
        for number, trials in enumerate(_ROUNDS if np.abs(residuals.price_misses(x)).max() > 1e-13 else ()):
            if number:
                residuals.reweigh(x)
            x = least_squares(residuals.values, x, residuals.jacobian, ftol=1e-3, max_nfev=trials).x
        return cls(times, strikes, vols, carry, residuals, x)

    def __repr__(self) -> str:
        return f"SmileFit({len(self.times)} quotes, the largest miss {np.abs(self.misses).max():.2g})"

    @cached_property
    def local(self) -> LocalVol:
        return self._residuals.local_vol(self._solution)

    @cached_property
    def price_misses(self) -> Array:
        """The fit's price less the quote's, undiscounted and over the forward."""
        return self._residuals.price_misses(self._solution)

    @cached_property
    def vols(self) -> Array:
        """A quote whose price is too small to tell a volatility keeps its own."""
        moneyness, prices = self._residuals.moneyness, self._residuals.quoted + self.price_misses
        logs, reach = np.zeros_like(prices), 2.0
        for _ in range(40):
            too_high = black(moneyness, self.quotes * np.exp(logs) * np.sqrt(self.times)) > prices
            logs, reach = logs + np.where(too_high, -reach, reach), reach / 2
        return self.quotes * np.exp(np.where(np.abs(self.price_misses) < 1e-9, 0, logs))

    @property
    def misses(self) -> Array:
        return self.vols - self.quotes

    def report(self) -> str:
        """The quotes that the fit misses, or "" if there are none."""
        missed = np.flatnonzero(np.abs(self.misses) > NOTED_MISS)
        worst = missed[np.argsort(-np.abs(self.misses[missed]))][:3]
        listed = ", ".join(
            f"{100 * self.misses[n]:+.2f} at time {self.times[n]:.4g} and strike {self.strikes[n]:g}" for n in worst
        )
        return (
            f"the fit misses {len(missed)} of {len(self.times)} quotes by more than {100 * NOTED_MISS:g} points of "
            f"volatility, as where quotes hold an arbitrage: {listed}{', …' * (len(missed) > len(worst))}"
        ) * bool(listed)

    def local_vol(self, time: float, spot: Array) -> Array:
        """At one time, in years, and at any spots."""
        moneyness = np.log(np.asarray(spot, dtype=float) / self.carry.forward(time))
        return math.sqrt(self.local.reference.rate(time)) * self.local.after(time).factor(moneyness)

    def nudged(self, shift: float, carry: Carry) -> LocalVol:
        """The fit to quotes that are higher by a tiny `shift`, or in a market that differs by as little.

        The coefficients move so that every residual stays as nearly as it can where it is. A new fit would stop
        elsewhere within its own tolerance, which is far more than the shift.
        """
        if (shift, carry) not in self._nudges:
            moved, x = Residuals(self.times, self.strikes, self.quotes + shift, carry, self._residuals), self._solution
            values, jacobian, curvature = self._at_solution
            step = cho_solve(curvature, jacobian.T @ (moved.values(x) - values))
            self._nudges[shift, carry] = moved.local_vol(x - step)
        return self._nudges[shift, carry]

    @cached_property
    def _at_solution(self) -> tuple[Array, Array, object]:
        jacobian = self._residuals.jacobian(self._solution)
        return self._residuals.values(self._solution), jacobian, cho_factor(jacobian.T @ jacobian)


def _period_ends(expiries: Array) -> Array:
    """Of too many expiries, those closest to the one before, in proportion, are dropped."""
    ends = expiries
    while len(ends) > MOST_PERIODS:
        crowded = int(np.argmin(ends[2:] / ends[:-2])) + 1
        ends = np.delete(ends, crowded)
    return ends


def _reference(ends: Array, times: Array, moneyness: Array, vols: Array) -> Accrual:
    """The variance at the money."""
    totals = [0.0]
    for start, end in pairwise([0.0, *ends.tolist()]):
        own = np.flatnonzero(times == end)
        own = own[np.argsort(moneyness[own])]
        vol = float(np.interp(0, moneyness[own], vols[own]))
        totals.append(max(vol**2 * end, totals[-1] + (_LEAST_FORWARD_VOL * vol) ** 2 * (end - start)))
    return Accrual.through(ends.tolist(), totals[1:])


def _legs(expiries: Array, which: Array, reference: Accrual, carry: Carry) -> list[Leg]:
    shares = {d.time: d.cash / carry.forward(d.time) for d in carry.drops if d.cash and d.time <= expiries[-1]}
    quotes = {t: np.flatnonzero(which == n) for n, t in enumerate(expiries.tolist())}
    legs = []
    for start, end in pairwise([0.0, *sorted({*quotes, *shares})]):
        before, after = reference.total(start), reference.total(end)
        period = int(np.searchsorted(reference.starts, start, side="right")) - 1
        steps = math.ceil(8 * (after - before) / after - 1e-9) + (len(quotes) <= MOST_PERIODS)
        legs.append(Leg(period, after - before, max(steps, 1), shares.get(end, 0.0), quotes.get(end, which[:0])))
    return legs


def _roughness(periods: int) -> Array:
    """The matrix whose product with the coefficients has the penalties as its squares."""
    values, slopes, bends = (chebyshev.chebval(_SAMPLES, chebyshev.chebder(np.eye(TERMS), n)).T for n in range(3))
    own = np.linalg.qr(np.vstack([bends / _BEND, slopes / _SLOPE, values / _LEVEL]), mode="r")
    shape = np.linalg.qr((values - chebyshev.chebvander(0, TERMS - 1)) / _CHANGE, mode="r")
    blocks = [np.kron(np.eye(periods), own), np.kron(np.diff(np.eye(periods), axis=0), shape)]
    return np.vstack(blocks) / math.sqrt(len(_SAMPLES))
