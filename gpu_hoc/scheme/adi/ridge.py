"""American exercise on a ridge; kernels/adi/ridge.cuh is the twin.

A call on the minimum or a put on the maximum may be exercised where two spots are equal, and nowhere beside. No node
lies there, and the value has some share of the payoff's kink. A step rounds that kink off, which costs an error of
order one. So the kink itself goes through the same step. What it lost is given back to the value, in the share that
brings the value on the ridge up to the payoff.
"""

from itertools import combinations

import numpy as np

from ...support.checks import Array
from ..declarations import RIDGE_CELLS
from .axis import Axis, lagrange


def ridge_lift(
    axes: list[Axis], kind: int, amounts: list[float], variances: list[float], waiting: Array, kink: Array
) -> Array:
    """`amounts` are the signed holdings at y = 0, then the rest of the excess. `kink` is their least, stepped."""
    count, lift = len(axes), np.zeros_like(waiting)
    for pair in combinations(range(count), 2):
        along, other = pair if variances[pair[0]] >= variances[pair[1]] else pair[::-1]
        order = [along, other, *({*range(count)} - {along, other})]
        # Views whose axes come in that order, with three of them.
        u, rounded, out = (np.atleast_3d(each.T.transpose(order)) for each in (waiting, kink, lift))
        held = [amounts[k] * np.exp(axes[k].y) for k in order]
        (first, last), third = axes[along].ranges[kind], 3 - along - other
        inner = [(axes[k].index > axes[k].ranges[kind][0]) & (axes[k].index < axes[k].ranges[kind][1]) for k in order]
        hidden, deep = (held[2], inner[2]) if count == 3 else (np.array([np.inf]), True)
        # Of equal holdings, the later one counts as the larger.
        own, level = (
            (np.less_equal if k < third else np.less)(values[:, None], hidden) & within[:, None] & deep
            for k, values, within in zip(order[:2], held, inner, strict=False)
        )
        position = axes[along].position(np.log(held[1] / amounts[along]))
        for j in np.flatnonzero((position >= first + 1) & (position < last - 1)).tolist():
            before = int(position[j])
            weights, window = lagrange(4, position[j : j + 1] - before + 1)[0, 0], slice(before - 1, before + 3)
            gap, rounding = held[1][j] + amounts[-1] - weights @ u[window, j], held[1][j] - weights @ rounded[window, j]
            share = np.minimum(np.divide(gap, rounding, out=0 * gap, where=(gap > 0) & (rounding > 0)), 1) * level[j]
            near = slice(max(before + 1 - RIDGE_CELLS, 0), before + RIDGE_CELLS + 1)
            out[near, j] += share * own[near] * (np.minimum(held[0][near], held[1][j])[:, None] - rounded[near, j])
    return lift
