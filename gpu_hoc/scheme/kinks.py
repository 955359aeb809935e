"""Where the payoff changes formula along lines parallel to axis 0; kernels/kinks.cuh is the twin.

On a line, term k is amount[line, k] exp(slope[k] z), with z counted in cells from the line's start.
"""

from itertools import combinations

import numpy as np

from ..checks import Array
from .records import Payoff


def formulas(payoff: Payoff, sign: float, amount: Array, slope: Array, cells: int) -> tuple[Array, Array]:
    """Cuts each line into pieces on which the payoff is one sum of terms.

    Returns where each piece starts, (lines, pieces), and its signed terms, (lines, pieces, terms).
    The first piece starts at 0; pieces may be empty.
    """
    if payoff == Payoff.BASKET:
        cuts = _roots(amount, slope, cells)
    else:
        # A worthless asset lies below all others, and a strike that is not positive below that.
        size = np.concatenate([amount[:, :-1], -amount[:, -1:]], axis=1)
        level = np.where(size > 0, np.log(np.where(size > 0, size, 1)), -1e30)
        level[size[:, -1] <= 0, -1] = -2e30
        crossings = [
            (level[:, m] - level[:, k]) / (slope[k] - slope[m]) if slope[k] != slope[m] else 0 * level[:, k]
            for k, m in combinations(range(len(slope)), 2)
        ]
        cuts = np.sort(np.clip(np.stack(crossings, axis=1), 0, cells), axis=1)
    starts, ends = _pieces(cuts, cells)
    rise = ((starts + ends) / 2)[..., None] * slope
    if payoff == Payoff.BASKET:
        used = sign * (amount[:, None] * np.exp(rise)).sum(axis=-1, keepdims=True) > 0
    else:
        logs = level[:, None] + rise
        chosen = (np.argmax if payoff == Payoff.MAX else np.argmin)(logs[..., :-1], axis=-1, keepdims=True)
        pays = (np.take_along_axis(logs, chosen, axis=-1) > logs[..., -1:]) == (sign > 0)
        term = np.arange(len(slope))
        used = pays & ((term == chosen) | (term == term[-1]))
    return starts, used * sign * amount[:, None]


def _pieces(cuts: Array, cells: int) -> tuple[Array, Array]:
    return np.pad(cuts, ((0, 0), (1, 0))), np.pad(cuts, ((0, 0), (0, 1)), constant_values=cells)


def _roots(amount: Array, slope: Array, cells: int) -> Array:
    """Every root in [0, cells] of sums of exponentials, sorted and padded: (lines, terms - 1).

    By Rolle's theorem, the roots of the derivative of the sum over its last term, which has one term
    fewer, separate the roots of the sum.
    """
    if len(slope) == 1:
        return np.zeros((len(amount), 0))
    relative = slope[:-1] - slope[-1]
    low, high = _pieces(_roots(amount[:, :-1] * relative, relative, cells), cells)

    def positive(terms: Array, z: Array) -> Array:
        return (terms * np.exp(z[..., None] * slope)).sum(axis=-1) > 0

    start = positive(amount[:, None], low)
    crossed = start != positive(amount[:, None], high)
    terms, side, left, right = amount[np.nonzero(crossed)[0]], start[crossed], low[crossed], high[crossed]
    for _ in range(40 if len(terms) else 0):
        middle = (left + right) / 2
        same = positive(terms, middle) == side
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    low[crossed] = (left + right) / 2
    return low
