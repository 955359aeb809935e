"""Sums of exponentials along lines parallel to axis 0; kernels/line.cuh is the twin.

On a line, term k is amount[line, k] exp(slope[k] z), with z counted in cells from the line's start.
"""

import numpy as np

from ..support.checks import Array


def between(cuts: Array, cells: int) -> tuple[Array, Array]:
    """Where the pieces that these cuts make of [0, cells] start and end."""
    return np.pad(cuts, ((0, 0), (1, 0))), np.pad(cuts, ((0, 0), (0, 1)), constant_values=cells)


def roots(amount: Array, slope: Array, cells: int) -> Array:
    """Every root in [0, cells] of sums of exponentials, sorted and padded: (lines, terms - 1).

    By Rolle's theorem, the roots of the derivative of the sum over its last term, which has one term
    fewer, separate the roots of the sum.
    """
    if len(slope) == 1:
        return np.zeros((len(amount), 0))
    relative = slope[:-1] - slope[-1]
    low, high = between(roots(amount[:, :-1] * relative, relative, cells), cells)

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
