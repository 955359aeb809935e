"""The "csr" solver: the time march by sparse matrices. kernels/march.cuh is the twin."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..support.checks import Array
from .arrays import Arrays, ThreadBudget
from .declarations import Stage
from .events import EVENTS
from .exercise import Obstacle
from .matrices import Factor, factors


def march(
    arrays: Arrays,
    contracts: Array,
    dimensions: int,
    asset_axes: bool,
    stages: Sequence[Stage],
    keep: int,
    budget: ThreadBudget,
) -> Array:
    """Today's values on the middle `keep` nodes of each axis, on the host: (count, keep, ...).

    `contracts` has a record for each contract and period of the market. May raise StalledError.
    """
    grid = stages[0]
    u = _at_maturity(arrays, contracts[:, grid.period], dimensions, grid)
    obstacle = None
    # Only the regular step recurs; the short one that lands on a date differs each time.
    regular: list[Factor] = []
    for stage in stages:
        if (stage.points, stage.h) != (grid.points, grid.h):
            u, obstacle, regular = _regrid(arrays, u, grid, stage), None, []
        if stage.period != grid.period:
            obstacle = None
        grid, current = stage, contracts[:, stage.period]
        step = (stage.explicit and regular) or factors(arrays, current, dimensions, asset_axes, stage)
        regular = step if stage.explicit else regular
        if obstacle is None and (stage.american or stage.event):
            obstacle = Obstacle(arrays, current, dimensions, stage)
        for number in range(1, stage.steps + 1):
            budget.check()
            for factor in step:
                u = factor.advance(u.ravel()).reshape(u.shape)
            if obstacle and stage.american:
                u = obstacle.project(u, stage, stage.start - number * stage.dt, asset_axes)
        if obstacle and stage.event:
            t, oblique = stage.start - stage.steps * stage.dt, dimensions > 1 and not asset_axes
            u = EVENTS[stage.event].apply(u, obstacle, t, oblique)
    corner = grid.points // 2 - keep // 2
    window = (slice(None), *[slice(corner, corner + keep)] * dimensions)
    return arrays.to_host(u[window])


def _at_maturity(arrays: Arrays, contracts: Array, dimensions: int, stage: Stage) -> Any:
    if contracts["spacing"].all():
        return arrays.smooth(contracts, dimensions, stage)
    obstacle = Obstacle(arrays, contracts, dimensions, stage)
    return obstacle.payoff.shape.value(arrays.xp, obstacle.value(1.0))


def _regrid(arrays: Arrays, u: Any, old: Stage, new: Stage) -> Any:
    """Crops the grid and, if the spacing halves, fills the new nodes by cubic interpolation."""
    ratio = round(old.h / new.h)
    node, between = np.divmod(np.arange(new.points) - new.points // 2 + ratio * (old.points // 2), ratio)
    taps = [arrays.to_device(node + offset * between) for offset in (-1, 0, 1, 2)]
    for axis in range(u.ndim - 1, 0, -1):
        a, b, c, d = (arrays.xp.take(u, tap, axis=axis) for tap in taps)
        u = (9 * (b + c) - a - d) / 16
    return u
