"""The sequence of grids for each kind of contract, extrapolation over it, and the error estimate."""

from dataclasses import dataclass

import numpy as np

from ..checks import Array
from .frame import UNSEEN, pair_correlation
from .problem import Problem
from .schedule import FIRST_ZOOM

_SMOOTH_LEVELS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
# Multiples of four put every change of grid on a whole step.
_AMERICAN_LEVELS = (4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768)


@dataclass(frozen=True)
class Ladder:
    """Grids with h = 1 / level, on which the error is a sum of powers of h."""

    levels: tuple[int, ...]
    orders: tuple[int, ...]  # the powers that extrapolation removes
    safety: float  # times the change in the extrapolated value
    # Times the last correction and the next power of h: a floor, in case that change is small by chance.
    doubt: float
    next_power: int

    @classmethod
    def for_problem(cls, problem: Problem) -> "Ladder":
        if problem.ridged:
            return cls(_AMERICAN_LEVELS, (2,), 1.5, 8.0, 1)
        if problem.american:
            return cls(_AMERICAN_LEVELS, (2,), 1.0, 1.0, 1)
        if problem.early:
            return cls(_SMOOTH_LEVELS, (4,), 2.0, 2.5, 0)
        return cls(_SMOOTH_LEVELS, (4,), 1.0, 1.0, 2)

    @property
    def span(self) -> int:
        """The grids that one extrapolation takes."""
        return len(self.orders) + 1

    def first_rung(self, problem: Problem, coupled: bool, tol: float) -> Array:
        """The coarsest grid that resolves each contract, as an index into `levels`."""
        level = np.maximum(2 * problem.deviation.max(axis=1), 2.9 * (1e-6 / tol) ** (1 / 6))
        if coupled:
            narrow = np.sqrt(np.maximum(1 - np.abs(pair_correlation(problem)), 0.02))
            level = np.maximum(level, 1.6 / narrow)
        if problem.early and not problem.american:
            gap = np.diff([*filter(None, problem.dates), 1]).min()
            level = np.maximum(level, np.clip(1 / np.sqrt(gap), 3, (64, 12, 4)[problem.assets - 1]))
        if problem.early and problem.assets == 1:
            level = np.maximum(level, 24)
        return np.minimum(np.searchsorted(self.levels, level), len(self.levels) - self.span - 1)

    def extrapolate(self, values: Array, rung: Array | int) -> Array:
        """Richardson's value from values[..., span, results], whose finest grid is `rung`."""
        h = 1 / np.array(self.levels)[np.asarray(rung)[..., None] + np.arange(1 - self.span, 1)]
        table = np.concatenate([values, h[..., None] ** np.array(self.orders[::-1])], axis=-1)
        for _ in self.orders:
            power, table = table[..., -1:], table[..., :-1]
            coarse, fine = power[..., :-1, :], power[..., 1:, :]
            table = table[..., 1:, :] + np.diff(table, axis=-2) * fine / (coarse - fine)
        return table[..., 0, :]

    def estimate(self, values: Array, rung: Array | int) -> tuple[Array, Array]:
        """The extrapolated results and their signed errors, from values[..., span + 1, results]."""
        best = self.extrapolate(values[..., 1:, :], rung)
        change = self.safety * (best - self.extrapolate(values[..., :-1, :], rung - 1))
        h = 1 / np.array(self.levels)[rung][..., None]
        chance = self.doubt * (best - values[..., -1, :]) * h**self.next_power
        return best, np.where(np.abs(chance) > np.abs(change), chance, change)


def unseen_error(problem: Problem, tol: float) -> Array:
    """What no refinement shows: the edges, the quadrature across axis 0, and rounding."""
    return UNSEEN * tol + 2e-13 * np.abs(problem.forward).sum(axis=1)


def zooms(problem: Problem, tol: float) -> Array:
    """How often the spacing halves on the way to today."""
    if problem.american:
        # Next to the boundary the last grid errs by h² times the cost of carry.
        carry = np.abs(problem.interest * problem.strike) + (np.abs(problem.payout) * problem.spot).sum(axis=1)
        needed = np.log2(np.maximum(carry / (64 * tol), 16)) / 2
        return np.minimum(np.ceil(needed), 12).astype(int)
    first = next(filter(None, problem.dates), 1.0)
    return np.full(len(problem), np.clip(np.floor(np.log2(FIRST_ZOOM / first) / 2) + 1, 0, 16), dtype=int)
