"""Dupire's forward equation, which prices every quote of a smile in one march, and that march's derivatives.

With k = log(strike / forward) and c the undiscounted call over the forward, c_t = ½ σ²(k, t) (c_kk − c_k). Space is
compact and of order four, on a grid that is stretched about the forward. Each time step is the (1, 2) Padé
approximant of the exponential, which has order three and damps the payoff's kink, for one complex solve:

    stiffness x = mass E (c + pole x),    next c = Re(residue x),

where E is the diagonal of one over the step's diffusion. The log of E is linear in the local volatility's series.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import zgttrf, zgttrs

from ..support.checks import Array

_POLE = complex(2, math.sqrt(2))
_RESIDUE = 2 * (6 + 2 * _POLE) / (_POLE - _POLE.conjugate())  # exp(z) ≈ Re(residue / (z - pole))
_STENCIL = np.arange(6)


class Grid:
    def __init__(self, core: float, reach: float, side: int) -> None:
        """Cells are even within `core` of the forward, and the grid ends at ±`reach`. It has `side` cells each way."""
        self._core, self._side, self._cell = core, side, math.asinh(reach / core) / side
        stretched = self._cell * np.arange(-side, side + 1)
        self.k = core * np.sinh(stretched)
        self.spacing = core * np.cosh(stretched) * self._cell
        # With nodes one apart, c_kk - c_k = (c″ + β c′) / spacing².
        beta = -self.spacing - self._cell * np.tanh(stretched)
        slope = np.gradient(beta)
        second, first = 1 + (beta**2 + 2 * slope) / 12, beta + (np.gradient(slope) + beta * slope) / 12
        self.mass = np.stack([(2 - beta) / 24, np.full_like(beta, 10 / 12), (2 + beta) / 24])
        self.stiffness = np.stack([second - first / 2, -2 * second, second + first / 2])
        self.mass[:, [0, -1]], self.stiffness[:, [0, -1]] = [[0], [1], [0]], 0
        self.payoff = np.maximum(1 - np.exp(self.k), 0)
        # The trapezoid rule's correction at the kink keeps the order at four.
        self.payoff[side] += self.spacing[side] / 12

    def reading(self, k: Array) -> Array:
        """The matrix that interpolates at each k, from six nodes."""
        position = np.clip(np.arcsinh(k / self._core) / self._cell + self._side, 0, 2 * self._side)
        start = np.clip(position.astype(int) - 2, 0, len(self.k) - len(_STENCIL))
        gaps = (position - start)[:, None] - _STENCIL
        others = ~np.eye(len(_STENCIL), dtype=bool)
        scale = np.prod(np.where(others, _STENCIL[:, None] - _STENCIL, 1), axis=1)
        matrix = np.zeros((len(k), len(self.k)))
        weights = np.prod(np.where(others, gaps[:, None, :], 1), axis=2) / scale
        np.put_along_axis(matrix, start[:, None] + _STENCIL, weights, axis=1)
        return matrix

    def across_dividend(self, share: float) -> Array:
        """A call after a cash dividend is the one before it, with the strike raised by the amount.

        `share` is the amount over the forward that it leaves.
        """
        return (1 + share) * self.reading(np.log((np.exp(self.k) + share) / (1 + share)))


class Leg(NamedTuple):
    """From one stop to the next."""

    period: int
    variance: float  # at the period's reference volatility
    steps: int
    dividend: Array | None  # the matrix that crosses one at its end
    quotes: Array  # which expire at its end
    reading: Array  # of those


class _Step:
    """Each method takes nodes on the first axis, and any number of columns."""

    def __init__(self, grid: Grid, leg: Leg, log_factor: Array) -> None:
        inverse = 2 * grid.spacing**2 * leg.steps / leg.variance * np.exp(-2 * log_factor)
        lower, middle, upper = grid.mass[0, 1:] * inverse[:-1], grid.mass[1] * inverse, grid.mass[2, :-1] * inverse[1:]
        below, on, above = grid.stiffness
        *self._factors, _ = zgttrf(below[1:] - _POLE * lower, on - _POLE * middle, above[:-1] - _POLE * upper)
        self._lower, self._middle, self._upper = lower[:, None], middle[:, None], upper[:, None]

    def solved(self, columns: Array) -> Array:
        """x, from c."""
        return zgttrs(*self._factors, self._weighed(columns, self._lower, self._upper), overwrite_b=True)[0]

    def transposed(self, columns: Array) -> Array:
        return self._weighed(zgttrs(*self._factors, columns, trans="T")[0], self._upper, self._lower)

    def _weighed(self, columns: Array, lower: Array, upper: Array) -> Array:
        weighed = self._middle * columns
        weighed[1:] += lower * columns[:-1]
        weighed[:-1] += upper * columns[1:]
        return weighed


class March:
    """Under one local volatility. `bases` has each period's polynomials at the nodes, and `series` their factors."""

    def __init__(self, grid: Grid, legs: list[Leg], bases: list[Array], series: Array) -> None:
        self._legs, self._bases, self._shape = legs, bases, series.shape
        self._steps = [_Step(grid, leg, bases[leg.period] @ series[leg.period]) for leg in legs]
        self.calls = np.empty(sum(len(leg.quotes) for leg in legs))
        self._sources: list[Array] = []  # c + pole x, in each step
        state = grid.payoff[:, None]
        for leg, step in zip(legs, self._steps, strict=True):
            for _ in range(leg.steps):
                x = step.solved(state)
                self._sources.append(state + _POLE * x)
                state = (_RESIDUE * x).real
            if leg.dividend is not None:
                state = leg.dividend @ state
            self.calls[leg.quotes] = leg.reading @ state[:, 0]

    def gradient(self, weights: Array) -> Array:
        """In the series, of the calls' sum with these weights."""
        periods = [leg.period for leg in self._legs for _ in range(leg.steps)]
        in_log_factors = np.zeros((self._shape[0], len(self._sources[0])))
        for period, source, adjoint in zip(periods, self._sources, self._adjoints(weights), strict=True):
            in_log_factors[period] -= 2 * (adjoint * source).real[:, 0]
        return np.concatenate([own @ basis for own, basis in zip(in_log_factors, self._bases, strict=True)])

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """In the series: the Jacobian of the calls, and the Hessian of their sum with these weights."""
        periods, terms = self._shape
        jacobian, half = np.zeros((len(self.calls), periods * terms)), np.zeros((periods * terms,) * 2)
        slopes = np.zeros((len(self._sources[0]), periods * terms), order="F")
        each_step = zip(self._sources, self._adjoints(weights), strict=True)
        for leg, step in zip(self._legs, self._steps, strict=True):
            # The slopes in later periods' series are still zero.
            own, so_far = slice(leg.period * terms, (leg.period + 1) * terms), slice((leg.period + 1) * terms)
            live, log_slopes = slopes[:, so_far], 2 * self._bases[leg.period]
            for _ in range(leg.steps):
                source, adjoint = next(each_step)
                driven = live.astype(complex, order="F")
                driven[:, own] -= log_slopes * source
                x = step.solved(driven)
                of_source = live + _POLE * x
                of_source[:, own] -= log_slopes * source / 2
                half[own, so_far] -= log_slopes.T @ (adjoint * of_source).real
                live[:] = (_RESIDUE * x).real
            if leg.dividend is not None:
                live[:] = leg.dividend @ live
            jacobian[leg.quotes, so_far] = leg.reading @ live
        return jacobian, half + half.T

    def _adjoints(self, weights: Array) -> list[Array]:
        """For each step, the slope of the weighted sum in the c that it solves for."""
        adjoints, state = [], np.zeros((len(self._sources[0]), 1))
        for leg, step in zip(self._legs[::-1], self._steps[::-1], strict=True):
            state = state + (weights[leg.quotes] @ leg.reading)[:, None]
            if leg.dividend is not None:
                state = leg.dividend.T @ state
            for _ in range(leg.steps):
                adjoints.append(step.transposed(_RESIDUE * state))
                state = adjoints[-1].real
        return adjoints[::-1]
