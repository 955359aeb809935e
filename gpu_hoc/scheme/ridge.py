"""American exercise on a ridge; kernels/ridge.cuh is the twin.

A call on the minimum and a put on the maximum are exercised where two assets are equal, and the price
has a kink along that plane. A step averages across the kink, which would leave an error of order h.
There are two cures, and both work along the axis that crosses the plane most squarely.

What an explicit step in principal axes does to a kink is known. So that is restored, in the amount that brings the
value on the plane up to the payoff. After any other step, a lift raises each node whose stencil reaches the plane to
the interpolant between the payoff on the plane and the first nodes clear of it.
"""

from itertools import combinations, product
from typing import Any

import numpy as np

from ..support.checks import Array
from .arrays import Arrays
from .declarations import RIDGE_MARGIN, TIE_BREAK, TIP_LOBE, Stage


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


def restore_ridges(arrays: Arrays, contract: np.void, stage: Stage, t: float, u: Any) -> None:
    """Updates one contract's contiguous grid in place, between an explicit step and its exercise."""
    flat, xp = u.reshape(-1), arrays.xp
    for first, second in combinations(range(u.ndim), 2):
        if (found := _crossings(contract, u.ndim, stage, t, first, second)) is not None:
            nodes, weights, excess, rounding, on_ridge, steepest = map(arrays.to_device, found)
            kink = (excess - sum(weights[:, k] * flat[nodes[:, k]] for k in range(1, 5))) / on_ridge
            kink = xp.maximum(kink, 0.0) + (_beside_the_tip(xp, kink) if u.ndim == 2 else 0)
            flat[nodes] = flat[nodes] + xp.minimum(kink, steepest)[:, None] * rounding


def _beside_the_tip(xp: Any, kink: Any) -> Any:
    """What averaging along the ridge adds to the kink's positive part.

    Exercise on a ridge ends at a tip. Without this, the price would jump about as the tip moves between the lines.
    """
    change = 0 * kink
    change[1:-1] = xp.abs(kink[2:] - kink[:-2]) / 2
    near, far = (xp.maximum(cells * change - xp.abs(kink), 0.0) for cells in (1, 2))
    return ((1 + TIP_LOBE) * near**3 - TIP_LOBE / 4 * far**3) / (6 * xp.maximum(change, 1e-100) ** 2)


def _crossings(
    contract: np.void, assets: int, stage: Stage, t: float, first: int, second: int
) -> tuple[Array, ...] | None:
    """For each line of nodes that crosses a ridge where it could be exercised: the flat indices of six nodes, their
    weights on the ridge and the excess there; what a step takes from a unit kink at the six, and on the ridge; and the
    payoff's own kink, which the price's cannot exceed."""
    amount, growth, n = contract["amount"], contract["growth"], stage.points
    loadings = contract["loadings"][:assets, :assets] * stage.h
    normal = loadings[first] - loadings[second]
    axis = int(np.argmax(np.abs(normal) * (1 + 1e-9) >= np.abs(normal).max()))
    if min(amount[first], amount[second]) <= 0 or abs(normal[axis]) < 1e-12:
        return None
    lines = np.insert(np.indices([n - 2] * (assets - 1)).reshape(assets - 1, -1).T + 1, axis, 0, axis=1)
    logs = np.log(np.maximum(amount[:assets], 1e-300)) + growth[:assets] * t + TIE_BREAK * np.arange(assets)
    logs = logs + (lines - n // 2) @ loadings.T
    position = (logs[:, second] - logs[:, first]) / normal[axis]
    logs += np.outer(position, loadings[:, axis])
    holding, strike, sign = np.exp(logs[:, first]), -amount[assets] * np.exp(growth[assets] * t), contract["sign"]
    kept = (position >= 3) & (position < n - 4)
    if assets == 3:
        kept &= (sign * (logs[:, 3 - first - second] - logs[:, first]) > 0) & (sign * (holding - strike) > 0)
    before, f = np.divmod(position[kept], 1)
    near = np.arange(-2, 4)
    nodes = (lines[kept] @ n ** np.arange(assets))[:, None] + (before.astype(int)[:, None] + near) * n**axis
    cubic = [np.prod([(f - j) / (k - j) for j in near[1:5] if j != k], axis=0) for k in near[1:5]]
    weights = np.stack([0 * f, *cubic, 0 * f], axis=1)
    # The ridge moves during the step. Taking it halfway keeps that from biasing the price.
    offset = near - f[:, None] + np.clip((growth[first] - growth[second]) * stage.dt / normal[axis], -1, 1) / 2
    moves = np.array(list(product((-1, 0, 1), repeat=assets)))
    stepped = np.abs(offset[..., None] + moves @ normal / normal[axis]) @ np.where(moves, 1 / 6, 4 / 6).prod(axis=1)
    holding, on_ridge = holding[kept], (weights * stepped).sum(axis=1)
    return (
        nodes,
        weights,
        sign * (holding - strike),
        stepped - np.abs(offset),
        on_ridge,
        holding * abs(normal[axis]) / 2,
    )
