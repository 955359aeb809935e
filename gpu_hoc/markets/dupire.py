"""Dupire's forward equation, which prices every quote of a smile in one march.

With k = log(strike / forward) and c the undiscounted call over the forward, c_t = ½ σ²(k, t) (c_kk − c_k). Space is
compact and of order four, on a grid that is stretched about the forward. Each time step is the (1, 2) Padé
approximant of the exponential, which has order three and damps the payoff's kink, for one complex solve.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import zgttrf, zgttrs

from ..support.checks import Array

_POLE = complex(2, math.sqrt(2))
_RESIDUE = 2 * (6 + 2 * _POLE) / (_POLE - _POLE.conjugate())  # exp(z) ≈ Re(residue / (z - pole))
_CELL = 0.1  # of asinh(k / core)
_STENCIL = np.arange(6)


class Leg(NamedTuple):
    """From one stop to the next."""

    period: int
    variance: float  # at the period's reference volatility
    steps: int
    cash_share: float  # a cash dividend at its end, over the forward that it leaves
    quotes: Array  # which expire at its end


class Dupire:
    def __init__(self, core: float, reach: float, side: int | None = None) -> None:
        """Cells are even within `core` of the forward, and the grid ends at ±`reach`. It has `side` cells each way."""
        self.side = side or math.ceil(math.asinh(reach / core) / _CELL)
        self._core, self._cell = core, math.asinh(reach / core) / self.side
        stretched = self._cell * np.arange(-self.side, self.side + 1)
        self.k = core * np.sinh(stretched)
        self._spacing = core * np.cosh(stretched) * self._cell
        # With nodes one apart, c_kk - c_k = (c″ + β c′) / spacing².
        beta = -self._spacing - self._cell * np.tanh(stretched)
        slope = np.gradient(beta)
        second, first = 1 + (beta**2 + 2 * slope) / 12, beta + (np.gradient(slope) + beta * slope) / 12
        self._mass = np.stack([(2 - beta) / 24, np.full_like(beta, 10 / 12), (2 + beta) / 24])
        self._stiffness = np.stack([second - first / 2, -2 * second, second + first / 2])
        self._mass[:, [0, -1]], self._stiffness[:, [0, -1]] = [[0], [1], [0]], 0

    def prices(self, legs: list[Leg], bases: list[Array], series: Array, moneyness: Array, slopes: bool) -> Array:
        """A row for each quote: the price out of the money, and with `slopes` its derivatives in all of `series`."""
        terms = series.shape[1]
        prices = np.zeros((len(moneyness), 1 + slopes * series.size))
        # Column 0 is the call. The others are its derivatives, and those of later periods are still zero.
        state = np.zeros((len(self.k), prices.shape[1]), order="F")
        state[:, 0] = np.maximum(1 - np.exp(self.k), 0)
        # The trapezoid rule's correction at the kink keeps the order at four.
        state[self.side, 0] += self._spacing[self.side] / 12
        for leg in legs:
            live = state[:, : 1 + slopes * (leg.period + 1) * terms]
            basis = bases[leg.period]
            diffusion = leg.variance / leg.steps * np.exp(2 * basis @ series[leg.period]) / (2 * self._spacing**2)
            self._march(live, diffusion, leg.steps, basis if slopes else None)
            if leg.cash_share:
                live[:] = self._after_dividend(live, leg.cash_share)
            if len(leg.quotes):
                prices[leg.quotes, : live.shape[1]] = self._at(live, moneyness[leg.quotes])
        prices[:, 0] -= np.maximum(1 - np.exp(moneyness), 0)
        return prices

    def _march(self, state: Array, diffusion: Array, steps: int, basis: Array | None) -> None:
        lower, middle, upper = (
            self._mass[0, 1:] / diffusion[:-1],
            self._mass[1] / diffusion,
            self._mass[2, :-1] / diffusion[1:],
        )
        below, on, above = self._stiffness
        *factors, _ = zgttrf(below[1:] - _POLE * lower, on - _POLE * middle, above[:-1] - _POLE * upper)

        def solved(columns: Array) -> Any:
            """(A - pole)⁻¹ columns, where A is the operator over one step."""
            weighed = middle[:, None] * columns
            weighed[1:] += lower[:, None] * columns[:-1]
            weighed[:-1] += upper[:, None] * columns[1:]
            return zgttrs(*factors, weighed.astype(complex, order="F"), overwrite_b=True)[0]

        for _ in range(steps):
            x = solved(state)
            if basis is not None:
                x[:, -basis.shape[1] :] -= solved(2 * basis * (state[:, :1] + _POLE * x[:, :1]))
            state[:] = (_RESIDUE * x).real

    def _after_dividend(self, state: Array, share: float) -> Array:
        """A call after a cash dividend is the one before it, with the strike raised by the amount."""
        return (1 + share) * self._at(state, np.log((np.exp(self.k) + share) / (1 + share)))

    def _at(self, state: Array, k: Array) -> Array:
        position = np.clip(np.arcsinh(k / self._core) / self._cell + self.side, 0, 2 * self.side)
        start = np.clip(position.astype(int) - 2, 0, len(self.k) - len(_STENCIL))
        gaps = (position - start)[:, None] - _STENCIL
        others = ~np.eye(len(_STENCIL), dtype=bool)
        scale = np.prod(np.where(others, _STENCIL[:, None] - _STENCIL, 1), axis=1)
        weights = np.prod(np.where(others, gaps[:, None, :], 1), axis=2) / scale
        return np.einsum("qn,qnc->qc", weights, state[start[:, None] + _STENCIL])
