"""American exercise on a ridge; kernels/ridge.cuh is the twin.

A call on the minimum and a put on the maximum are exercised where two assets are equal, and the price
has a kink along that plane. A step averages across the kink, which would leave an error of order h.
So each node whose stencil reaches the plane is raised to the interpolant between the payoff on the
plane and the first nodes clear of it, along the axis that crosses the plane most squarely.
"""

from typing import Any

import numpy as np

from ..checks import Array
from ..declarations import RIDGE_MARGIN, Stage
from .arrays import Arrays


def lift_ridges(arrays: Arrays, contract: np.void, stage: Stage, t: float, u: Any) -> None:
    """Updates one contract's contiguous grid in place. The few nodes concerned are found on the host."""
    dimensions, flat = u.ndim, u.reshape(-1)
    for first in range(dimensions):
        for second in range(first + 1, dimensions):
            band = _band(contract, dimensions, stage, t, first, second)
            if band is None:
                continue
            here, near, far, ridge, distance, clear = (arrays.to_device(array) for array in band)
            chord = (flat[near] - ridge) / (distance + clear)
            # With three assets the far node may lie past another ridge, where a parabola would overshoot.
            bend = (flat[far] - flat[near] - chord) / (distance + clear + 1) if dimensions == 2 else 0
            flat[here] = arrays.xp.maximum(flat[here], ridge + distance * (chord - clear * bend))


def _band(
    contract: np.void, dimensions: int, stage: Stage, t: float, first: int, second: int
) -> tuple[Array, ...] | None:
    """Flat indices of the nodes and of the two that are clear, the payoff on the plane, and distances."""
    amount, growth, n = contract["amount"], contract["growth"], stage.points
    loadings = contract["loadings"][:dimensions, :dimensions]
    normal = (loadings[first] - loadings[second]) * stage.h
    axis = int(np.argmax(np.abs(normal) * (1 + 1e-9) >= np.abs(normal).max()))
    cell, closing = abs(normal[axis]), growth[first] - growth[second]
    if min(amount[first], amount[second]) <= 0 or cell < 1e-12:
        return None
    # In cells along the axis; it includes how far the plane moves in a step. The offset breaks ties.
    reach = (np.abs(normal).sum() + min(abs(closing) * stage.dt, cell)) / cell - 1e-7
    inner = np.arange(RIDGE_MARGIN, n - RIDGE_MARGIN)
    gap = np.log(amount[first] / amount[second]) + closing * t
    for a in range(dimensions):
        gap = np.add.outer(gap, normal[a] * (inner - n // 2))
    within = np.nonzero(np.abs(gap) < reach * cell)
    node, offset = np.array(within).T + RIDGE_MARGIN, gap[within] / normal[axis]
    x = (node - n // 2 - np.outer(offset, np.eye(dimensions)[axis])) * stage.h
    terms = contract["sign"] * amount * np.exp(growth * t)
    ridge = (terms[:dimensions] * np.exp(x @ loadings.T)).min(axis=1) + terms[dimensions]
    clear, out = (reach - np.abs(offset)).astype(int) + 1, np.where(offset < 0, -1, 1) * n**axis
    here = node @ n ** np.arange(dimensions)
    return here, here + clear * out, here + (clear + 1) * out, ridge, np.abs(offset), clear
